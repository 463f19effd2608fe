"""The supervoxels of some segments, and the edges that hold those together, after the edits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from neuroloom.agglomerator.base_graphs import links_of, members_of
from neuroloom.agglomerator.graph.region_graph import rows_in
from neuroloom.core.arrays import IdArray, IndexArray
from neuroloom.store.divisions import Division
from neuroloom.store.edit_log import Pair
from neuroloom.store.edit_state import EditState
from neuroloom.store.edited_volumes import edited_rows
from neuroloom.store.tables import Columns

_ADDED_WEIGHT = 1e4
"""For an edge that an edit added. It equals a good contact of 0.01 µm²."""


def as_ids(ids: Iterable[int]) -> IdArray:
    return np.unique(np.fromiter(ids, np.uint64))


def pair_of(a: int, b: int) -> Pair:
    return min(a, b), max(a, b)


@dataclass(frozen=True)
class Members:
    """Supervoxels, sorted by id."""

    ids: IdArray
    segments: IdArray
    bases: IdArray
    voxels: NDArray[np.int64]

    @classmethod
    def of(cls, state: EditState, segments: Iterable[int]) -> Members:
        wanted = as_ids(segments)
        return cls.among(_base_rows(state, wanted), wanted)

    @classmethod
    def among(cls, rows: Columns, segments: IdArray) -> Members:
        own = np.flatnonzero(np.isin(rows["segment_id"], segments))
        own = own[np.argsort(rows["supervoxel_id"][own], kind="stable")]
        return cls(*(rows[n][own] for n in ("supervoxel_id", "segment_id", "base_id", "voxels")))

    def rows_of(self, ids: IdArray | Sequence[int] | Sequence[Pair]) -> IndexArray:
        """Returns each id's row, or -1 where it is absent."""
        return rows_in(self.ids, np.asarray(ids, np.uint64))


def _base_rows(state: EditState, segments: IdArray) -> Columns:
    """Returns the edited rows of all the base segments that the segments have a part of."""
    bases = as_ids(base for segment in segments.tolist() for base in state.bases_of(segment))
    return edited_rows(state, members_of(state.run, bases))


@dataclass(frozen=True)
class Links:
    """Edges between supervoxels. The lower id comes first."""

    pairs: IdArray
    weights: NDArray[np.float64]
    is_sure: NDArray[np.bool_]
    is_automatic: NDArray[np.bool_]
    """Whether the agglomeration merged along the edge."""
    merged_by: NDArray[np.int64]
    """The id of the edit with which a person merged along the edge, or 0."""

    def where(self, chosen: np.ndarray) -> Links:
        return Links(*(values[chosen] for values in vars(self).values()))

    def rows_of(self, pairs: Iterable[Pair]) -> dict[Pair, int]:
        """Returns the rows of those pairs that are edges."""
        wanted = set(pairs)
        near = np.flatnonzero(np.isin(self.pairs[:, 0], as_ids(a for a, _ in wanted)))
        found = zip(map(tuple, self.pairs[near].tolist()), near.tolist(), strict=True)
        return {pair: row for pair, row in found if pair in wanted}

    def with_added(self, pairs: Sequence[Pair]) -> Links:
        count = len(pairs)
        added = Links(
            np.array(pairs, np.uint64).reshape(-1, 2),
            np.full(count, _ADDED_WEIGHT),
            np.zeros(count, bool),
            np.zeros(count, bool),
            np.zeros(count, np.int64),
        )
        return Links(
            *map(np.concatenate, zip(vars(self).values(), vars(added).values(), strict=True))
        )

    def after(self, divisions: Sequence[Division]) -> Links:
        """Passes edges of divided supervoxels to their new parts."""
        if not divisions:
            return self
        divided = as_ids(division.supervoxel_id for division in divisions)
        rows, pairs = np.flatnonzero(np.isin(self.pairs, divided).any(axis=1)), self.pairs.copy()
        for row in rows.tolist():
            pair = pair_of(*pairs[row].tolist())
            for division in divisions:
                pair = division.renamed(pair)
            pairs[row] = pair
        return replace(self, pairs=pairs)


class SegmentGraph:
    """`ends` has each edge's two rows of `members`."""

    def __init__(self, members: Members, links: Links) -> None:
        ends = members.rows_of(links.pairs)
        is_inside = (ends[:, 0] >= 0) & (ends[:, 1] >= 0)
        if not is_inside.all():
            links, ends = links.where(is_inside), ends[is_inside]
        self.members, self.links, self.ends = members, links, ends

    @classmethod
    def of(cls, state: EditState, segments: Iterable[int]) -> SegmentGraph:
        rows = _base_rows(state, wanted := as_ids(segments))
        members = Members.among(rows, wanted)
        stored = links_of(state.run, np.unique(members.bases))
        links = Links(
            np.column_stack([stored["a"], stored["b"]]),
            stored["weight"].astype(float),
            stored["is_sure"],
            stored["is_merge"],
            np.zeros(len(stored["a"]), np.int64),
        )
        ids = rows["supervoxel_id"]
        links = links.after(state.divisions_among(ids[state.undivided(ids) == ids]))
        return cls(members, _switched(links, state, ids))

    def divided(self, divisions: Sequence[Division]) -> SegmentGraph:
        """Returns the graph with new parts, each joined to what is left of its supervoxel."""
        old = self.members
        parents = old.rows_of([division.supervoxel_id for division in divisions])
        sizes, voxels = [division.new_voxels for division in divisions], old.voxels.copy()
        voxels[parents] -= sizes
        new_ids = np.array([division.new_id for division in divisions], np.uint64)
        places = np.searchsorted(old.ids, new_ids)
        members = Members(
            np.insert(old.ids, places, new_ids),
            np.insert(old.segments, places, old.segments[parents]),
            np.insert(old.bases, places, old.bases[parents]),
            np.insert(voxels, places, sizes),
        )
        between = [pair_of(division.supervoxel_id, division.new_id) for division in divisions]
        return SegmentGraph(members, self.links.after(divisions).with_added(between))


def _switched(links: Links, state: EditState, supervoxels: IdArray) -> Links:
    """Adds and removes the edges that the edits have."""
    is_on, merged_by = dict[Pair, bool](), dict[Pair, int]()
    for pair, entry, is_added in state.switches_among(supervoxels):
        is_on[pair] = is_added
        reverses_refusal = (
            entry.kind == "undo" and (entry.undoes or 0) <= state.base.automatic_edits
        )
        if is_added and (entry.kind == "merge" or reverses_refusal):
            merged_by[pair] = entry.edit_id
    if not is_on:
        return links
    present = links.rows_of(is_on)
    links = links.with_added([pair for pair in is_on if pair not in present])
    is_kept = np.ones(len(links.pairs), bool)
    for pair, row in links.rows_of(is_on).items():
        is_kept[row], links.merged_by[row] = is_on[pair], merged_by.get(pair, 0)
    return links.where(is_kept)
