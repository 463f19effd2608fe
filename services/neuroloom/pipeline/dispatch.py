"""Sends one step's tasks to an executor, retries them, and notes the finished ones."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass, field, replace

from neuroloom.core.errors import (
    CancelledError,
    InputError,
    NeuroloomError,
    TaskFailedError,
    first_line,
)
from neuroloom.core.progress import Meter, OnProgress, Progress
from neuroloom.models.gpus import has_gpu_driver
from neuroloom.pipeline.graph import Node
from neuroloom.pipeline.ledger import MOST_MARKS, Ledger
from neuroloom.pipeline.tasks import Executor, Result, SlowToStart, Task
from neuroloom.store.run import Run

ATTEMPTS = 3
_SECONDS_BETWEEN_SAVES = 2  # a bucket lets an object be rewritten once a second


@dataclass
class Dispatcher:
    run: Run
    executor: Executor
    cancelled: threading.Event
    _devices: set[str] = field(default_factory=set, init=False)

    def run_tasks(
        self, node: Node, fingerprint: str, progress: OnProgress, later: Sequence[Node] = ()
    ) -> None:
        """Runs those of a step's tasks that the ledger does not have as finished."""
        ledger, name, total = Ledger(self.run.files), node.name, node.step.task_count()
        completed, saved = ledger.completed_tasks(name, fingerprint), time.monotonic()
        meter, leaves_marks = Meter(node.stage, name, total, progress), total <= MOST_MARKS
        meter.report(done := completed.count())
        due = total - done
        first = replace(self._task_of(node), fingerprint=fingerprint, leaves_mark=leaves_marks)
        tasks = (
            replace(first, index=index, following=max(due - sent, 0))
            for sent, index in enumerate(completed.missing(total), 1)
        )
        try:
            for index, result in self._results(node, _WaitingTasks(self._announcing(tasks, later))):
                self._name_device(node, result.device, progress)
                completed.add(index, result.warnings)
                if not leaves_marks and time.monotonic() - saved >= _SECONDS_BETWEEN_SAVES:
                    ledger.save_completed(name, completed)
                    saved = time.monotonic()
                meter.report(done := done + 1)
        finally:
            if not leaves_marks:
                ledger.save_completed(name, completed)

    def _task_of(self, node: Node) -> Task:
        return Task(str(self.run.root), node.stage, node.name, 0, "", network=node.step.network)

    def _announcing(self, tasks: Iterator[Task], later: Sequence[Node]) -> Iterator[Task]:
        """Passes the tasks on. Near their end, it tells the executor of the later steps."""
        for task in tasks:
            is_near_end = task.following < 2 * self.executor.capacity(task.stage)
            if later and is_near_end and isinstance(self.executor, SlowToStart):
                self.executor.expect([task, *map(self._task_of, later)])
                later = ()
            yield task

    def _name_device(self, node: Node, device: str | None, progress: OnProgress) -> None:
        if device is None or device in self._devices:
            return
        self._devices.add(device)
        # A CPU is news only where the user may be counting on a GPU.
        if device.startswith("cuda") or has_gpu_driver():
            progress(Progress(node.stage, node.name, 0, 0, note=f"The networks run on {device}."))

    def _results(self, node: Node, waiting: _WaitingTasks) -> Iterator[tuple[int, Result]]:
        """Runs the tasks, and yields the result of each that succeeds."""
        step, run, capacity = node.step, self.run.root, self.executor.capacity(node.stage)
        in_flight: dict[Future[Result], Task] = {}
        fatal: NeuroloomError | None = None
        # Tasks in flight are waited for or withdrawn: none may write once the lock is released.
        while True:
            self.run.files.guard()
            while not fatal and len(in_flight) < capacity:
                if (task := waiting.take(is_idle=not in_flight)) is None:
                    break
                in_flight[self.executor.submit(task)] = task
            if not in_flight:
                break
            for future in wait(in_flight, 0.1, FIRST_COMPLETED).done:
                task, error = in_flight.pop(future), _error_of(future)
                broke_pool = isinstance(future.exception(), BrokenExecutor)
                if error is None:
                    yield task.index, future.result()
                elif isinstance(error, InputError):
                    fatal = fatal or error
                elif broke_pool and not waiting.is_running_alone:
                    # One dead worker fails every task in its pool. Running each of them alone
                    # shows which one killed it, and the others lose no attempt.
                    waiting.retry(task, alone=True)
                elif task.attempt < ATTEMPTS:
                    waiting.retry(replace(task, attempt=task.attempt + 1), alone=broke_pool)
                else:
                    fatal = fatal or TaskFailedError(
                        f"{run}: {node.stage} ({step.name}) failed {ATTEMPTS} times on "
                        f"{step.describe(task.index)}: {error}. Finished work is kept: remove the "
                        "cause and repeat the command."
                    )
            if self.cancelled.is_set():
                fatal = fatal or CancelledError(f"{run}: the run was cancelled.")
                in_flight = {future: t for future, t in in_flight.items() if not future.cancel()}
        if fatal:
            raise fatal


class _WaitingTasks:
    """The tasks of a step that have yet to be sent. Retries go first."""

    def __init__(self, fresh: Iterator[Task]) -> None:
        self._fresh = fresh
        self._retries: list[Task] = []
        self._to_run_alone: list[Task] = []
        self.is_running_alone = False

    def retry(self, task: Task, *, alone: bool) -> None:
        (self._to_run_alone if alone else self._retries).append(task)

    def take(self, *, is_idle: bool) -> Task | None:
        """The next task, or None if none may be sent now. `is_idle` says that none is in flight."""
        if is_idle:
            self.is_running_alone = bool(self._to_run_alone)
            if self._to_run_alone:
                return self._to_run_alone.pop()
        elif self.is_running_alone or self._to_run_alone:
            return None
        return self._retries.pop() if self._retries else next(self._fresh, None)


def _error_of(future: Future[Result]) -> NeuroloomError | None:
    if lost := future.exception():
        return TaskFailedError(f"the worker died, perhaps for lack of memory ({first_line(lost)})")
    return future.result().error
