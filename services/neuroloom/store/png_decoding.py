"""Decodes the PNG chunks that a run writes, in less than half of libpng's time.

libpng inflates one row at a time, and a chunk's rows are too short for zlib's fast loop.
"""

from __future__ import annotations

import math

import imagecodecs
import numba
import numpy as np
from numpy.typing import NDArray

from neuroloom.core.boxes import Triple
from neuroloom.store.png_encoding import AVERAGE_FILTER, start_of


def decoded(content: bytes, shape: Triple) -> NDArray[np.uint8] | None:
    """Returns a chunk's voxels, or None if it is damaged or was encoded in another way."""
    height, width = shape[0] * shape[1], shape[2]
    start = start_of(height, width)
    if not content.startswith(start):
        return None
    parts, place = [], len(start)
    while content[place + 4 : place + 8] == b"IDAT":
        size = int.from_bytes(content[place : place + 4], "big")
        parts.append(content[place + 8 : place + 8 + size])
        place += size + 12
    rows = np.empty((height, 1 + width), np.uint8)  # each starts with the number of its filter
    try:
        inflated = imagecodecs.deflate_decode(
            b"".join(parts), out=rows.ravel().data
        )  # has a checksum
    except imagecodecs.DeflateError:
        return None
    if len(inflated) != math.prod(rows.shape) or (rows[:, 0] != AVERAGE_FILTER).any():
        return None
    return _unfiltered(rows).reshape(shape)


@numba.njit(cache=True, nogil=True)
def _unfiltered(rows: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Adds to each value the mean of the pixels to its left and above it.

    Each pixel waits for the one to its left, so two rows at once take little longer than one.
    """
    height, width = len(rows), rows.shape[1] - 1
    pixels = np.zeros((height + 1, width), np.uint8)  # the row above the first counts as 0
    for y in range(0, height - 1, 2):
        left = lower_left = 0
        for x in range(width):
            left = (rows[y, x + 1] + ((left + pixels[y, x]) >> 1)) & 255
            lower_left = (rows[y + 1, x + 1] + ((lower_left + left) >> 1)) & 255
            pixels[y + 1, x], pixels[y + 2, x] = left, lower_left
    if height % 2:
        left = 0
        for x in range(width):
            left = (rows[height - 1, x + 1] + ((left + pixels[height - 1, x]) >> 1)) & 255
            pixels[height, x] = left
    return pixels[1:]
