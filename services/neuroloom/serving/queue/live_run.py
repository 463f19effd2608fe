"""A run that this server has queued or is running, and the progress that watchers see."""

from __future__ import annotations

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from neuroloom.core.errors import CancelledError, NeuroloomError, RunLockedError, TaskFailedError
from neuroloom.core.progress import Progress
from neuroloom.locations.paths import AnyPath
from neuroloom.pipeline.jobs import Job, is_cancel_asked, now, read_job, write_job
from neuroloom.pipeline.preparation import prepare
from neuroloom.pipeline.request import RunRequest
from neuroloom.pipeline.runner import Runner, storing
from neuroloom.pipeline.tasks import Executor
from neuroloom.serving.access.caller import working_for
from neuroloom.serving.access.roots import Roots
from neuroloom.serving.access.token_file import TokenFile
from neuroloom.serving.queue.register import Register
from neuroloom.serving.rpc.streams import presentable
from neuroloom.store.files import Files
from neuroloom.store.locks import Guard, locked

MakeExecutor = Callable[[int | None], Executor]
"""Makes an executor, given the run's own limit on tasks at a time."""

SECONDS_BETWEEN_SAVES = 3
_MAX_RESTARTS = 8

_log = logging.getLogger("neuroloom")


class LiveRun:
    def __init__(self, root: AnyPath, job: Job) -> None:
        self.root = root
        self.job = job.model_copy(update={"state": "queued"})
        self.left = threading.Event()
        """Set once this server no longer has the run."""
        self.last_task_at = time.monotonic()
        self._stop, self._suspended = threading.Event(), False
        self._events: deque[tuple[int, Progress]] = deque(maxlen=500)
        self._files = Files(root)

    def cancel(self) -> None:
        self._stop.set()

    def suspend(self) -> None:
        """Stops work, and leaves the job for the next server."""
        self._suspended = True
        self._stop.set()

    def events_after(self, number: int | None) -> list[tuple[int, Progress]]:
        """Returns the progress events after `number`, counted from 1, or with None the latest."""
        events = list(self._events)
        return events[-1:] if number is None else [e for e in events if e[0] > number]

    def take_turn(
        self, roots: Roots, tokens: TokenFile, make_executor: MakeExecutor, register: Register
    ) -> None:
        """Locks the run and executes its job, unless another process has ended the job."""
        roots.admit_state(self.root)
        if read_job(self._files) is None:  # its folder was deleted, and the lock would make it anew
            return
        with locked(self.root) as guard:
            self._files.guard = guard
            stored = read_job(self._files)
            if stored is None or not stored.is_active:
                return
            self._begin(stored)
            with self._saving():
                error = self._attempt(roots, tokens, make_executor, guard)
            if (self._suspended and error) or isinstance(error, RunLockedError):
                return
            ended = self.job.ending(error)
            write_job(self._files, ended)
            register.retire(self.root)
        self.job = ended
        level = logging.ERROR if ended.state == "failed" else logging.INFO
        fields = {"run": str(self.root), "error": ended.error}
        _log.log(level, "The run ended: %s", ended.state, extra=fields)

    def _begin(self, job: Job) -> None:
        job.state, job.started = "running", job.started or now()
        job.restarts_without_progress += 1
        write_job(self._files, job)
        self.job, self.last_task_at = job, time.monotonic()
        _log.info("The run began", extra={"run": str(self.root)})

    def _attempt(
        self, roots: Roots, tokens: TokenFile, make_executor: MakeExecutor, guard: Guard
    ) -> NeuroloomError | None:
        try:
            if self._stop.is_set() or is_cancel_asked(self._files, self.job):
                raise CancelledError(f"{self.root}: the run was cancelled.")
            if self.job.restarts_without_progress > _MAX_RESTARTS:
                raise TaskFailedError(
                    f"{self.root}: the server was lost {_MAX_RESTARTS} times in a row on "
                    "this run, perhaps for lack of memory. See its logs, and submit it again."
                )
            request = RunRequest.from_stored(self.job.request)
            # The files and the token's roots may have changed while the run waited.
            caller = tokens.submitter(self.job.token_name, self.job.owner)
            roots.of(caller).admit_run_request(self.root, request)
            with working_for(replace(caller, lab=self.job.owner)), storing(self.root):
                runner = Runner(make_executor(request.workers), self._report, self._stop)
                runner.execute(prepare(self.root, request), guard)
        except Exception as error:
            return presentable(error, run=str(self.root))
        return None

    def _report(self, progress: Progress) -> None:
        self._events.append((self._events[-1][0] + 1 if self._events else 1, progress))
        if progress.total:
            self.job.progress = progress
        if progress.seconds_left is not None:  # known only once a task has finished
            self.job.restarts_without_progress, self.last_task_at = 0, time.monotonic()

    @contextmanager
    def _saving(self) -> Iterator[None]:
        """Keeps saving the progress for other servers, and checking whether one has cancelled."""
        done = threading.Event()

        def keep_saving() -> None:
            saved = self.job.progress
            while not done.wait(SECONDS_BETWEEN_SAVES):
                with suppress(NeuroloomError, OSError):  # the run meets the same fault, and says so
                    if is_cancel_asked(self._files, self.job):
                        self.cancel()
                    if self.job.progress is not saved:
                        saved = self.job.progress
                        write_job(self._files, self.job)

        thread = threading.Thread(target=keep_saving, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
