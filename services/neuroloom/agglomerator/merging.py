"""Mean-affinity agglomeration (Lee et al., 2017)."""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from neuroloom.agglomerator.region_graph import Edges

Integers = NDArray[np.int64]


class Agglomeration(NamedTuple):
    segments: NDArray[np.uint64]
    """Each supervoxel's segment. Segments are numbered from 1, largest first."""
    edges: Integers
    """The edges along which regions merged, in order: a spanning tree of each segment."""
    affinities: NDArray[np.float64]
    """The mean affinity between the two regions at each merge."""


def agglomerate(
    ids: NDArray[np.uint64], voxels: Integers, edges: Edges, threshold: float, min_voxels: float
) -> Agglomeration:
    """Merges the best pair of regions until none reaches `threshold`, then absorbs small ones.

    `ids` are sorted, and each pair has one edge. Ties go to the earlier edge.
    """
    ends = np.column_stack([np.searchsorted(ids, edges.a), np.searchsorted(ids, edges.b)])
    roots, merged, affinities = _merge(
        ends, edges.affinity.copy(), edges.faces.copy(), voxels.copy(), threshold, float(min_voxels)
    )
    _, first, regions = np.unique(roots, return_index=True, return_inverse=True)
    sizes = np.zeros(len(first), np.int64)
    np.add.at(sizes, regions, voxels)
    rank = np.argsort(np.lexsort((first, -sizes)))
    return Agglomeration((rank[regions] + 1).astype(np.uint64), merged, affinities)


@numba.njit(cache=True, nogil=True)
def _merge(
    ends: Integers,
    sums: Integers,
    faces: Integers,
    voxels: Integers,
    threshold: float,
    min_voxels: float,
) -> tuple[Integers, Integers, NDArray[np.float64]]:
    """Works in place on its arguments. A dead edge has no faces."""
    nodes = len(voxels)
    parent = np.arange(nodes)
    # Each region's edges form a linked list of ends; end 2e + s is side s of edge e.
    head, following = np.full(nodes, -1), np.full(ends.size, -1)
    degree = np.zeros(nodes, np.int64)
    between = {-1: -1}
    queue = [(np.inf, -1)]

    def key(a: int, b: int) -> int:
        return min(a, b) * nodes + max(a, b)

    def priority(edge: int) -> float:
        return -sums[edge] / (255 * faces[edge])

    def attach(end: int, region: int) -> None:
        ends[end >> 1, end & 1] = region
        following[end], head[region] = head[region], end
        degree[region] += 1

    for edge in range(len(ends)):
        attach(2 * edge, ends[edge, 0])
        attach(2 * edge + 1, ends[edge, 1])
        between[key(ends[edge, 0], ends[edge, 1])] = edge
        heapq.heappush(queue, (priority(edge), edge))

    merged, affinities, count = np.empty(nodes, np.int64), np.empty(nodes), 0
    absorbing = False
    while len(queue) > 1:
        queued, edge = heapq.heappop(queue)
        if faces[edge] == 0 or queued != priority(edge):
            continue
        gone, kept = ends[edge, 0], ends[edge, 1]
        absorbing |= -queued < threshold
        if absorbing and min(voxels[gone], voxels[kept]) >= min_voxels:
            continue
        if degree[gone] > degree[kept]:
            gone, kept = kept, gone
        merged[count], affinities[count], count = edge, -queued, count + 1
        parent[gone], faces[edge] = kept, 0
        voxels[kept] += voxels[gone]
        end = head[gone]
        while end >= 0:
            moving, other, next_end = end >> 1, ends[end >> 1, 1 - (end & 1)], following[end]
            if faces[moving]:
                del between[key(gone, other)]
                twin = between.setdefault(key(kept, other), moving)
                if twin == moving:
                    attach(end, kept)
                else:
                    sums[twin] += sums[moving]
                    faces[twin] += faces[moving]
                    faces[moving] = 0
                    heapq.heappush(queue, (priority(twin), twin))
            end = next_end

    for node in range(nodes):
        while parent[parent[node]] != parent[node]:
            parent[node] = parent[parent[node]]
    return parent, merged[:count], affinities[:count]
