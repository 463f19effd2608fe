"""Gives a block's labels small numbers, so that they can index arrays."""

from __future__ import annotations

import numba
import numpy as np
from numpy.typing import NDArray

from neuroloom.core.arrays import IdArray

_FIRST_ROOM = 2**12


def renumbered(labels: IdArray) -> tuple[NDArray[np.uint32], IdArray]:
    """Returns each label's number, and each number's label.

    0 stays 0, and the others are numbered from 1 in raster order, as `fastremap.renumber` does.
    This looks up only the first voxel of each run, and copies no labels.
    """
    flat = np.require(labels, np.uint64, ["C", "W"]).ravel()
    numbers, ids = np.empty(len(flat), np.uint32), np.zeros(_FIRST_ROOM, np.uint64)
    done, count = _number(flat, numbers, 0, ids, 1)
    while done < len(flat):
        ids = np.pad(ids, (0, 3 * len(ids)))
        done, count = _number(flat, numbers, done, ids, count)
    return numbers.reshape(labels.shape), ids[:count]


@numba.njit(cache=True, nogil=True)
def _number(
    labels: IdArray, numbers: NDArray[np.uint32], start: int, ids: IdArray, count: int
) -> tuple[int, int]:
    """Goes on until `ids` is full. Returns how far it came, and the new count of ids."""
    slots = np.zeros(2 * len(ids), np.uint32)
    for known in range(1, count):
        slots[_slot_of(ids[known], slots, ids)] = known
    last, number = np.uint64(0), 0
    for place in range(start, len(labels)):
        label = labels[np.uintp(place)]  # an unsigned index spares numba a test
        if label != last:
            last, number = label, 0
            if label:
                slot = _slot_of(label, slots, ids)
                if not slots[slot]:
                    if count == len(ids):
                        return place, count
                    slots[slot], ids[count], count = count, label, count + 1
                number = slots[slot]
        numbers[np.uintp(place)] = number
    return len(labels), count


@numba.njit(cache=True, nogil=True, forceinline=True)
def _slot_of(label: np.uint64, slots: NDArray[np.uint32], ids: IdArray) -> np.uint64:
    """Returns a label's slot in the hash table, or a free one. Its size is a power of two."""
    mixed = (label ^ label >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
    mask = np.uint64(len(slots) - 1)
    slot = mixed >> np.uint64(32) & mask
    while slots[slot] and ids[slots[slot]] != label:
        slot = slot + np.uint64(1) & mask
    return slot
