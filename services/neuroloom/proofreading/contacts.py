"""Finds where supervoxels touch, in as few blocks of the region graph as it can."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from neuroloom.agglomerator.graph.region_graph import rows_in
from neuroloom.core.arrays import IdArray
from neuroloom.core.edits import Point
from neuroloom.proofreading.segment_graph import Members, pair_of
from neuroloom.store.edit_log import Pair
from neuroloom.store.edit_state import EditState
from neuroloom.store.tables import columns

_BLOCKS_AT_ONCE, _MOST_BLOCKS = 8, 64


def best_contact(state: EditState, members: Members) -> tuple[Pair, Point] | None:
    """Returns the strongest contact between two segments, in the blocks that hold most of both."""
    if state.run.manifest.labels:
        return None
    blocks = _shared_blocks(state, members)[:_MOST_BLOCKS]
    for start in range(0, len(blocks), _BLOCKS_AT_ONCE):
        pairs, strengths, places = _edges(state, blocks[start : start + _BLOCKS_AT_ONCE])
        ends = rows_in(members.ids, pairs)
        sides = members.segments[ends]
        between = np.flatnonzero((ends >= 0).all(axis=1) & (sides[:, 0] != sides[:, 1]))
        if len(between):
            best = between[strengths[between].argmax()]
            x, y, z = places[best].tolist()
            return pair_of(*pairs[best].tolist()), (x, y, z)
    return None


def middle_of(state: EditState, cut: Sequence[Pair]) -> Point | None:
    """Returns the position of the cut contact that lies nearest to the middle of the cut."""
    if state.run.manifest.labels or not cut:
        return None
    ends, chosen = np.array(cut, np.uint64), set(cut)
    pairs, _, places = _edges(state, np.unique(ends >> np.uint64(32))[:_MOST_BLOCKS].tolist())
    near = np.flatnonzero(np.isin(pairs[:, 0], ends))
    places = places[near[[pair_of(*pair) in chosen for pair in pairs[near].tolist()]]]
    if not len(places):
        return None
    x, y, z = places[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()].tolist()
    return x, y, z


def _edges(state: EditState, blocks: Sequence[int]) -> tuple[IdArray, np.ndarray, np.ndarray]:
    """Returns the ends, the strengths and the positions (x, y, z) of some blocks' edges."""
    names = ["a", "b", "strength", "x", "y", "z"]
    rows = columns(state.run.block_table("edges").read(blocks, names))
    pairs = np.column_stack([rows["a"], rows["b"]])
    divided = [division.supervoxel_id for division in state.divisions_among(np.unique(pairs))]
    for row in np.flatnonzero(np.isin(pairs, np.array(divided, np.uint64)).any(axis=1)):
        pairs[row] = state.edge_now(pair_of(*pairs[row].tolist()), 0)
    return pairs, rows["strength"], np.column_stack([rows[axis] for axis in "xyz"])


def _shared_blocks(state: EditState, members: Members) -> list[int]:
    """Returns the blocks that hold one segment, and hold or border on the other, fullest first."""
    blocks, rows = np.unique(members.ids >> np.uint64(32), return_inverse=True)
    is_first = members.segments == members.segments[0]
    sizes = [np.bincount(rows, members.voxels * side) for side in (is_first, ~is_first)]
    places = np.column_stack(np.unravel_index(blocks.astype(np.int64), state.run.grid.counts))
    is_near = np.ones(len(blocks), bool)
    for own in sizes:
        is_near &= scipy.spatial.KDTree(places[own > 0]).query(places)[0] <= 1
    order = np.argsort(-np.minimum(*sizes), kind="stable")
    return list(blocks[order[is_near[order]]].tolist())
