"""Measures a block's supervoxels, and the contacts between them."""

from __future__ import annotations

import numba
import numpy as np
from numpy.typing import NDArray

from neuroloom.agglomerator.graph.region_graph import E, Edges, N, Nodes
from neuroloom.blockwise.renumbering import renumbered
from neuroloom.core.frames import Frame

# A contact's columns: its voxel faces, summed affinity, strong faces and peak affinity, first
# across sections and then within them. Its position and its two labels follow.
_FACES, _SUM, _STRONG, _PEAK, _ALONG, _PLACE, _PAIR = 0, 1, 2, 3, 4, 8, 11
_MOMENTS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


def region_graph(
    labels: NDArray[np.uint64], affinities: NDArray[np.uint8], frame: Frame
) -> tuple[Nodes, Edges]:
    """Returns the supervoxels in the frame's box, and the contacts between them.

    `labels` has one more plane on each side of the box. The block's lower faces count, and its
    upper faces are left to the next block. Label 0 has no edges.
    """
    (local, ids), affinities = renumbered(labels), np.ascontiguousarray(affinities)
    nodes = _nodes(_measure(local, len(ids)), frame)
    room = 16 * len(ids)
    while len(contacts := _count_contacts(local, affinities, room)) == room:
        room *= 4
    # The section before the block is the neighbour's, but the edges to it need its 2-D profiles.
    before = np.pad(local[:1, 1:-1, 1:-1], 1)
    outer = _nodes(_measure(before, len(ids)), Frame(frame.box.shifted((-1, 0, 0)), frame.voxel_nm))
    is_own = nodes[:, N.VOLUME] > 0
    values = _edges(contacts, np.where(is_own[:, None], nodes, outer), frame)
    ends = np.sort(ids[contacts[:, _PAIR:]], axis=1)
    return Nodes(ids, nodes).where(is_own), Edges(ends, ends, values)


def _nodes(sums: NDArray[np.float64], frame: Frame) -> NDArray[np.float64]:
    values, size = sums.copy(), np.array(frame.voxel_nm)
    voxels = np.maximum(sums[:, N.VOLUME], 1)
    centre = sums[:, N.Z : N.ZZ] / voxels[:, None]
    for column, (i, j) in enumerate(_MOMENTS, N.ZZ):
        spread = sums[:, column] / voxels - centre[:, i] * centre[:, j] + (i == j) / 12
        values[:, column] = spread * size[i] * size[j]
    values[:, N.VOLUME] *= frame.voxel_nm3
    values[:, N.Z : N.ZZ] = frame.centres_nm(centre + frame.box.start)
    values[:, N.LOW_Z :] = (sums[:, N.LOW_Z :] + frame.box.start * 2) * np.tile(size, 2)
    return values


def _edges(
    contacts: NDArray[np.int64], nodes: NDArray[np.float64], frame: Frame
) -> NDArray[np.float32]:
    depth, height, width = frame.voxel_nm
    counts = contacts[:, :_PLACE] / [1, 255, 1, 255, 1, 255, 1, 255]
    values = np.zeros((len(contacts), len(E)), np.float32)
    values[:, E.ACROSS_AREA : E.ALONG_AREA] = counts[:, :_PEAK] * height * width
    along_nm2 = depth * (height + width) / 2
    values[:, E.ALONG_AREA : E.CONTACTS] = counts[:, _ALONG : _ALONG + _PEAK] * along_nm2
    values[:, [E.ACROSS_PEAK, E.ALONG_PEAK]] = counts[:, [_PEAK, _ALONG + _PEAK]]
    values[:, E.CONTACTS] = 1
    faces, affinity = (counts[:, k] + counts[:, _ALONG + k] for k in (_FACES, _SUM))
    values[:, E.MEAN] = affinity / faces
    values[:, E.PEAK] = np.maximum(counts[:, _PEAK], counts[:, _ALONG + _PEAK])
    values[:, E.STRENGTH] = (values[:, E.MEAN] + values[:, E.PEAK]) / 2
    values[:, E.Z :] = frame.centres_nm(contacts[:, _PLACE:_PAIR] + frame.box.start)

    across = np.flatnonzero(counts[:, _FACES])
    pairs, flow = contacts[across, _PAIR:], counts[across, _SUM]
    is_upside_down = nodes[pairs[:, 0], N.Z] > nodes[pairs[:, 1], N.Z]
    pairs[is_upside_down] = pairs[is_upside_down, ::-1]
    shares = np.column_stack([flow / (np.bincount(end, flow)[end] + 1e-3) for end in pairs.T])
    areas = nodes[pairs, N.VOLUME] / depth
    by_size = np.argsort(areas, axis=1)
    values[across, E.SMALL_PROFILE : E.OVERLAP] = np.take_along_axis(areas, by_size, 1)
    values[across, E.SMALL_SHARE : E.SKIPPED] = np.take_along_axis(shares, by_size, 1)
    values[across, E.OVERLAP] = values[across, E.ACROSS_AREA] / areas.min(axis=1)
    values[across, E.SHIFT] = np.hypot(*np.diff(nodes[:, N.Y : N.ZZ][pairs], axis=1)[:, 0].T)
    return values


