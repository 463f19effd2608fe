"""Brings a run's stored outputs up to date with its edit log."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing
from typing import TypeVar

from neuroloom.core.errors import RunLockedError
from neuroloom.core.progress import OnProgress, Progress
from neuroloom.locations.paths import AnyPath, Location, as_path
from neuroloom.pipeline.jobs import read_job
from neuroloom.pipeline.local_executor import LocalExecutor
from neuroloom.pipeline.runner import Runner
from neuroloom.pipeline.status import RunStatus
from neuroloom.store.files import Files

T = TypeVar("T")


def apply_logged(run: Location, progress: OnProgress) -> RunStatus:
    """Redoes the blocks and cells that new edits touch, once no other process has the run."""
    root = as_path(run)

    def apply() -> RunStatus:
        with closing(LocalExecutor(1)) as executor:
            return Runner(executor, progress).apply_edits(root)

    return once_unlocked(root, apply, progress)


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
