"""TEASAR (Sato et al., 2000) with kimimaro's penalty and rolling ball, in place in a block.

Voxels are indices into the raveled block, which has a margin of background.
"""

from __future__ import annotations

from itertools import pairwise

import edt
import numba
import numpy as np
from numpy.typing import NDArray

from neuroloom.core.arrays import Float32Array, IndexArray, Mask
from neuroloom.core.frames import Lengths

Voxels = NDArray[np.int32]
Tree = tuple[IndexArray, Float32Array, IndexArray]
"""(n, 3) voxels, their depths, and edges."""

_PENALTY, _TRUNK_NM, _SOMA_NM = 1e5, 400, 3500
# The bits of an index. Masked with these it is not negative, which spares numba a test.
_INDEX = 2**31 - 1
_NO_KEY = 2**63 - 1
_NEIGHBOURS = np.delete(np.argwhere(np.ones((3, 3, 3))) - 1, 13, axis=0)
_NEXT_Z, _NEXT_Y = 21, 15


class Teasar:
    """Skeletonizes the connected components in `pieces`, which are numbered from 1.

    A voxel's depth is its distance from the surface. A path covers the voxels within `radii` times
    its depth, plus `margin_nm`.
    """

    def __init__(
        self,
        pieces: NDArray[np.integer],
        voxel_nm: Lengths,
        radii: float,
        margin_nm: float,
        is_outer: Mask | None = None,
    ) -> None:
        """`is_outer` says which of the lower and the upper faces, (2, 3), are the volume's own.

        Paths keep away from those as from a surface, but a depth does not end at them.
        """
        # A piece that fills the block has no surface but the block's.
        depths_nm = edt.edt(pieces, anisotropy=voxel_nm, black_border=pieces.min() == pieces.max())
        self._clearances = np.pad(_within_faces(depths_nm, voxel_nm, is_outer), 1).ravel()
        self._shape = np.add(pieces.shape, 2)
        padded = np.pad(pieces, 1).ravel()
        self._depths = np.pad(depths_nm, 1).ravel()
        self._strides = np.array([self._shape[1] * self._shape[2], self._shape[2], 1])
        self._steps = _NEIGHBOURS @ self._strides
        self._lengths = np.linalg.norm(_NEIGHBOURS * voxel_nm, axis=1).astype(np.float32)
        self._voxel_nm, self._radii, self._margin_nm = np.array(voxel_nm, float), radii, margin_nm
        # These are shared by all pieces, each of which leaves them as it found them.
        self._distances = np.zeros(len(padded), np.float32)
        self._is_open = np.zeros(len(padded), bool)
        self._parents = np.empty(len(padded), np.int32)
        self._starts = np.r_[0, np.cumsum(np.bincount(padded))]
        self._members = _by_piece(padded.astype(np.int32), self._starts)

    def greatest_depth_nm(self, piece: int) -> float:
        return float(self._depths[self._members_of(piece)].max())

    def trace(self, piece: int, ends: NDArray[np.integer]) -> Tree:
        """Returns the skeleton of one piece, made to include the (m, 3) voxels `ends`."""
        members = self._members_of(piece)
        targets = (ends + 1) @ self._strides
        depths = self._depths[members]
        is_trunk = self._clearances[members].max() > _TRUNK_NM
        if is_soma := depths.max() > _SOMA_NM:
            root = members[depths.argmax()]
        elif is_trunk:  # all paths lead to the root, so one on a face would draw them off centre
            root = members[self._clearances[members].argmax()]
        elif len(targets):
            root = targets[self._depths[targets].argmax()]
        else:
            root = members[self._distances_from(members[0], members).argmax()]
        distances = self._distances_from(root, members)
        # The distance is a slight slope, so that paths are straight where the depth is even.
        clearances = self._clearances[members]
        closeness = np.square(1 - clearances / clearances.max() ** 1.01)
        self._distances[members] = _PENALTY * closeness**2 + distances / max(distances.max(), 1)
        self._is_open[members] = True
        _cheapest_paths(
            int(root), len(members), self._distances, self._steps, self._is_open, self._parents
        )
        self._distances[members] = 0

        self._is_open[members] = True
        drawn = {int(root): 0}
        edges: list[tuple[int, int]] = []
        queue = np.empty((len(members), 2), np.int32)
        if is_soma:  # its own ball covers all of it, so that it gets no spokes
            self._draw(int(root), drawn, edges, queue)
        elif len(targets) < 2 and not is_trunk:
            targets = members[[distances.argmax()]]
        for target in targets[targets != root]:
            self._draw(int(target), drawn, edges, queue)
        is_left = self._is_open[members]
        left = members[is_left][np.argsort(-distances[is_left], kind="stable")]
        while len(left := left[_first_open(left, self._is_open) :]):
            self._draw(int(left[0]), drawn, edges, queue)
        voxels = np.column_stack(np.unravel_index(list(drawn), self._shape)) - 1
        return voxels, self._depths[list(drawn)], np.array(edges, np.int64).reshape(-1, 2)

    def _members_of(self, piece: int) -> Voxels:
        return self._members[self._starts[piece] : self._starts[piece + 1]]

    def _distances_from(self, root: int, members: Voxels) -> Float32Array:
        self._distances[members] = np.inf
        width = float(self._lengths.min())  # numba takes a second to compile a minimum
        _spread(int(root), len(members), self._steps, self._lengths, width, self._distances)
        found = self._distances[members]
        self._distances[members] = 0
        return found

    def _draw(
        self, target: int, drawn: dict[int, int], edges: list[tuple[int, int]], queue: Voxels
    ) -> None:
        path = [target]
        while path[-1] not in drawn:
            drawn[path[-1]] = len(drawn)
            path.append(self._parents.item(path[-1]))
        edges += [(drawn[a], drawn[b]) for a, b in pairwise(path)]
        voxels = np.array(path)
        places = np.column_stack(np.unravel_index(voxels, self._shape)) * self._voxel_nm
        reach = self._radii * self._depths[voxels].astype(float) + self._margin_nm
        _cover(voxels, places, reach, self._steps, self._voxel_nm, self._is_open, queue)


