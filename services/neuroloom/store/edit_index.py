"""The edit log, indexed by what the edits concern, so that no question needs the whole log.

Everything is only ever added, with the id of its edit. So one index answers for the state after
any edit, and can be read while it grows.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from operator import itemgetter

from neuroloom.store.divisions import Division
from neuroloom.store.edit_log import Entry, Pair

Timeline = list[tuple[int, int]]
"""The id of each edit that changed a value, with the value after it."""


def value_after(timeline: Timeline, edit_id: int) -> int | None:
    count = bisect_right(timeline, edit_id, key=itemgetter(0))
    return timeline[count - 1][1] if count else None


@dataclass
class Piece:
    """Supervoxels that an edit moved one by one, and that all edits before it had kept together."""

    segments: Timeline
    earlier: int | None
    """The number of their piece before that, or None if they went with their base segment."""
    supervoxels: list[int]
    bases: list[int]
    """Base segments, among which are those of the supervoxels. Empty if they are not known yet."""


@dataclass
class EditIndex:
    entries: list[Entry] = field(default_factory=list)
    largest_ids: Timeline = field(default_factory=list)
    voxels: dict[int, Timeline] = field(default_factory=dict)
    successors: dict[int, Timeline] = field(default_factory=dict)
    """For a retired segment, the one that took most of it."""
    segments_of_base: dict[int, Timeline] = field(default_factory=dict)
    pieces: list[Piece] = field(default_factory=list)
    piece_of: dict[int, int] = field(default_factory=dict)
    """The number of each moved supervoxel's latest piece."""
    bases_in: dict[int, list[int]] = field(default_factory=dict)
    pieces_in: dict[int, list[int]] = field(default_factory=dict)
    """These two list all that was ever moved into a segment, including what has left it since."""
    divisions: list[tuple[int, Division]] = field(default_factory=list)
    divisions_of: dict[int, list[tuple[int, Division]]] = field(default_factory=dict)
    origins: dict[int, tuple[int, Division]] = field(default_factory=dict)
    """All divisions, those of each supervoxel, and the one that made each new part."""
    switches: dict[int, list[tuple[Pair, Entry, bool]]] = field(default_factory=dict)
    """By its first end, each edge that an edit added (True) or removed."""

    def add(self, entry: Entry) -> None:
        edit_id = entry.edit_id
        for division in entry.divisions:
            self.divisions.append(dated := (edit_id, division))
            self.divisions_of.setdefault(division.supervoxel_id, []).append(dated)
            self.origins[division.new_id] = dated
        for retired, kept in entry.merged.items():
            for base in self.bases_with_rest_in(retired, edit_id - 1):
                self._move_base(base, kept, edit_id)
            for number in self.pieces_now_in(retired, edit_id - 1):
                self.pieces[number].segments.append((edit_id, kept))
                self.pieces_in.setdefault(kept, []).append(number)
        for segment, bases in entry.base_moves.items():
            for base in bases:
                self._move_base(base, segment, edit_id)
        for segment, supervoxels in entry.moves.items():
            self._move_supervoxels(supervoxels, segment, entry)
        for pairs, is_on in ((entry.cut, False), (entry.joined, True)):
            for pair in pairs:
                self.switches.setdefault(pair[0], []).append((pair, entry, is_on))
        self._note_sizes(entry)
        self.entries.append(entry)

    def segment_of_base(self, base: int, edit_id: int) -> int:
        return value_after(self.segments_of_base.get(base, []), edit_id) or base

    def segment_of_piece(self, number: int | None, edit_id: int) -> int | None:
        """Returns None if the piece's supervoxels had not been moved one by one at that time."""
        while number is not None:
            if segment := value_after(self.pieces[number].segments, edit_id):
                return segment
            number = self.pieces[number].earlier
        return None

    def bases_with_rest_in(self, segment: int, edit_id: int) -> list[int]:
        """Returns the base segments whose supervoxels, except any pieces, are in the segment.

        The id of a segment that a split made counts as a base segment without supervoxels.
        """
        listed = dict.fromkeys([segment, *self.bases_in.get(segment, ())])
        return [base for base in listed if self.segment_of_base(base, edit_id) == segment]

    def pieces_now_in(self, segment: int, edit_id: int) -> list[int]:
        listed = dict.fromkeys(self.pieces_in.get(segment, [])[:])
        return [n for n in listed if value_after(self.pieces[n].segments, edit_id) == segment]

    def _move_base(self, base: int, segment: int, edit_id: int) -> None:
        self.segments_of_base.setdefault(base, []).append((edit_id, segment))
        self.bases_in.setdefault(segment, []).append(base)

    def _move_supervoxels(self, supervoxels: Iterable[int], segment: int, entry: Entry) -> None:
        by_piece: dict[int | None, list[int]] = defaultdict(list)
        for supervoxel in supervoxels:
            by_piece[self.piece_of.get(supervoxel)].append(supervoxel)
        for earlier, own in by_piece.items():
            self.pieces.append(
                Piece([(entry.edit_id, segment)], earlier, own, entry.bases_of_moves)
            )
            number = len(self.pieces) - 1
            self.piece_of.update(dict.fromkeys(own, number))
            self.pieces_in.setdefault(segment, []).append(number)

    def _note_sizes(self, entry: Entry) -> None:
        for segment, (_, after) in entry.voxels.items():
            self.voxels.setdefault(segment, []).append((entry.edit_id, after))
            if not after:
                heir = max(entry.voxels, key=lambda s: entry.voxels[s][1] - entry.voxels[s][0])
                self.successors.setdefault(segment, []).append((entry.edit_id, heir))
        if entry.voxels:
            largest = max(*entry.voxels, value_after(self.largest_ids, entry.edit_id) or 0)
            self.largest_ids.append((entry.edit_id, largest))
