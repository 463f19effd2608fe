"""A run's segmentation after any of its edits, as a graph. It reads no voxels and takes no lock."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import repeat

import numpy as np

from neuroloom.core.arrays import IdArray
from neuroloom.core.boxes import Box, Triple
from neuroloom.core.edits import Point
from neuroloom.core.errors import InputError
from neuroloom.neurons.trees import parts_of
from neuroloom.store.base_segmentation import BASE_SEGMENTATION, BaseSegmentation
from neuroloom.store.divisions import Division
from neuroloom.store.edit_index import EditIndex, value_after
from neuroloom.store.edit_log import EDITS, Entry, Pair, count_until
from neuroloom.store.run import Run
from neuroloom.store.supervoxels import segments_in

STATE_INPUTS = (EDITS, BASE_SEGMENTATION)
"""The inputs of a step that calls `applied_state`."""

_indexing = threading.Lock()


def state_of(run: Run, after: int | None = None) -> EditState:
    """Returns the state after the edit with that id, by default the last."""
    base, entries = BaseSegmentation.of(run), run.edits.entries()
    with _indexing:
        index = _index_of(str(run.root), entries[0].token if entries else "")
        shared = min(len(index.entries), len(entries))
        if shared and index.entries[shared - 1].token != entries[shared - 1].token:
            _index_of.cache_clear()  # the log's end has been replaced
            index = _index_of(str(run.root), entries[0].token)
        base.check(run, [*entries[:1], *entries[len(index.entries) :]])
        for entry in entries[len(index.entries) :]:
            index.add(entry)
    latest = EditState(run, base, index, base.automatic_edits + len(entries))
    return latest if after is None else latest.at(after)


def applied_state(run: Run) -> EditState:
    """Returns the state that the stored outputs reflect, or are being brought to."""
    count, latest = len(run.applied_edits()), state_of(run)
    return latest.at(latest.base.automatic_edits + count)


@lru_cache(8)
def _index_of(root: str, first_token: str) -> EditIndex:
    return EditIndex()


class EditState:
    """Later edits do not change it. `bases` are always the supervoxels' base segments."""

    def __init__(self, run: Run, base: BaseSegmentation, index: EditIndex, edit_id: int) -> None:
        self.run, self.base, self.edit_id, self._index = run, base, edit_id, index

    @cached_property
    def entries(self) -> Sequence[Entry]:
        """The manual edits."""
        return self._index.entries[: max(self.edit_id - self.base.automatic_edits, 0)]

    @property
    def token(self) -> str:
        return self.entries[-1].token if self.entries else ""

    @property
    def largest_id(self) -> int:
        """The largest id that a segment has had."""
        return max(self.base.largest_id, value_after(self._index.largest_ids, self.edit_id) or 0)

    def at(self, edit_id: int) -> EditState:
        if not 0 <= edit_id <= self.edit_id:
            raise InputError(f"{self.run.root} has no edit {edit_id}. Give 0 to {self.edit_id}.")
        return EditState(self.run, self.base, self._index, edit_id)

    def id_of(self, token: str) -> int | None:
        """Returns the id of the edit with a token, or None if it is not in this state."""
        count = count_until(self.entries, token)
        return None if count is None else self.base.automatic_edits + count

    def since(self, edit_id: int) -> Sequence[Entry]:
        """Returns the manual edits after one."""
        return self.entries[max(edit_id - self.base.automatic_edits, 0) :]

    def with_proposed(self, entry: Entry) -> EditState:
        """Returns the state that there would be if the entry were logged next."""
        return _ProposedState(self, entry)

    def segment_of(self, supervoxel: int, base: int) -> int:
        index = self._index
        if segment := index.segment_of_piece(index.piece_of.get(supervoxel), self.edit_id):
            return segment
        if origin := index.origins.get(supervoxel):  # a later edit made it
            return self.segment_of(origin[1].supervoxel_id, base)
        return self._segment_of_base(base)

    def segments_of(self, supervoxels: IdArray, bases: IdArray) -> IdArray:
        index = self._index
        distinct, rows = np.unique(bases, return_inverse=True)
        segments = np.fromiter(map(self._segment_of_base, distinct.tolist()), np.uint64)[rows]
        if not index.pieces:
            return segments
        numbers = np.fromiter(map(index.piece_of.get, supervoxels.tolist(), repeat(-1)), np.int64)
        moved = np.flatnonzero(numbers >= 0)
        pieces, rows = np.unique(numbers[moved], return_inverse=True)
        found = (index.segment_of_piece(number, self.edit_id) or 0 for number in pieces.tolist())
        own = np.fromiter(found, np.uint64)[rows]
        segments[moved[own > 0]] = own[own > 0]
        if index.origins:
            for row in moved[own == 0].tolist():
                segments[row] = self.segment_of(int(supervoxels[row]), int(bases[row]))
        return segments

    def are_moved_singly(self, supervoxels: IdArray) -> np.ndarray:
        """Whether an edit has listed each supervoxel, so that it no longer follows its base."""
        index = self._index
        numbers = np.fromiter(map(index.piece_of.get, supervoxels.tolist(), repeat(-1)), np.int64)
        pieces = np.unique(numbers[numbers >= 0]).tolist()
        return np.isin(numbers, [n for n in pieces if index.segment_of_piece(n, self.edit_id)])

    def _segment_of_base(self, base: int) -> int:
        return self._index.segment_of_base(self._unrefused.get(base, base), self.edit_id)

    def bases_of(self, segment: int) -> list[int]:
        """Returns the base segments that may have voxels in a segment."""
        if self.voxels_of(segment) == 0:
            return []
        if self._unrefused:
            return [base for base, joined in self._unrefused.items() if joined == segment] or [
                segment
            ]
        bases = set(self._index.bases_with_rest_in(segment, self.edit_id))
        for number in self._index.pieces_now_in(segment, self.edit_id):
            piece = self._index.pieces[number]
            if not piece.bases:
                ids = np.array(piece.supervoxels, np.uint64)
                piece.bases = np.unique(segments_in(self.run, "unedited", ids)).tolist()
            bases.update(piece.bases)
        return sorted(base for base in bases if base <= self.base.largest_id)

    def voxels_of(self, segment: int) -> int | None:
        """Returns a segment's size, which is 0 if it is retired or not made yet.

        It is None for a segment that is still as in the base segmentation.
        """
        if segment in self._unrefused:
            return self._unrefused_voxels.get(segment, 0)
        voxels = value_after(self._index.voxels.get(segment, []), self.edit_id)
        return 0 if voxels is None and segment > self.base.largest_id else voxels

    def last_change(self, segment: int) -> Entry | None:
        """Returns the last manual edit that changed a segment, if any has."""
        times = [time for time, _ in self._index.voxels.get(segment, []) if time <= self.edit_id]
        return self.entries[times[-1] - self.base.automatic_edits - 1] if times else None

    def changed_since(self, edit_id: int) -> dict[int, int]:
        """Returns the present size of each segment that the edits after one have changed."""
        changed = {s: after for e in self.since(edit_id) for s, (_, after) in e.voxels.items()}
        if edit_id < min(self.base.automatic_edits, self.edit_id):
            parted = self.at(edit_id)._unrefused
            for segment, voxels in _base_voxels(self.run, list(parted)).items():
                now = self.voxels_of(segment)
                changed[segment] = voxels if now is None else now
        return changed

    def successor(self, segment: int) -> int:
        """Returns the segment that has taken the place of a retired one, or else the same id."""
        while self.voxels_of(segment) == 0:
            heir = self._unrefused.get(segment) or value_after(
                self._index.successors.get(segment, []), self.edit_id
            )
            if not heir:
                break
            segment = heir
        return segment

    def retired_by(self, segment: int) -> int | None:
        """Returns the id of the edit that retired a segment, or None if none has."""
        if self.voxels_of(segment) != 0:
            return None
        times = (time for time, _ in self._index.successors.get(segment, []))
        return max((time for time in times if time <= self.edit_id), default=None)

    @cached_property
    def divisions(self) -> Sequence[Division]:
        return [division for time, division in self._index.divisions if time <= self.edit_id]

    def divided(self, labels: IdArray, box: Box, every: Triple = (1, 1, 1)) -> IdArray:
        """Gives the new parts their ids in what was read from `supervoxels/`, in place."""
        for division in self.divisions:
            if division.box.clipped(box).voxels:
                division.paint(labels, box, every)
        return labels

    def part_at(self, supervoxel: int, point: Point) -> int:
        """Returns the part of a supervoxel that is nearest to a point, if it has been divided."""
        for time, division in self._index.divisions_of.get(supervoxel, [])[:]:
            if time <= self.edit_id and division.part_at(point, self.run.frame) != supervoxel:
                return self.part_at(division.new_id, point)
        return supervoxel

    def undivided(self, supervoxels: IdArray) -> IdArray:
        """Returns the ids that the supervoxels' voxels have in `supervoxels/`."""
        if not self._index.origins:
            return supervoxels
        found = supervoxels.copy()
        for row, supervoxel in enumerate(supervoxels.tolist()):
            while origin := self._index.origins.get(supervoxel):
                found[row] = supervoxel = origin[1].supervoxel_id
        return found

    def divisions_among(self, supervoxels: IdArray) -> list[Division]:
        """Returns the divisions of some supervoxels and of their parts, oldest first."""
        index, found = self._index, []
        if not index.divisions:
            return []
        waiting = list(filter(index.divisions_of.__contains__, supervoxels.tolist()))
        while waiting:
            for time, division in index.divisions_of.get(waiting.pop(), [])[:]:
                if time <= self.edit_id:
                    found.append((time, division))
                    waiting.append(division.new_id)
        return [division for _, division in sorted(found, key=lambda dated: dated[0])]

    def edge_now(self, pair: Pair, edit_id: int) -> Pair:
        """Returns the ends that an edge of an earlier edit has now, after any later divisions."""
        divisions_of, last = self._index.divisions_of, self.edit_id
        while later := [
            d for end in pair for d in divisions_of.get(end, []) if edit_id < d[0] <= last
        ]:
            edit_id = min(time for time, _ in later)
            for division in self.entries[edit_id - self.base.automatic_edits - 1].divisions:
                pair = division.renamed(pair)
        return pair

    def switches_among(self, supervoxels: IdArray) -> list[tuple[Pair, Entry, bool]]:
        """Returns the edges at some supervoxels that edits added (True) or removed, in order."""
        listed = filter(None, map(self._index.switches.get, supervoxels.tolist()))
        found = [switch for own in listed for switch in own if switch[1].edit_id <= self.edit_id]
        found.sort(key=lambda switch: (switch[1].edit_id, switch[2]))
        return [(self.edge_now(pair, entry.edit_id), entry, is_on) for pair, entry, is_on in found]

    @cached_property
    def _unrefused(self) -> dict[int, int]:
        """For base segments that later refusals parted, the lowest id among the parts.

        Joins are part of the agglomeration, and so are in every state.
        """
        if self.edit_id >= self.base.automatic_edits:
            return {}
        later = self.run.tables.read("refusals").slice(self.edit_id)
        later = later.filter(later["kind"].to_numpy() != "join")
        pairs = np.column_stack([later["supervoxel_a"], later["supervoxel_b"]]).astype(np.uint64)
        if not pairs.all():
            raise lost_automatic_edits(self.run)
        ids, ends = np.unique(segments_in(self.run, "unedited", pairs.ravel()), return_inverse=True)
        parts = parts_of(len(ids), ends.reshape(-1, 2))
        lowest = ids[np.unique(parts, return_index=True)[1]]
        return dict(zip(ids.tolist(), lowest[parts].tolist(), strict=True))

    @cached_property
    def _unrefused_voxels(self) -> dict[int, int]:
        totals = dict.fromkeys(self._unrefused.values(), 0)
        for base, voxels in _base_voxels(self.run, list(self._unrefused)).items():
            totals[self._unrefused[base]] += voxels
        return totals


