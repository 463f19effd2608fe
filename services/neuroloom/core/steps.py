"""The stage contract: all that an executor knows about the work.

A stage is a list of steps, which run one after another. A step's tasks run in any order.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from neuroloom.core.boxes import BlockGrid, Box

NetworkSize = Literal["small", "large"]


@dataclass(frozen=True)
class Outcome:
    """What a finished task reports."""

    voxels: int = 0
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Changes:
    """What the edits have changed since a step last ran."""

    boxes: Sequence[Box]
    """The blocks in which some voxel now belongs to another segment."""
    sizes: Sequence[tuple[int, int, int]]
    """A row for each segment that each edit changed: its id, and its voxels before and after."""
    batches: Sequence[int] = ()
    """The batches that hold an edited cell. Imported runs have these instead of boxes and sizes."""


class Step(ABC):
    """A part of a stage, divided into tasks.

    A task reads what earlier steps stored, writes only its own output, and may run twice.
    """

    name: str
    """Unique in a run."""

    inputs: Sequence[str] = ()
    """The files and folders in the run that the step reads, or tests for.

    It is redone when an earlier step that writes one of them, or something in it, is redone. An
    input that no step of this run writes has no effect. A step that reads the edit log names
    `edits`.
    """

    outputs: Sequence[str]
    """The files and folders in the run that this step owns. They are deleted when it is redone."""

    keeps_work: bool = False
    """If true, its outputs in `work/` are not deleted once their readers have finished."""

    revision: int = 1
    """Increase this when a code change alters the result, so that stored runs redo the step.

    A proofread run keeps the steps that its edits rest on.
    """

    cost: float = 1
    """Roughly the step's percentage of a run's time on a CPU. Only progress reports use it."""

    network: NetworkSize | None = None
    """Set if the tasks run a network on `best_device`. Only such tasks are sent to a GPU.

    A large network is most of a task's work. With a small one, most of it is cutting out inputs.
    """

    is_additive: bool = False
    """If true, the step also runs once it is sealed, and then only adds to its stored outputs."""

    def depends_on(self) -> Mapping[str, Any]:
        """Returns the settings and inputs that decide the result, beyond those of its sources.

        This method and `models` are called before any work starts, and raise on unusable input.
        """
        return {}

    def models(self) -> Mapping[str, str]:
        """Returns the SHA-256 of each model that the step uses, by kind, for its fingerprint."""
        return {}

    def check_fits(self) -> None:  # noqa: B027
        """Raises if the settings do not fit what the earlier steps stored.

        It is called when the step's stage is redone alone, before the old result is deleted.
        """

    def prepare(self) -> None:  # noqa: B027
        """Creates what the tasks share, such as an empty volume. Runs before the first task."""

    def touched(self, changes: Changes) -> Sequence[int] | None:
        """Returns the tasks to redo after edits, which then overwrite their old output.

        None means that `prepare` and all the tasks run again. Only intermediates are deleted before
        that, so that the other outputs can be read meanwhile. It is called once the earlier steps
        are up to date with the edits.
        """
        return None

    def delete_leftovers(self) -> None:  # noqa: B027
        """Deletes the files that edits have made needless. Runs after the last task."""

    def task_count(self) -> int:
        """Returns the number of tasks. It is called only once the earlier steps are done."""
        return 1

    def describe(self, index: int) -> str:
        """Says which part of the data a task works on, for messages."""
        return "the whole volume"

    @abstractmethod
    def run_task(self, index: int) -> Outcome: ...


class BlockStep(Step):
    """A step with one task for each block of a grid."""

    grid: BlockGrid

    def task_count(self) -> int:
        return len(self.grid)

    def describe(self, index: int) -> str:
        return f"box {self.grid[index]}"

    def overlapping(self, boxes: Iterable[Box]) -> list[int]:
        return [index for box in boxes for index in self.grid.overlapping(box)]

    def run_task(self, index: int) -> Outcome:
        box = self.grid[index]
        self.run_block(index, box)
        return Outcome(box.voxels)

    @abstractmethod
    def run_block(self, index: int, box: Box) -> None: ...


class GroupStep(BlockStep):
    """A block step with one task for each group of blocks, so that a large run has few files.

    The result does not depend on the size of the groups.
    """

    groups: BlockGrid

    def task_count(self) -> int:
        return len(self.groups)

    def describe(self, index: int) -> str:
        return f"box {self.groups[index]}"

    def overlapping(self, boxes: Iterable[Box]) -> list[int]:
        return [index for box in boxes for index in self.groups.overlapping(box)]

    def run_task(self, index: int) -> Outcome:
        group = self.groups[index]
        for block in self.grid.overlapping(group):
            self.run_block(block, self.grid[block])
        return Outcome(group.voxels)
