"""Which supervoxels touch, and with what affinity."""

from __future__ import annotations

from typing import NamedTuple

import fastremap
import numba
import numpy as np
from numpy.typing import NDArray


class Edges(NamedTuple):
    """Sums are whole numbers, so they add up across blocks to the same value in any order."""

    a: NDArray[np.uint64]
    b: NDArray[np.uint64]
    affinity: NDArray[np.int64]
    """Summed over the faces between the two, each 0–255."""
    faces: NDArray[np.int64]


def region_graph(labels: NDArray[np.uint64], affinities: NDArray[np.uint8]) -> Edges:
    """The edges from a block's voxels to the voxels before them, each with a < b.

    `labels` has one more plane before the block on each axis, so the block's lower faces count
    and its upper faces are left to the next block. Label 0 has no edges.
    """
    local, numbering = fastremap.renumber(labels, in_place=False)
    ids = np.zeros(int(max(numbering.values())) + 1, np.uint64)
    ids[np.fromiter(numbering.values(), np.intp)] = np.fromiter(numbering, np.uint64)
    pairs, affinity, faces = _accumulate(local.astype(np.uint32, order="C"), affinities)
    first, second = ids[pairs >> 32], ids[pairs & 0xFFFFFFFF]
    return Edges(np.minimum(first, second), np.maximum(first, second), affinity, faces)


@numba.njit(cache=True, nogil=True)
def _accumulate(
    labels: NDArray[np.uint32], affinities: NDArray[np.uint8]
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
    rows = {0: 0}
    pairs, sums, faces = [0], [0], [0]
    for axis in range(3):
        dz, dy, dx = int(axis != 0), int(axis != 1), int(axis != 2)
        last_pair = row = 0
        for z in range(affinities.shape[1]):
            for y in range(affinities.shape[2]):
                line, before = labels[z + 1, y + 1, 1:], labels[z + dz, y + dy, dx:]
                for x in range(affinities.shape[3]):
                    a, b = np.int64(line[x]).item(), np.int64(before[x]).item()
                    if a == b or a == 0 or b == 0:
                        continue
                    pair = min(a, b) << 32 | max(a, b)
                    if pair != last_pair:  # runs of one pair are long, and look-ups are slow
                        last_pair, row = pair, rows.setdefault(pair, len(pairs))
                        if row == len(pairs):
                            pairs.append(pair)
                            sums.append(0)
                            faces.append(0)
                    sums[row] += affinities[axis, z, y, x]
                    faces[row] += 1
    return np.array(pairs)[1:], np.array(sums)[1:], np.array(faces)[1:]
