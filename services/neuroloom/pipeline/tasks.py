"""Runs one task, wherever an executor sends it."""

from __future__ import annotations

import logging
import time
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Protocol

from neuroloom.core.errors import InputError, NeuroloomError, TaskFailedError, first_line
from neuroloom.pipeline.ledger import Ledger
from neuroloom.pipeline.order import steps_of
from neuroloom.storage.runs import Run

_log = logging.getLogger("neuroloom")
_log.addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Task:
    """A reference to work. Everything else is read from the run folder."""

    run: str
    stage: str
    step: str
    index: int
    fingerprint: str


@dataclass(frozen=True)
class Result:
    """Errors come back as values, because those of libraries do not all survive the journey."""

    seconds: float
    voxels: int = 0
    error: NeuroloomError | None = None


class Executor(Protocol):
    @property
    def capacity(self) -> int:
        """How many tasks may be in flight."""

    def submit(self, task: Task) -> Future[Result]:
        """The future raises only if the worker was lost."""


def execute(task: Task) -> Result:
    started = time.monotonic()
    try:
        run = Run.open(task.run)
        ledger = Ledger(run.files)
        record = ledger.record(task.step)
        if record is None or record.fingerprint != task.fingerprint:
            raise InputError(f"{run.root} changed while a task waited. Repeat the command.")
        step = next(step for step in steps_of(run, task.stage) if step.name == task.step)
        outcome = step.run_task(task.index)
        ledger.mark(task.step, task.index, task.fingerprint, outcome)
    except InputError as error:
        return Result(time.monotonic() - started, error=type(error)(str(error)))
    except Exception as error:
        _log.exception("%s failed", task)
        cause = TaskFailedError(f"{type(error).__name__}: {first_line(error)}")
        return Result(time.monotonic() - started, error=cause)
    return Result(time.monotonic() - started, outcome.voxels)
