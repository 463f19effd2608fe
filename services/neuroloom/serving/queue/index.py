"""The last known job of every registered run, so that lists and counts need not read them all."""

from __future__ import annotations

import threading
from dataclasses import dataclass

from neuroloom.locations.paths import AnyPath
from neuroloom.pipeline.jobs import Job


@dataclass(frozen=True)
class Indexed:
    root: AnyPath
    job: Job


class JobIndex:
    """Its keys are the runs' paths with their links followed."""

    def __init__(self) -> None:
        self._entries: dict[AnyPath, Indexed] = {}
        self._lock = threading.Lock()
        self.is_filled = threading.Event()
        """Set once the register has been read for the first time."""

    def note(self, root: AnyPath, job: Job) -> None:
        key = root.resolve()
        with self._lock:
            known = self._entries.get(key)
            # A sweep may have read this job just before the run moved on.
            if known is None or _age(job) >= _age(known.job):
                self._entries[key] = Indexed(root, job)

    def forget(self, root: AnyPath) -> None:
        key = root.resolve()
        with self._lock:
            self._entries.pop(key, None)

    def entries(self) -> dict[AnyPath, Indexed]:
        with self._lock:
            return dict(self._entries)


def _age(job: Job) -> tuple[float, bool]:
    return job.submitted.timestamp(), not job.is_active
