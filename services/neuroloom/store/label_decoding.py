"""Decodes 64-bit labels from `compressed_segmentation`, and only those that are asked for.

The functions return False for a damaged chunk, and never read beyond its words.
"""

from __future__ import annotations

import math

import imagecodecs
import numba
import numpy as np
from numpy.typing import NDArray

from neuroloom.core.arrays import IdArray, IndexArray
from neuroloom.core.boxes import Box, Triple

Words = NDArray[np.uint32]


def inflated(content: bytes, shape: Triple, block: Triple) -> Words | None:
    """Returns a gzipped chunk's words from its headers on, or None if it is damaged."""
    blocks = Box.of_shape(shape).coarser(block).voxels
    count, odd_bytes = divmod(int.from_bytes(content[-4:], "little"), 4)  # gzip ends with the size
    if odd_bytes or not 2 * blocks < count <= 1 + blocks * (2 + 3 * math.prod(block)):
        return None
    words = np.empty(count, np.uint32)
    try:
        size = len(imagecodecs.gzip_decode(content, out=words.view(np.uint8).data))
    except imagecodecs.GzipError:
        return None
    return words[1:] if size == words.nbytes and words[0] == 1 else None


@numba.njit(cache=True, nogil=True)
def paste(
    words: Words,
    shape: Triple,
    block: Triple,
    first: IndexArray,
    every: IndexArray,
    labels: IdArray,
    low: IndexArray,
    high: IndexArray,
) -> bool:
    """Fills `labels` from `low` to `high` with the chunk's voxels `first`, `first + every`, …"""
    rows, columns = -(-shape[1] // block[1]), -(-shape[2] // block[2])
    size, wide, step = block[0] * block[1] * block[2], block[2], every[2]
    for k in range(high[0] - low[0]):
        layer, z = divmod(first[0] + k * every[0], block[0])
        for j in range(high[1] - low[1]):
            row, y = divmod(first[1] + j * every[1], block[1])
            line, start = labels[low[0] + k, low[1] + j], (z * block[1] + y) * wide
            number, x = (layer * rows + row) * columns, first[2]
            i, stop = low[2], high[2]
            while i < stop:
                while x >= wide:
                    number, x = number + 1, x - wide
                table, bits, values = _header(words, number, size)
                if bits < 0:
                    return False
                while x < wide and i < stop:
                    place = table + 2 * _row(words, values, bits, start + x)
                    if place + 2 > len(words):
                        return False
                    line[np.uintp(i)] = _label(words, place)
                    i, x = i + 1, x + step
    return True


@numba.njit(cache=True, nogil=True)
def look_up(
    words: Words,
    shape: Triple,
    block: Triple,
    voxels: IndexArray,
    labels: IdArray,
    rows: IndexArray,
) -> bool:
    """Sets `labels[rows]` to the labels at (n, 3) z, y, x within the chunk."""
    for n in range(len(voxels)):
        number = voxel = 0
        for axis in range(3):
            number = number * -(-shape[axis] // block[axis]) + voxels[n, axis] // block[axis]
            voxel = voxel * block[axis] + voxels[n, axis] % block[axis]
        table, bits, values = _header(words, number, block[0] * block[1] * block[2])
        if bits < 0:
            return False
        place = table + 2 * _row(words, values, bits, voxel)
        if place + 2 > len(words):
            return False
        labels[rows[n]] = _label(words, place)
    return True


# In these, unsigned indices spare numba a test.
@numba.njit(cache=True, nogil=True, forceinline=True)
def _header(words: Words, number: int, size: int) -> tuple[int, int, int]:
    """Returns where a block's table starts, its bits a voxel, and where those start.

    The bits are -1 if the header is damaged.
    """
    first, values = int(words[np.uintp(2 * number)]), int(words[np.uintp(2 * number + 1)])
    table, bits = np.int64(first & 0xFFFFFF), np.int64(first >> 24)
    start = np.int64(values) * (bits > 0)
    if bits > 32 or bits & (bits - 1) or start + (size * bits + 31 >> 5) > len(words):
        bits = np.int64(-1)
    return int(table), int(bits), int(start)


@numba.njit(cache=True, nogil=True, forceinline=True)
def _row(words: Words, values: int, bits: int, voxel: int) -> int:
    """Returns a voxel's row in its block's table."""
    word = np.int64(words[np.uintp(values + (voxel * bits >> 5))])
    return int(word >> (voxel * bits & 31) & (1 << bits) - 1)


@numba.njit(cache=True, nogil=True, forceinline=True)
def _label(words: Words, place: int) -> np.uint64:
    low, high = np.uint64(words[np.uintp(place)]), np.uint64(words[np.uintp(place + 1)])
    return low | high << np.uint64(32)