@numba.njit(cache=True, nogil=True)
def _measure(labels: NDArray[np.uint32], count: int) -> NDArray[np.float64]:
    """Sums the columns of `N` for each label, in voxel units, over its runs along x."""
    sums = np.zeros((count, N.HIGH_X + 1))
    sums[:, N.LOW_Z.value : N.HIGH_Z.value] = 2**31
    width = labels.shape[2] - 2
    for z in range(labels.shape[0] - 2):
        for y in range(labels.shape[1] - 2):
            line, start = labels[z + 1, y + 1], 0
            while start < width:
                label, stop = line[start + 1], start + 1
                while stop < width and line[stop + 1] == label:
                    stop += 1
                if label:
                    exposed = int(line[start] == 0) + int(line[stop + 1] == 0)
                    for x in range(start + 1, stop + 1):
                        exposed += (labels[z, y + 1, x] == 0) | (labels[z + 2, y + 1, x] == 0)
                        exposed += (labels[z + 1, y, x] == 0) | (labels[z + 1, y + 2, x] == 0)
                    n, mid = stop - start, (start + stop - 1) / 2
                    u, v = float(z), float(y)
                    squares = (u * u, v * v, mid * mid + (n * n - 1) / 12, u * v, u * mid, v * mid)
                    sums[label, N.VOLUME] += n
                    sums[label, N.EXPOSED] += exposed
                    for column, value in enumerate((u, v, mid) + squares):  # noqa: RUF005
                        sums[label, N.Z + column] += n * value
                    for axis, (low, high) in enumerate(((z, z + 1), (y, y + 1), (start, stop))):
                        sums[label, N.LOW_Z + axis] = min(sums[label, N.LOW_Z + axis], low)
                        sums[label, N.HIGH_Z + axis] = max(sums[label, N.HIGH_Z + axis], high)
                start = stop
    return sums


@numba.njit(cache=True, nogil=True)
def _count_contacts(
    labels: NDArray[np.uint32], affinities: NDArray[np.uint8], room: int
) -> NDArray[np.int64]:
    """Returns a row for each pair of labels that touch. It gives up once `room` rows are used."""
    contacts, used = np.zeros((room, _PAIR + 2), np.int64), 0
    slots = np.full(2 * room + 1, -1, np.int32)
    _, depth, height, width = affinities.shape
    for z in range(depth):
        for y in range(height):
            line = labels[z + 1, y + 1, 1:]
            for axis in range(3):
                before = labels[z + (axis != 0), y + (axis != 1), int(axis != 2) :]
                values, x = affinities[axis, z, y], 0
                base = 0 if axis == 0 else _ALONG
                while x < width:
                    here, there, start = line[x], before[x], x
                    x += 1
                    if here == there or here == 0 or there == 0:
                        continue
                    while x < width and line[x] == here and before[x] == there:
                        x += 1
                    low, high = np.int64(min(here, there)), np.int64(max(here, there))
                    slot = _slot_of(low, high, slots, contacts)
                    row = slots[slot] + 0
                    if row < 0:
                        if used == room:
                            return contacts
                        slots[slot], row = used, used
                        contacts[row, _PAIR], contacts[row, _PAIR + 1] = low, high
                        used += 1
                    total = strong = peak = 0
                    for at in range(start, x):
                        total += values[at]
                        strong += values[at] > 127
                        peak = max(peak, values[at])
                    if peak >= max(contacts[row, _PEAK], contacts[row, _ALONG + _PEAK]):
                        contacts[row, _PLACE], contacts[row, _PLACE + 1] = z, y
                        contacts[row, _PLACE + 2] = (start + x) // 2
                    contacts[row, base + _FACES] += x - start
                    contacts[row, base + _SUM] += total
                    contacts[row, base + _STRONG] += strong
                    contacts[row, base + _PEAK] = max(contacts[row, base + _PEAK], peak)
    return contacts[:used]


@numba.njit(cache=True, nogil=True, inline="always")
def _slot_of(
    low: np.int64, high: np.int64, slots: NDArray[np.int32], contacts: NDArray[np.int64]
) -> int:
    """Returns a pair's slot in the hash table, or a free one. numba's dictionary is far slower."""
    mixed = ((low * 0x9E3779B1 + high) & 0xFFFFFFFF) * 0x7FEB352D & 0xFFFFFFFF
    slot = int(mixed * len(slots) >> 32)
    while slots[slot] >= 0:
        if contacts[slots[slot], _PAIR] == low and contacts[slots[slot], _PAIR + 1] == high:
            break
        slot = slot + 1 if slot + 1 < len(slots) else 0
    return slot
