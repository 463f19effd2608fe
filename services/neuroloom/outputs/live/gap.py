"""What lies between the stored outputs and the state of the edits that a reader asks for."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from neuroloom.core.errors import NotReadyError
from neuroloom.store.edit_log import DONE, Entry
from neuroloom.store.edit_state import EditState, state_of
from neuroloom.store.edited_volumes import base_segments
from neuroloom.store.families import Families
from neuroloom.store.run import Run


class Gap:
    """The edits after `first_id` and up to `last_id`, which a stored file may or may not reflect.

    Make it after the stored files have been read or opened, from a `Run` that was opened before.
    It then allows for edits that are being applied meanwhile.
    """

    def __init__(self, state: EditState, before: Run) -> None:
        self.state, self.applying = state, Run.open(before.root).manifest.edits
        latest = state_of(state.run)
        settled, applied = (latest.id_of(t) for t in (before.manifest.settled_edits, self.applying))
        if settled is None or applied is None:
            raise NotReadyError(before.about_new_edits())
        self.settled_id, self.applied_id = settled, applied
        self.first_id = min(settled, applied, state.edit_id)
        self.last_id = max(settled, applied, state.edit_id)
        self._last = latest.at(self.last_id)

    @property
    def is_empty(self) -> bool:
        return self.first_id == self.last_id

    @cached_property
    def entries(self) -> Sequence[Entry]:
        return self._last.since(self.first_id)

    @cached_property
    def changed_cells(self) -> set[int]:
        """The segments that gained or lost voxels, among them the retired and the new ones."""
        if self.state.run.manifest.imported:
            meant = (self._undone_by(entry) or entry for entry in self.entries)
            return {entry.cell_id for entry in meant if entry.cell_id is not None}
        return set(self._last.changed_since(self.first_id))

    @cached_property
    def marks(self) -> list[Entry]:
        """The marks that were made or undone."""
        entries = (self._undone_by(entry) or entry for entry in self.entries)
        return [entry for entry in entries if entry.kind == "mark"]

    @cached_property
    def verdicts(self) -> list[Entry]:
        return [entry for entry in self.marks if entry.synapse_id is not None]

    @cached_property
    def redrawn_cells(self) -> set[int]:
        """The segments whose stored branches and compartments may not hold."""
        marks = [entry for entry in self.marks if entry.branch_nm and entry.mark != DONE]
        return self.changed_cells | self._cells_of(marks)

    @cached_property
    def rewired_cells(self) -> set[int]:
        """A stored synapse holds if neither of its partners is among these segments."""
        return self.redrawn_cells | self._cells_of(self.verdicts)

    @property
    def has_splits(self) -> bool:
        """Whether a split was made or undone."""
        return any(self._is_split(self._undone_by(entry) or entry) for entry in self.entries)

    @property
    def changes_cut_faces(self) -> bool:
        """Whether a changed cell comes of a split, whose faces are only searched when applied."""
        entries = self._last.entries
        split = {segment for entry in entries if self._is_split(entry) for segment in entry.voxels}
        return not self.changed_cells.isdisjoint(Families(entries).relatives_of(split))

    def _is_split(self, entry: Entry) -> bool:
        """The undo of an automatic edit counts too."""
        return entry.kind == "split" or (entry.kind == "undo" and not self._undone_by(entry))

    def _undone_by(self, entry: Entry) -> Entry | None:
        """Returns the manual edit that an entry takes back, if any."""
        place = (entry.undoes or 0) - self._last.base.automatic_edits - 1
        return self._last.entries[place] if place >= 0 else None

    def voxels_of(self, segment: int) -> int:
        """Returns the size of one of `changed_cells` in the state that was asked for."""
        voxels = self.state.voxels_of(segment)
        return self._first_sizes[segment] if voxels is None else voxels

    @cached_property
    def _first_sizes(self) -> dict[int, int]:
        return {s: before for e in self.entries[::-1] for s, (before, _) in e.voxels.items()}

    def _cells_of(self, marks: Sequence[Entry]) -> set[int]:
        """Returns the cells that the marks were made on, with all that came of them."""
        if not marks:
            return set()
        cells = {cell for entry in marks for cell in entry.cells}
        # Format 1 did not store a mark's cells.
        unnamed = [n for entry in marks if not entry.cells for n in entry.supervoxels]
        if unnamed:
            ids = np.array(unnamed, np.uint64)
            bases = base_segments(self.state.run, self._last, ids)
            cells.update(self._last.segments_of(ids, bases).tolist())
        return Families(self._last.entries).relatives_of(cells)