def _within_faces(depths: Float32Array, voxel_nm: Lengths, is_outer: Mask | None) -> Float32Array:
    if is_outer is None:
        return depths
    for side, axis in np.argwhere(is_outer):
        away = np.arange(1, depths.shape[axis] + 1, dtype=np.float32) * np.float32(voxel_nm[axis])
        depths = np.minimum(depths, (away[::-1] if side else away).reshape(-1, *[1] * (2 - axis)))
    return depths


@numba.njit(cache=True, nogil=True)
def _spread(
    root: int,
    count: int,
    steps: IndexArray,
    lengths: Float32Array,
    width: float,
    distances: Float32Array,
) -> None:
    """Runs Dijkstra's algorithm over the voxels whose `distances` are infinite.

    It settles them in waves of `width`, the shortest step, and so needs no heap.
    """
    queue, settled, reached = np.empty(count, np.int32), 0, 1
    queue[0], distances[root] = root, 0
    front = 0.0
    while settled < reached:
        front += width
        for place in range(settled, reached):
            voxel = queue[place]
            own = distances[voxel]
            if own >= front:
                continue
            queue[place] = queue[settled]
            settled += 1
            for n in range(26):
                other = (voxel + steps[n]) & _INDEX
                if own + lengths[n] < distances[other]:
                    if distances[other] == np.inf:
                        queue[reached] = other
                        reached += 1
                    distances[other] = own + lengths[n]