class _ProposedState(EditState):
    """It answers what is needed to draw the result of an edit."""

    def __init__(self, before: EditState, entry: Entry) -> None:
        super().__init__(before.run, before.base, before._index, before.edit_id)
        self._before, self._entry = before, entry
        self.divisions = [*before.divisions, *entry.divisions]

    def segment_of(self, supervoxel: int, base: int) -> int:
        return int(self.segments_of(*np.array([[supervoxel], [base]], np.uint64))[0])

    def segments_of(self, supervoxels: IdArray, bases: IdArray) -> IdArray:
        segments, entry = self._before.segments_of(supervoxels, bases), self._entry
        for retired, kept in entry.merged.items():
            segments[segments == retired] = kept
        follows_base = ~self._before.are_moved_singly(supervoxels)
        for segment, moved in entry.base_moves.items():
            segments[follows_base & np.isin(bases, np.array(moved, np.uint64))] = segment
        for segment, moved in entry.moves.items():
            segments[np.isin(supervoxels, np.array(moved, np.uint64))] = segment
        return segments

    def bases_of(self, segment: int) -> list[int]:
        if segment not in self._entry.voxels:
            return self._before.bases_of(segment)
        if not self.voxels_of(segment):
            return []
        return sorted({b for s in self._entry.segments_before for b in self._before.bases_of(s)})

    def voxels_of(self, segment: int) -> int | None:
        sizes = self._entry.voxels.get(segment)
        return sizes[1] if sizes else self._before.voxels_of(segment)

    def changed_since(self, edit_id: int) -> dict[int, int]:
        own = {segment: after for segment, (_, after) in self._entry.voxels.items()}
        return self._before.changed_since(edit_id) | own

    def undivided(self, supervoxels: IdArray) -> IdArray:
        found = supervoxels.copy()
        for division in self._entry.divisions:
            found[found == division.new_id] = division.supervoxel_id
        return self._before.undivided(found)


def _base_voxels(run: Run, segments: list[int]) -> dict[int, int]:
    rows = run.tables.rows_with("unedited", "segment_id", np.array(segments, np.uint64))
    sums = rows.group_by("segment_id").aggregate([("voxels", "sum")]).to_pydict()
    return dict(zip(sums["segment_id"], sums["voxels_sum"], strict=True))


def lost_automatic_edits(run: Run) -> InputError:
    return InputError(
        f"The supervoxels of the automatic edits of {run.root} were lost with its work folder, so "
        "those edits cannot be taken back. Merge the two segments instead."
    )
