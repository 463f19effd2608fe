"""Edges between loose ends that do not touch: a thin axon can jump its own width in a section."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from neuroloom.agglomerator.graph.region_graph import E, Edges, N, Nodes, rows_in

_REACH_NM = 200
_LARGEST_PROFILE_NM2 = 6e4
_LOOSE_AFFINITY = 0.3
_CANDIDATES = 3
_MOST_SKIPPED = 2


def with_gap_edges(nodes: Nodes, edges: Edges, section_nm: float) -> Edges:
    """Adds edges from each loose end to the nearest loose ends in the next three sections.

    Each supervoxel must lie in one section. `nodes` are sorted, and hold both ends of every edge.
    """
    centres, areas = nodes.values[:, N.Z : N.ZZ], nodes.values[:, N.VOLUME] / section_nm
    rows = np.searchsorted(nodes.ids, edges.ends)
    rows = np.take_along_axis(rows, np.argsort(centres[rows, 0], axis=1), 1)
    flows = (np.bincount(end, edges.values[:, E.ACROSS_AFFINITY], len(areas)) for end in rows.T)
    last, first = (
        np.flatnonzero((flow < _LOOSE_AFFINITY * areas) & (areas < _LARGEST_PROFILE_NM2))
        for flow in flows
    )
    # z is stretched, so that each search finds points in one section only.
    places = centres * [2 * _REACH_NM / section_nm, 1, 1]
    tree, parts = KDTree(places[first]), [edges.columns()]
    touching = np.sort(rows @ [len(areas), 1]).astype(np.uint64)
    for skipped in range(_MOST_SKIPPED + 1):
        ahead = np.add(places[last], [2 * _REACH_NM * (skipped + 1), 0, 0])
        distances, found = tree.query(ahead, _CANDIDATES, distance_upper_bound=_REACH_NM)
        near = np.isfinite(distances)
        pairs = np.column_stack([last[np.nonzero(near)[0]], first[found[near]]])
        values = np.zeros((len(pairs), len(E)), np.float32)
        values[:, E.SMALL_PROFILE : E.OVERLAP] = np.sort(areas[pairs], axis=1)
        values[:, E.SHIFT], values[:, E.SKIPPED] = distances[near], skipped + 1
        values[:, E.STRENGTH] = 0.2 * (1 - distances[near] / _REACH_NM) / (skipped + 1)
        values[:, E.Z :] = centres[pairs].mean(axis=1)
        ends = np.sort(nodes.ids[pairs], axis=1)
        is_new = rows_in(touching, (pairs @ [len(areas), 1]).astype(np.uint64)) < 0
        parts.append(Edges(ends, ends, values).where(is_new).columns())
    return Edges.of(parts)
