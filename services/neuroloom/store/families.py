"""Groups the segments that have ever exchanged voxels through merges and splits."""

from __future__ import annotations

from collections.abc import Iterable

from neuroloom.store.edit_log import Entry


class Families:
    """A segment that no edit has changed is a family by itself."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        self._members: dict[int, list[int]] = {}
        for entry in entries:
            families = {family[0]: family for family in map(self._family_of, entry.voxels)}
            largest = max(families.values(), key=len, default=[])
            for family in families.values():
                if family is not largest:
                    largest += family
                    self._members |= dict.fromkeys(family, largest)

    def _family_of(self, segment: int) -> list[int]:
        return self._members.setdefault(segment, [segment])

    def heads_of(self, segments: Iterable[int]) -> frozenset[int]:
        """Returns one member of each segment's family, which is the same for the whole family."""
        return frozenset(self._members.get(segment, [segment])[0] for segment in segments)

    def relatives_of(self, segments: Iterable[int]) -> set[int]:
        """Returns all the members of the segments' families."""
        return {n for head in self.heads_of(segments) for n in self._members.get(head, [head])}
