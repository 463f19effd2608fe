"""What proofreading needs of an editor, whether the cells are segments or imported skeletons."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from neuroloom.core.edits import Point
from neuroloom.neurons.cuts import Suggestion
from neuroloom.proofreading.skeleton_editor import SkeletonEditor
from neuroloom.proofreading.supervoxel_editor import SupervoxelEditor
from neuroloom.store.edit_log import Entry
from neuroloom.store.edit_state import state_of
from neuroloom.store.run import Run


class Editor(Protocol):
    """Each method works out the entry that it would add to the edit log, and writes nothing.

    Points are x, y, z in nm.
    """

    author: str
    entries: Sequence[Entry]
    """The log as it was when the editor was opened."""

    def merge(self, first: int | Point, second: int | Point) -> Entry: ...

    def split(self, first: Sequence[Point], second: Sequence[Point]) -> Entry: ...

    def accept(self, suggestion: Suggestion) -> Entry: ...

    def undo(self, edit_id: int | None) -> Entry: ...


def open_editor(run: Run, author: str) -> Editor:
    if run.manifest.imported:
        return SkeletonEditor(run, author)
    return SupervoxelEditor(state_of(run), author)
