"""Minimum cuts of a segment's graph of supervoxels."""

from __future__ import annotations

import numpy as np
import scipy
from numpy.typing import NDArray

from neuroloom.core.arrays import IndexArray
from neuroloom.neurons.trees import graph_of, parts_of

_MOST_CUT_WHOLE = 20_000
_FIRST_HOPS = 3


def minimum_cut(
    count: int,
    ends: IndexArray,
    weights: NDArray[np.float64],
    sources: IndexArray,
    sinks: IndexArray,
) -> NDArray[np.bool_]:
    """The edges of least total weight without which no source reaches a sink."""
    node = np.arange(count)
    node[sources], node[sinks] = sources[0], sinks[0]
    first, second = node[ends].T
    # SciPy's flows are 32-bit integers.
    capacities = np.ceil(weights * (2**29 / max(weights.sum(), 1e-9))).clip(1).astype(np.int32)
    graph = scipy.sparse.csr_array(
        (np.where(first != second, capacities, 0), (first, second)), (count, count)
    )
    graph = graph + graph.T
    left = graph - scipy.sparse.csgraph.maximum_flow(graph, sources[0], sinks[0]).flow
    left.eliminate_zeros()
    reached = np.zeros(count, bool)
    reached[scipy.sparse.csgraph.breadth_first_order(left, sources[0])[0]] = True
    return reached[first] != reached[second]


def separating_cut(
    count: int,
    ends: IndexArray,
    weights: NDArray[np.float64],
    is_sure: NDArray[np.bool_],
    sides: list[IndexArray],
) -> NDArray[np.bool_]:
    """A minimum cut that does not merely isolate the clicked supervoxels.

    If the cut leaves one side with little more than its seeds, the neighbours that `is_sure` edges
    join to them become seeds too, and the cut is computed again.
    """
    sides = list(sides)
    while True:
        is_cut = minimum_cut(count, ends, weights, sides[0], sides[1])
        parts, taken = parts_of(count, ends[~is_cut]), sum(map(len, sides))
        for own in range(2):
            if np.isin(parts, parts[sides[own]]).sum() <= 2 * len(sides[own]) + 1:
                beside = ends[is_sure & np.isin(ends, sides[own]).any(axis=1)]
                if not np.isin(beside, sides[1 - own]).any():
                    sides[own] = np.union1d(sides[own], beside)
        if sum(map(len, sides)) == taken:
            return is_cut


def cut_at_merges(
    count: int, ends: IndexArray, merged_by: NDArray[np.int64], sides: list[IndexArray]
) -> NDArray[np.bool_] | None:
    """Returns the fewest and latest of people's merges that part the sides, or None if none do.

    `merged_by` is the id of the edit that added each edge, or 0.
    """
    if not (is_merge := merged_by > 0).any():
        return None
    parts = parts_of(count, ends[~is_merge])
    sources, sinks = (np.unique(parts[side]) for side in sides)
    if np.isin(sources, sinks).any():
        return None
    ages = np.argsort(np.argsort(-merged_by[is_merge]))
    is_cut = np.zeros(len(ends), bool)
    is_cut[is_merge] = minimum_cut(
        parts.max() + 1, parts[ends[is_merge]], 1 + ages / len(ages) ** 2, sources, sinks
    )
    return is_cut


def local_cut(
    count: int,
    ends: IndexArray,
    weights: NDArray[np.float64],
    is_sure: NDArray[np.bool_],
    sides: list[IndexArray],
) -> NDArray[np.bool_]:
    """Like `separating_cut`, but in a large graph it looks only around paths between the sides.

    A minimum cut of a part of the graph that also separates the sides in the whole is a minimum
    cut of the whole. So the part grows until its cut does that.
    """
    if count <= _MOST_CUT_WHOLE:
        return separating_cut(count, ends, weights, is_sure, sides)
    graph = _both_ways(count, ends)
    is_near, is_cut, hops = np.zeros(count, bool), np.zeros(len(ends), bool), _FIRST_HOPS
    uncut = graph
    while len(path := _paths(uncut, *sides)):
        is_near |= _within(graph, np.concatenate([path, *sides]), hops)
        own, numbers = is_near[ends[:, 0]] & is_near[ends[:, 1]], np.cumsum(is_near) - 1
        is_cut[own] = separating_cut(
            int(is_near.sum()),
            numbers[ends[own]],
            weights[own],
            is_sure[own],
            [numbers[side] for side in sides],
        )
        uncut, hops = graph - _both_ways(count, ends[is_cut]), 2 * hops
    return is_cut


def _both_ways(count: int, ends: IndexArray) -> scipy.sparse.csr_array:
    graph = graph_of(count, ends)
    return graph + graph.T


def _paths(graph: scipy.sparse.csr_array, sources: IndexArray, sinks: IndexArray) -> IndexArray:
    """Returns the nodes of a shortest path to each sink that a source reaches."""
    found, is_done = set[int](), np.zeros(graph.shape[0], bool)
    for source in sources.tolist():
        if is_done[source]:
            continue
        reached, before = scipy.sparse.csgraph.breadth_first_order(graph, source)
        is_done[reached] = True
        if not (before[sinks] >= 0).any():
            continue
        for node in np.concatenate([sinks, sources]).tolist():
            while before[node] >= 0 and node not in found:
                found.add(node)
                node = int(before[node])
    return np.fromiter(found, np.int64)


def _within(graph: scipy.sparse.csr_array, nodes: IndexArray, hops: int) -> NDArray[np.bool_]:
    is_near = np.zeros(graph.shape[0], bool)
    for _ in range(hops + 1):
        if not len(nodes := np.unique(nodes[~is_near[nodes]])):
            break
        is_near[nodes] = True
        nodes = graph[nodes].indices
    return is_near
