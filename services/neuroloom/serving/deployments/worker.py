"""A replica of one pool. It keeps nothing but loaded models."""

from __future__ import annotations

import asyncio
import ctypes
import logging
import os
import threading
from collections.abc import AsyncIterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from typing import Any

from neuroloom.core.errors import CancelledError, TaskFailedError, first_line
from neuroloom.core.gc_tuning import collect_less_often
from neuroloom.core.progress import OnProgress, Progress
from neuroloom.locations.copies import using_copies
from neuroloom.models.gpus import VISIBLE_GPUS
from neuroloom.pipeline.stages import steps_of
from neuroloom.pipeline.tasks import Result, Task, execute
from neuroloom.serving.access.caller import Caller, working_for
from neuroloom.serving.deployments.logs import start_logging
from neuroloom.serving.rpc.streams import events_of
from neuroloom.store.run import Run

LOGICAL_GPUS = "NEUROLOOM_LOGICAL_GPUS"
"""Set to 1 on a test cluster whose GPUs exist only in Ray's accounts."""

_SECONDS_UNTIL_TRIM = 5

_log = logging.getLogger("neuroloom")


class Worker:
    def __init__(self, log_file: str | None, environment: Mapping[str, str], has_gpu: bool) -> None:
        os.environ.update(environment)
        if not has_gpu:  # Ray leaves all GPUs visible to a replica that reserved none
            os.environ[VISIBLE_GPUS] = ""
        self._must_check_gpu = has_gpu and os.environ.get(LOGICAL_GPUS) != "1"
        collect_less_often()
        start_logging(log_file)
        # One thread, so that a withdrawn task has ended before the next takes its memory.
        self._thread = ThreadPoolExecutor(1)
        self._tasks = 0
        self._trim: asyncio.TimerHandle | None = None

    async def get_ready(self, task: Task, runs_networks: bool) -> None:
        """Does the slow imports of a task that is still to come."""
        await asyncio.wrap_future(self._thread.submit(_import_for, task, runs_networks))

    async def run_task(self, task: Task) -> Result:
        abandoned = threading.Event()
        self._tasks += 1
        try:
            return await asyncio.wrap_future(self._thread.submit(self._execute, task, abandoned))
        finally:
            abandoned.set()
            self._tasks -= 1
            if self._trim:
                self._trim.cancel()
            loop = asyncio.get_running_loop()
            self._trim = loop.call_later(_SECONDS_UNTIL_TRIM, self._trim_if_idle)

    async def queue_task(self, task: Task) -> Result:
        """As `run_task`, but the router may send it while another task runs here."""
        return await self.run_task(task)

    async def answer(
        self, method: str, request: Any, caller: Caller | None = None
    ) -> AsyncIterator[Any]:
        def work(progress: OnProgress, hung_up: threading.Event) -> list[dict[str, Any]]:
            with working_for(caller):
                return self._answer(method, request, progress, hung_up)

        async for event in events_of(work):
            for each in event if isinstance(event, list) else [event]:
                yield each

    def _trim_if_idle(self) -> None:
        """Gives back the memory that glibc keeps for the next task, since other stages need it."""
        if not self._tasks:
            with suppress(AttributeError):  # another C library
                ctypes.CDLL(None).malloc_trim(0)

    def _execute(self, task: Task, abandoned: threading.Event) -> Result:
        if fault := self._gpu_fault():
            return Result(0, error=fault)
        return execute(task, abandoned)

    def _answer(
        self, method: str, request: Any, progress: OnProgress, hung_up: threading.Event
    ) -> list[dict[str, Any]]:
        """The fields of the call's responses, apart from progress."""
        from neuroloom.serving.rpc import dispatch  # slow to import, and tasks do not need it

        def report(event: Progress) -> None:
            if hung_up.is_set():
                raise CancelledError("The caller hung up.")
            progress(event)

        if fault := self._gpu_fault():
            raise fault
        with using_copies():
            return dispatch.answer(method, request, report)

    def _gpu_fault(self) -> TaskFailedError | None:
        """The work fails, and not the replica's start, which Serve would retry as runs wait."""
        if not self._must_check_gpu:
            return None
        from neuroloom.models.device import check_gpu

        try:
            check_gpu()
        except Exception as error:
            _log.exception("The replica reserved a GPU and cannot use it")
            return TaskFailedError(
                f"A replica reserved a GPU and cannot use it ({first_line(error)}). Check the "
                "driver and torch's CUDA build, or set the service's gpus to 0"
            )
        self._must_check_gpu = False
        return None


def _import_for(task: Task, runs_networks: bool) -> None:
    steps_of(Run.open(task.run), task.stage)
    import_module("tensorstore")
    if runs_networks:
        import_module("neuroloom.models.inference")
