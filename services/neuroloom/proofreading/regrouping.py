"""Works out the segments that there are once an edit has added and removed some edges."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from neuroloom.core.arrays import IdArray, IndexArray
from neuroloom.neurons.trees import parts_of
from neuroloom.proofreading.segment_graph import Members, SegmentGraph
from neuroloom.store.divisions import Division
from neuroloom.store.edit_log import Pair
from neuroloom.store.edit_state import EditState
from neuroloom.store.supervoxels import from_blocks


def components(graph: SegmentGraph, joined: Sequence[Pair], cut: Sequence[Pair]) -> IndexArray:
    """Returns each supervoxel's connected component after an edit."""
    ends = np.delete(graph.ends, list(graph.links.rows_of(cut).values()), axis=0)
    added = graph.members.rows_of(joined).reshape(-1, 2)
    return parts_of(len(graph.members.ids), np.concatenate([ends, added]))


def segment_ids(
    state: EditState, members: Members, parts: IndexArray, undoes: int | None
) -> IdArray:
    """Returns each supervoxel's segment id after an edit, given its connected component.

    The largest component chooses first. Each keeps the id that most of its voxels had, if no
    other has taken it, and otherwise gets a new id. An undo prefers the ids from before the
    undone edit, and with given labels those come first.
    """
    pasts = [members.segments]
    if undoes and undoes > state.base.automatic_edits:
        pasts.insert(0, state.at(undoes - 1).segments_of(members.ids, members.bases))
    if state.run.manifest.labels:
        pasts.insert(0, members.bases)
    own, taken = set(np.unique(members.segments).tolist()), set[int]()

    def is_free(segment: int) -> bool:
        return segment not in taken and (segment in own or state.voxels_of(segment) == 0)

    unused, named = state.largest_id + 1, np.zeros(len(parts), np.uint64)
    for part in np.argsort(-np.bincount(parts, members.voxels), kind="stable"):
        rows = parts == part
        ranked = (s for past in pasts for s in _by_share(past[rows], members.voxels[rows]))
        named[rows] = chosen = next(filter(is_free, ranked), unused)
        taken.add(chosen)
        if chosen == unused:
            unused += 1
    return named


def _by_share(segments: IdArray, voxels: np.ndarray) -> list[int]:
    ids, rows = np.unique(segments, return_inverse=True)
    return list(ids[np.argsort(-np.bincount(rows, voxels), kind="stable")].tolist())


def changes(
    state: EditState, members: Members, new: IdArray, divisions: Sequence[Division] = ()
) -> dict[str, Any]:
    """Returns the fields of the entry that gives the supervoxels their new segments.

    Most of a base segment moves by its id, so that only the supervoxels that leave it are listed.
    """
    ids, now, voxels = members.ids, members.segments, members.voxels
    is_moved = new != now
    changed = np.union1d(now[is_moved], new[is_moved]).tolist()
    is_new_part = np.isin(ids, np.array([d.new_id for d in divisions], np.uint64))
    follows_base = ~state.are_moved_singly(ids) & ~is_new_part
    is_listed = (is_moved & ~follows_base) | is_new_part
    base_moves: dict[int, list[int]] = {}
    rows = np.flatnonzero(follows_base)
    rows = rows[np.argsort(members.bases[rows], kind="stable")]
    for own in np.split(rows, np.flatnonzero(np.diff(members.bases[rows])) + 1):
        if is_moved[own].any():
            most = _by_share(new[own], np.ones(len(own)))[0]
            is_listed[own] = new[own] != most
            if most != now[own[0]]:
                base_moves.setdefault(most, []).append(int(members.bases[own[0]]))
    listed = np.unique(new[is_listed]).tolist()
    divided = np.array([division.supervoxel_id for division in divisions], np.uint64)
    return {
        "divisions": list(divisions),
        "moves": {segment: ids[is_listed & (new == segment)].tolist() for segment in listed},
        "bases_of_moves": np.unique(members.bases[is_listed]).tolist(),
        "base_moves": base_moves,
        "voxels": {s: (int(voxels[now == s].sum()), int(voxels[new == s].sum())) for s in changed},
        "blocks": blocks_of(state, np.concatenate([ids[is_moved & ~is_new_part], divided])),
    }


def blocks_of(state: EditState, supervoxels: IdArray) -> list[int]:
    if not state.run.manifest.labels:
        return list(np.unique(supervoxels >> np.uint64(32)).tolist())
    rows = from_blocks(state.run, "sizes", state.undivided(supervoxels))
    return list(np.unique(rows["block"]).tolist())
