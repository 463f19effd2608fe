"""Forests as arrays of parents. In preorder, a branch and a subtree are each a range of nodes."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from neuroloom.core.arrays import FloatArray, IndexArray, Mask


def graph_of(
    count: int, edges: ArrayLike, weights: ArrayLike | None = None
) -> scipy.sparse.csr_array:
    a, b = np.reshape(edges, (-1, 2)).astype(np.int32).T
    values = np.ones(len(a)) if weights is None else weights
    return scipy.sparse.csr_array((values, (a, b)), shape=(count, count))


def parts_of(count: int, edges: ArrayLike) -> IndexArray:
    """Returns the connected component of each of `count` nodes."""
    from neuroloom.neurons.traversal import components  # numba is slow to import

    pairs = np.array(np.reshape(edges, (-1, 2)), np.int64, order="C")
    if len(pairs) and not 0 <= pairs.min() <= pairs.max() < count:
        raise ValueError(f"An edge leads to none of the {count} nodes")
    return components(int(count), pairs)


def best_of_each(groups: NDArray[Any], merit: NDArray[Any]) -> IndexArray:
    """Returns the index of each group's member with the highest merit, in order of merit."""
    order = np.argsort(-np.asarray(merit, float), kind="stable")
    return order[np.sort(np.unique(groups[order], return_index=True)[1])]


def preorder(edges: IndexArray, merit: NDArray[Any]) -> tuple[IndexArray, IndexArray]:
    """Returns a forest's nodes in preorder, and each one's parent as a position in that order.

    Each tree is rooted at its node with the highest merit.
    """
    from neuroloom.neurons.traversal import depth_first

    count = len(merit)
    roots = best_of_each(parts_of(count, edges), merit)
    first, second = edges.reshape(-1, 2).astype(np.int64).T
    # A node tries the edges that list it first, and then the others. Each kind is sorted.
    keys = np.concatenate([2 * first * count + second, (2 * second + 1) * count + first])
    keys.sort()
    starts = np.searchsorted(keys, 2 * count * np.arange(count + 1))
    return depth_first(starts, keys % max(count, 1), roots)


def spanning_forest(count: int, edges: IndexArray, costs: NDArray[Any]) -> IndexArray:
    """Returns the indices of the edges that form a minimum spanning forest."""
    ranked = np.argsort(costs, kind="stable")
    pairs = np.sort(edges[ranked], axis=1)
    firsts = np.unique(pairs[:, 0] * count + pairs[:, 1], return_index=True)[1]
    forest = scipy.sparse.csgraph.minimum_spanning_tree(
        graph_of(count, pairs[firsts], firsts + 1.0)
    )
    return np.sort(ranked[forest.data.astype(np.int64) - 1])


def followed(pointers: IndexArray) -> IndexArray:
    """Where each chain of pointers ends, which is at an entry that points to itself."""
    while not np.array_equal(further := pointers[pointers], pointers):
        pointers = further
    return pointers


def subtree_ends(parents: IndexArray) -> IndexArray:
    """In preorder: one past each node's last descendant."""
    last, children = np.arange(len(parents)), np.flatnonzero(parents >= 0)
    np.maximum.at(last, parents[children], children)
    return followed(last) + 1


def sums_below(values: ArrayLike, ends: IndexArray) -> FloatArray:
    """Sums the values over each node's subtree, the node included."""
    totals = np.append(0, np.cumsum(values, dtype=float))
    return totals[ends] - totals[:-1]


def sums_above(values: ArrayLike, ends: IndexArray) -> FloatArray:
    """Sums the values over the path from the root to each node, the node included."""
    own = np.asarray(values, float)
    return np.cumsum(own - np.bincount(ends, own, len(ends) + 1)[:-1])


def nearest_kept(parents: IndexArray, is_kept: Mask) -> IndexArray:
    """Maps each node to itself if it is kept, or else to its nearest kept ancestor or its root."""
    return followed(np.where(is_kept | (parents < 0), np.arange(len(parents)), parents))


def longest_paths(parents: IndexArray, lengths: FloatArray) -> tuple[FloatArray, IndexArray]:
    """Returns the length of each node's longest path to a tip, and the next node on that path.

    For a tip, the next node is the tip itself.
    """
    reach, onward = [0.0] * len(parents), list(range(len(parents)))
    for node, parent, length in zip(
        reversed(range(len(parents))), parents[::-1].tolist(), lengths[::-1].tolist(), strict=True
    ):
        if parent >= 0 and reach[node] + length >= reach[parent]:
            reach[parent], onward[parent] = reach[node] + length, node
    return np.array(reach), np.array(onward, np.int64)


def path_between(parents: IndexArray, first: int, second: int) -> list[int]:
    """Returns the nodes on the path between two nodes, or none if they lie in different trees.

    Parents must come before their children.
    """
    ends = [first], [second]
    while ends[0][-1] != ends[1][-1]:
        later = max(ends, key=lambda end: end[-1])
        if (parent := int(parents[later[-1]])) < 0:
            return []
        later.append(parent)
    return ends[0] + ends[1][-2::-1]


def unit(vectors: ArrayLike) -> FloatArray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)


def angle_deg(first: ArrayLike, second: ArrayLike) -> Any:
    return np.degrees(np.arccos(np.sum(unit(first) * unit(second), axis=-1).clip(-1, 1)))
