"""The executor that applies edits on one machine."""

from __future__ import annotations

from concurrent.futures import Future

from neuroloom.pipeline.local_executor import LocalExecutor, execute_here
from neuroloom.pipeline.stages import stages_of, steps_of
from neuroloom.pipeline.tasks import Result, Task
from neuroloom.store.run import Run

MANY_EDITS = 10
"""For this many edits, the other workers start at once."""
PATIENCE_SECONDS = 1.5
"""For fewer, they start once this process has spent this long on tasks that they could share."""


class EditExecutor:
    """Runs tasks in this process, and shares them with worker processes once that pays.

    An edit often makes less work than starting a worker does. So this process is one of the
    workers, and it never waits for the others to start.
    """

    def __init__(self, run: Run, workers: int) -> None:
        self._root, self._others = str(run.root), workers - 1
        self._pool = LocalExecutor(self._others)
        self._starts: list[Future[None]] = []
        self._sent: list[Future[Result]] = []
        self._shareable_seconds = 0.0
        self._has_many_edits = run.edits_behind() >= MANY_EDITS

    def capacity(self, stage: str) -> int:
        # Each has a task in reserve, since none is sent while this process runs one.
        return 2 * self._others + 1

    def submit(self, task: Task) -> Future[Result]:
        is_worthwhile = self._has_many_edits or self._shareable_seconds > PATIENCE_SECONDS
        if is_worthwhile and not self._starts:
            self._starts = [self._pool.call(_get_ready, self._root) for _ in range(self._others)]
        self._sent = [future for future in self._sent if not future.done()]
        if any(start.done() for start in self._starts) and self._has_room_for(task):
            self._sent.append(self._pool.send(task))
            return self._sent[-1]
        future = execute_here(task)
        if task.following:
            self._shareable_seconds += future.result().seconds
        return future

    def _has_room_for(self, task: Task) -> bool:
        """The last task stays here, and none waits in reserve while this process would be idle."""
        if task.attempt > 1:  # it may have killed a worker, and must not kill this process
            return True
        if len(self._sent) < self._others:
            return task.following > 0
        return len(self._sent) < 2 * self._others and task.following > 1

    def close(self) -> None:
        self._pool.close()


def _get_ready(root: str) -> None:
    """Imports the stages that follow edits."""
    run = Run.open(root)
    stages = stages_of(run.manifest)
    for stage in stages[stages.index(run.edited_stage) :]:
        steps_of(run, stage)