@numba.njit(cache=True, nogil=True)
def _cheapest_paths(
    root: int, count: int, costs: Float32Array, steps: IndexArray, is_open: Mask, parents: Voxels
) -> None:
    """Fills `parents` with each voxel's cheapest path to the root.

    A voxel costs the same from every side, so the first path to reach it is the cheapest.
    """
    is_open[root] = False
    heap, size = np.full(count + 5, _NO_KEY), 1
    heap[0] = root
    costs[root], bits = 0, costs.view(np.int32)
    while size:
        voxel, size = heap[0] & _INDEX, size - 1
        _pop(heap, size)
        for n in range(26):
            other = (voxel + steps[n]) & _INDEX
            if is_open[other]:
                is_open[other], parents[other] = False, voxel
                costs[other] += costs[voxel]
                # Positive floats sort in the same order as their bits.
                _push(heap, size, np.int64(bits[other]) << 32 | other)
                size += 1


@numba.njit(cache=True, nogil=True, forceinline=True)
def _push(heap: IndexArray, place: int, key: np.int64) -> None:
    """Adds a key at the end of a heap in which each entry has four children."""
    while place:
        parent = (place - 1) >> 2
        if heap[parent & _INDEX] < key:
            break
        heap[place & _INDEX], place = heap[parent & _INDEX], parent
    heap[place & _INDEX] = key


@numba.njit(cache=True, nogil=True, forceinline=True)
def _pop(heap: IndexArray, size: int) -> None:
    """Removes the least key, which leaves `size` of them. Unused entries hold `_NO_KEY`."""
    key, heap[size], place = heap[size], _NO_KEY, 0
    while 4 * place + 1 < size:
        first = 4 * place + 1
        # Sums take the place of branches, which the CPU could not predict.
        left = (first + (heap[(first + 1) & _INDEX] < heap[first & _INDEX])) & _INDEX
        right = (first + 2 + (heap[(first + 3) & _INDEX] < heap[(first + 2) & _INDEX])) & _INDEX
        least = (left + (right - left) * (heap[right] < heap[left])) & _INDEX
        if heap[least] > key:
            break
        heap[place & _INDEX], place = heap[least], least
    if size:
        heap[place] = key


@numba.njit(cache=True, nogil=True)
def _by_piece(pieces: Voxels, starts: IndexArray) -> Voxels:
    """Sorts the voxels by their piece, given where each piece starts in the result."""
    voxels, stops = np.empty(len(pieces), np.int32), starts.copy()
    for voxel in range(len(pieces)):
        voxels[stops[pieces[voxel]]] = voxel
        stops[pieces[voxel]] += 1
    return voxels


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _cover(
    path: IndexArray,
    places: NDArray[np.float64],
    reach: NDArray[np.float64],
    steps: IndexArray,
    voxel_nm: NDArray[np.float64],
    is_open: Mask,
    queue: Voxels,
) -> None:
    """Closes the voxels that are joined to the path and within reach of its nearest node."""
    taken = count = 0
    section, row = steps[_NEXT_Z], steps[_NEXT_Y]
    for node in range(len(path)):
        if is_open[path[node]]:
            is_open[path[node]], queue[count, 0], queue[count, 1] = False, path[node], node
            count += 1
    while taken < count:
        voxel, node = queue[taken, 0], queue[taken, 1]
        taken += 1
        z, y, x = voxel // section, voxel % section // row, voxel % row
        for n in range(26):
            other = (voxel + steps[n]) & _INDEX
            if not is_open[other]:
                continue
            k, j, i = _NEIGHBOURS[n, 0], _NEIGHBOURS[n, 1], _NEIGHBOURS[n, 2]
            nearest, least = node, np.inf
            for near in range(max(node - 2, 0), min(node + 3, len(path))):
                square = ((z + k) * voxel_nm[0] - places[near, 0]) ** 2
                square += ((y + j) * voxel_nm[1] - places[near, 1]) ** 2
                square += ((x + i) * voxel_nm[2] - places[near, 2]) ** 2
                if square < least:
                    nearest, least = near, square
            if least < reach[nearest] ** 2:
                is_open[other], queue[count, 0], queue[count, 1] = False, other, nearest
                count += 1


@numba.njit(cache=True, nogil=True)
def _first_open(voxels: Voxels, is_open: Mask) -> int:
    for place in range(len(voxels)):
        if is_open[voxels[place]]:
            return place
    return len(voxels)
