"""The calls that apply edits. A replica logs an edit, and the whole cluster applies it."""

from __future__ import annotations

import asyncio
import copy
import threading
from collections.abc import AsyncIterator, Callable
from functools import partial
from typing import Any

from neuroloom.core.errors import CancelledError, NeuroloomError
from neuroloom.core.progress import OnProgress, Progress
from neuroloom.locations.copies import using_copies
from neuroloom.locations.paths import AnyPath
from neuroloom.pipeline.runner import Runner
from neuroloom.pipeline.status import RunStatus
from neuroloom.proofreading.catching_up import once_unlocked
from neuroloom.serving.queue.live_run import MakeExecutor
from neuroloom.serving.rpc import conversion
from neuroloom.serving.rpc.conversion import path_in
from neuroloom.serving.rpc.streams import events_of
from neuroloom.store.run import Run

Forward = Callable[[Any], AsyncIterator[Any]]
"""Sends a request to a replica, and yields its progress and its responses."""


def applies_edits(method: str, request: Any) -> bool:
    can_defer = "defer" in request.DESCRIPTOR.fields_by_name
    return method == "ApplyEdits" or (can_defer and not request.defer)


class EditCalls:
    """It drives the tasks itself, since a replica that waited for its own service would hang."""

    def __init__(self, make_executor: MakeExecutor) -> None:
        self._make_executor = make_executor

    async def answer(self, method: str, request: Any, forward: Forward) -> AsyncIterator[Any]:
        """Yields each `Progress`, and then the responses' fields or a `NeuroloomError`."""
        root = path_in(request, "run_uri")
        if method == "ApplyEdits":
            async for event in events_of(partial(self._apply, root)):
                is_status = isinstance(event, RunStatus)
                yield {"status": conversion.status_message(event)} if is_status else event
            return
        if method == "Proofread":  # its suggestions must be those of the whole log
            async for event in self._catch_up(root):
                yield event
                if isinstance(event, NeuroloomError):
                    return
        deferred, responses = copy.copy(request), []
        deferred.defer = True
        async for event in forward(deferred):
            if isinstance(event, dict):
                responses.append(event)
                continue
            yield event
            if isinstance(event, NeuroloomError):
                return
        async for event in self._catch_up(root):
            if isinstance(event, NeuroloomError):
                yield type(event)(
                    "The edit is logged: do not make it again, but run `neuroloom edit RUN apply`. "
                    f"It could not be applied now. {event}"
                )
                return
            yield event
        for response in responses:
            yield response

    async def _catch_up(self, root: AnyPath) -> AsyncIterator[Progress | NeuroloomError]:
        if await asyncio.to_thread(lambda: Run.open(root).edits.last_token()):
            async for event in events_of(partial(self._apply, root)):
                if not isinstance(event, RunStatus):
                    yield event

    def _apply(self, root: AnyPath, progress: OnProgress, hung_up: threading.Event) -> RunStatus:
        def report_waiting(event: Progress) -> None:
            if hung_up.is_set():
                raise CancelledError("The caller hung up.")
            progress(event)

        runner = Runner(self._make_executor(None), progress, hung_up)
        with using_copies():
            return once_unlocked(root, partial(runner.apply_edits, root), report_waiting)
