"""Replays the edits that change segments. An undone automatic edit is a merge or a split too."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from neuroloom.core.edits import Point
from neuroloom.core.errors import InapplicableEditError
from neuroloom.proofreading.editor import Editor
from neuroloom.proofreading.replay.cuts import cut_between
from neuroloom.proofreading.replay.outcomes import HoldsAlreadyError
from neuroloom.proofreading.replay.sides import MOSTLY, Comparison, Match, Side
from neuroloom.store.edit_log import Entry, Pair
from neuroloom.store.edit_state import EditState
from neuroloom.store.edited_volumes import base_segments, supervoxels_at

FREEING = "replay"
"""The rule of a split that only frees a piece for a replayed merge."""
_PIECE = 1 / 3
"""Only a lesser share of a new segment is cut off it. On `cortex-train`, a side had at most 0.21 of
a neighbour that had wrongly taken it, and at least 0.42 of a segment that was right."""


def is_merge(entry: Entry) -> bool:
    return len(entry.segments_after) < len(entry.segments_before)


def in_force(entries: Iterable[Entry], automatic_edits: int) -> list[Entry]:
    """Leaves out the manual edits that were undone, and the entries that undid them."""
    entries = list(entries)
    undone = {entry.undoes for entry in entries}
    return [e for e in entries if e.edit_id not in undone and (e.undoes or 0) <= automatic_edits]


def segments_of(state: EditState, supervoxels: Iterable[int]) -> list[int]:
    ids = np.fromiter(supervoxels, np.uint64)
    if not len(ids):
        return []
    return list(state.segments_of(ids, base_segments(state.run, state, ids)).tolist())


class MergesAndSplits:
    """Each method works out the entry for the new run, or raises to say why there is none."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison
        self._apart: dict[int, Pair] = {}
        """For each old split that needed no edit, a new supervoxel on either side."""

    def merge(self, old: Entry, editor: Editor, state: EditState) -> Entry:
        """Returns the merge, or a split with the rule `FREEING` that has to come first."""
        sides = self._sides(old)
        if sides[0].cell != sides[1].cell:
            raise InapplicableEditError("A later split in the old run parted its two sides.")
        first, second = (self._comparison.match(side, state) for side in sides)
        first.check_is_clear()
        second.check_is_clear()
        if first.segment == second.segment:
            raise HoldsAlreadyError(f"Both sides are segment {first.segment}.")
        self._check_keeps_splits({first.segment, second.segment}, state)
        # If this run gave a piece to another cell, merging that segment would join two whole cells.
        # The piece is cut off first, but only if both sides can be freed.
        taken = [m for m in (first, second) if self._comparison.purity(m, state) <= MOSTLY]
        if cuts := [self._freeing(match, old, editor, state) for match in taken]:
            return cuts[0].model_copy(update={"rule": FREEING})
        return editor.merge(first.point, second.point)

    def split(self, old: Entry, editor: Editor, state: EditState) -> Entry:
        sides = self._sides(old)
        if sides[0].cell == sides[1].cell:
            raise InapplicableEditError("A later merge in the old run joined its two sides.")
        first, second = (self._comparison.match(side, state) for side in sides)
        if first.segment != second.segment:
            self._apart[old.edit_id] = first.supervoxel, second.supervoxel
        first.check_is_clear()
        second.check_is_clear()
        if first.segment != second.segment:
            raise HoldsAlreadyError(f"The sides are segments {first.segment} and {second.segment}.")
        split = self._cut([first, second], editor, state)
        for match in (first, second):
            self._check_parts_what_was_clicked(match, old, split, state)
        return split

    def _sides(self, entry: Entry) -> list[Side]:
        """Returns the two segments before a merge or after a split, around the edit."""
        comparison = self._comparison
        if is_merge(entry):
            then, pairs = comparison.old.at(entry.edit_id - 1), entry.joined
        else:
            then, pairs = comparison.old.at(entry.edit_id), entry.cut
        ends = segments_of(then, (end for pair in pairs for end in pair))
        across = [n for n in range(len(pairs)) if ends[2 * n] != ends[2 * n + 1]]
        if not across:
            raise InapplicableEditError("The old run's log does not tell its two sides.")
        segments = ends[2 * across[0] : 2 * across[0] + 2]
        place = [entry.point_nm] if entry.point_nm else []
        sides = []
        for segment, supervoxel in zip(segments, pairs[across[0]], strict=True):
            # A person who merges vouches for the places that were clicked.
            clicked = self._points_in(segment, entry, then) if is_merge(entry) else []
            side = comparison.side(then, segment, [*clicked, *place])
            sides.append(
                side or comparison.side_of_supervoxel(then, segment, supervoxel, entry.point_nm)
            )
        return sides

    def _points_in(self, segment: int, entry: Entry, then: EditState) -> list[Point]:
        points = [*entry.first_nm, *entry.second_nm]
        if not points:
            return []
        voxels = then.run.frame.voxels_at(np.array(points)[:, ::-1])
        segments = segments_of(then, supervoxels_at(then.run, then, voxels).tolist())
        return [point for point, own in zip(points, segments, strict=True) if own == segment]

    def _freeing(self, match: Match, merge: Entry, editor: Editor, state: EditState) -> Entry:
        """Cuts a side off another cell, if it is most of the segment that the person merged.

        A lesser piece may have been a fault of the old segment, which nobody saw.
        """
        if self._comparison.purity(match, state) < _PIECE:
            split = self._cut([match], editor, state)
            if self._is_most_of_old_segment(match, merge, split, state):
                return split
        raise InapplicableEditError(
            f"One side is part of segment {match.segment} here, which lies mostly in other cells "
            "of the old run."
        )

    def _check_parts_what_was_clicked(
        self, match: Match, old: Entry, split: Entry, state: EditState
    ) -> None:
        """An old cut may have lain a little off, and the new segment be right to cross it."""
        comparison, side = self._comparison, match.side
        then = comparison.old.at(old.edit_id)
        clicked = list(filter(comparison.covers, self._points_in(side.segment, old, then)))
        if not clicked or self._is_most_of_old_segment(match, old, split, state):
            return
        sides = filter(None, (comparison.side(then, side.segment, [point]) for point in clicked))
        if not any(comparison.match(own, state).segment == match.segment for own in sides):
            raise InapplicableEditError(
                f"Segment {match.segment} crosses the old cut, but the points of one side lie in "
                "another segment."
            )

    def _is_most_of_old_segment(
        self, match: Match, old: Entry, split: Entry, state: EditState
    ) -> bool:
        """Whether a side's part in a new split is at least half as large as it was in the old."""
        part = self._comparison.segment_at(state.with_proposed(split), match.point)
        old_voxels = old.voxels[match.side.segment][0 if is_merge(old) else 1]
        return 2 * split.voxels[part][1] >= old_voxels

    def _cut(self, matches: Sequence[Match], editor: Editor, state: EditState) -> Entry:
        split = cut_between(self._comparison, matches, editor, state)
        for entry in filter(is_merge, in_force(state.entries, state.base.automatic_edits)):
            joined = {state.edge_now(pair, entry.edit_id) for pair in entry.joined}
            if joined.intersection(split.cut):
                raise InapplicableEditError(
                    f"It would reverse the merge {entry.edit_id} of this run."
                )
        return split

    def _check_keeps_splits(self, merged: set[int], state: EditState) -> None:
        pairs = [(f"{n} of the old run", pair) for n, pair in self._apart.items()]
        for entry in in_force(state.entries, state.base.automatic_edits):
            name = f"{entry.edit_id} of this run"
            pairs += [(name, state.edge_now(pair, entry.edit_id)) for pair in entry.cut]
        ends = segments_of(state, (end for _, pair in pairs for end in pair))
        for n, (name, _) in enumerate(pairs):
            if set(ends[2 * n : 2 * n + 2]) == merged:
                raise InapplicableEditError(f"It would reverse the split {name}.")
