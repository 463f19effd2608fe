"""Brings a run's stored outputs up to date with its edit log."""

from __future__ import annotations

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import TypeVar

from neuroloom.core.errors import RunLockedError, first_line
from neuroloom.core.progress import OnProgress, Progress
from neuroloom.locations.paths import AnyPath, Location, as_path
from neuroloom.pipeline.edit_executor import EditExecutor
from neuroloom.pipeline.jobs import read_job
from neuroloom.pipeline.local_executor import WORKER_ENVIRONMENT, worker_count
from neuroloom.pipeline.runner import Runner
from neuroloom.pipeline.status import RunStatus
from neuroloom.store.files import Files
from neuroloom.store.locks import is_locked
from neuroloom.store.run import Run

PAUSE_SECONDS = 2.0
"""Edits are applied once none has been made for this long."""
LONGEST_WAIT_SECONDS = 30.0
"""They are applied after this long even if editing goes on."""
REFUSED, LOCKED = 10, 11
"""The exit statuses of the background process, if it met an error or found the run locked."""
_ATTEMPTS, _SECONDS_BETWEEN_LOOKS = 3, 0.5
# The priority is lowered first, since importing takes seconds and threads inherit it.
_BACKGROUND = "import os; os.nice(19); from neuroloom.proofreading.background import main; main()"

T = TypeVar("T")


def apply_logged(run: Location, progress: OnProgress) -> RunStatus:
    """Redoes the blocks and cells that new edits touch, once no other process has the run."""
    root = as_path(run)

    return once_unlocked(root, partial(apply_locally, root, progress), progress)


def apply_locally(root: AnyPath, progress: OnProgress) -> RunStatus:
    """Applies the edits on this machine. Raises if another process has the run."""
    with closing(EditExecutor(Run.open(root), worker_count(None))) as executor:
        return Runner(executor, progress).apply_edits(root)


def once_unlocked(root: AnyPath, action: Callable[[], T], progress: OnProgress) -> T:
    has_waited = False
    while True:
        try:
            return action()
        except RunLockedError:
            # Another editor soon frees the lock. A server's run may need this very replica.
            if (job := read_job(Files(root))) and job.is_active:
                raise
            note = "" if has_waited else "Waiting for another process that has the run."
            progress(Progress("agglomerate", "apply-edits", 0, 0, note=note))
            has_waited = True
            time.sleep(0.5)


class CatchUp:
    """Applies a run's logged edits in a background process of low priority, many at once.

    Several may serve one run. The run's lock lets one work, and another takes over if it is killed.
    """

    def __init__(self, root: Location) -> None:
        self._root = as_path(root)
        self._changed = threading.Condition()
        self._last_request = 0.0
        self._is_requested = self._is_closed = False
        self._error: str | None = None
        self._thread: threading.Thread | None = None
        self._process: subprocess.Popen[str] | None = None

    @property
    def status(self) -> tuple[bool, str | None]:
        """Whether it is waiting or working, and the error with which it last gave up."""
        with self._changed:
            return self._thread is not None, self._error

    def request(self) -> None:
        """Returns at once. Work begins at the next pause, and goes on until nothing is behind."""
        with self._changed:
            self._is_requested, self._last_request, self._error = True, time.monotonic(), None
            if self._thread is None and not self._is_closed:
                self._thread = threading.Thread(target=self._work, daemon=True)
                self._thread.start()

    def close(self) -> None:
        """Stops the work. Whoever applies edits next goes on from there."""
        with self._changed:
            self._is_closed, thread = True, self._thread
            if self._process:
                self._process.kill()
            self._changed.notify_all()
        if thread:
            thread.join()

    def _work(self) -> None:
        while True:
            try:
                error = self._catch_up()
            except Exception as fault:  # no caller could catch it
                error = first_line(fault)
            with self._changed:
                if self._is_closed or not self._is_requested:
                    self._thread, self._error = None, error
                    return

    def _catch_up(self) -> str | None:
        """Returns once nothing is behind, or with the reason for giving up."""
        failures = 0
        while self._wait_for_pause() and Run.open(self._root).has_new_edits():
            if is_locked(self._root):
                time.sleep(_SECONDS_BETWEEN_LOOKS)
                continue
            code, message = self._apply()
            if code == REFUSED:
                return message
            failures = 0 if code in (0, LOCKED) else failures + 1
            if failures == _ATTEMPTS:
                return (
                    f"The process that applies edits ended {_ATTEMPTS} times with status {code}, "
                    "perhaps for lack of memory. Run `neuroloom edit RUN apply` to see why."
                )
        return None

    def _wait_for_pause(self) -> bool:
        """Returns False if it was closed meanwhile."""
        latest = time.monotonic() + LONGEST_WAIT_SECONDS
        with self._changed:
            while not self._is_closed:
                left = min(self._last_request + PAUSE_SECONDS, latest) - time.monotonic()
                if left <= 0:
                    self._is_requested = False
                    return True
                self._changed.wait(left)
        return False

    def _apply(self) -> tuple[int, str]:
        """Runs the background process. Returns its exit status, and the last line that it wrote."""
        with self._changed:
            if self._is_closed:
                return 0, ""
            self._process = process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BACKGROUND, str(self._root)],
                stdin=subprocess.PIPE,  # it closes when this process ends, which the other notices
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
                errors="replace",
                env=os.environ | WORKER_ENVIRONMENT,
            )
        with process:
            assert process.stdout
            lines = process.stdout.read().splitlines()
            return process.wait(), lines[-1] if lines else ""
