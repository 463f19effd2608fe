"""The compiled loops of `trees`. SciPy takes longer to check a small graph than to walk it."""

from __future__ import annotations

import numba
import numpy as np

from neuroloom.core.arrays import IndexArray


@numba.njit(cache=True, nogil=True)
def components(count: int, edges: IndexArray) -> IndexArray:
    """Numbers the connected components in the order of their first nodes."""
    parts = np.arange(count)
    for edge in range(len(edges)):
        a, b = _root(parts, edges[edge, 0]), _root(parts, edges[edge, 1])
        parts[max(a, b)] = min(a, b)
    found = 0
    for node in range(count):  # each points to itself or to an earlier one
        if parts[node] == node:
            parts[node], found = found, found + 1
        else:
            parts[node] = parts[parts[node]]
    return parts


@numba.njit(cache=True, nogil=True)
def _root(parents: IndexArray, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@numba.njit(cache=True, nogil=True)
def depth_first(
    starts: IndexArray, neighbours: IndexArray, roots: IndexArray
) -> tuple[IndexArray, IndexArray]:
    """Returns the nodes in preorder, and each one's parent as a position in that order.

    A node's neighbours are listed from its start to the next node's. Each component has one root.
    """
    count = len(starts) - 1
    order, parents = np.empty(count, np.int64), np.empty(count, np.int64)
    is_seen, untried, used = np.zeros(count, np.bool_), starts.copy(), 0
    for root in roots:
        order[used], parents[used], is_seen[root] = root, -1, True
        place, used = used, used + 1
        while place >= 0:
            node = order[place]
            if untried[node] == starts[node + 1]:
                place = parents[place]
                continue
            other = neighbours[untried[node]]
            untried[node] += 1
            if not is_seen[other]:
                order[used], parents[used], is_seen[other] = other, place, True
                place, used = used, used + 1
    return order, parents
