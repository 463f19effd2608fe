"""Encodes labels as Neuroglancer's `compressed_segmentation`.

The bytes are those that TensorStore writes. This is quicker, since it looks a label up once for
each run of voxels.
"""

from __future__ import annotations

import numba
import numpy as np
from numpy.typing import NDArray

from neuroloom.core.boxes import Triple

_MOST_WORDS = 2**24  # a table's offset has 24 bits


def encoded(labels: NDArray[np.unsignedinteger], block: Triple) -> bytes:
    """Encodes one chunk of 32- or 64-bit labels. Both its shape and `block` are z, y, x."""
    wide = np.require(labels, np.uint64, ["C", "W"])
    words, last_table = _words(wide, *block, labels.itemsize // 4)
    if last_table >= _MOST_WORDS:
        raise ValueError(f"A chunk of the shape {labels.shape} has too many labels to be encoded")
    return words.astype("<u4", copy=False).tobytes()


@numba.njit(cache=True, nogil=True)
def _words(
    labels: NDArray[np.uint64], deep: int, high: int, wide: int, label_words: int
) -> tuple[NDArray[np.uint32], int]:
    """Returns the encoded chunk, and the offset of its last table.

    Each block has a header, a sorted table of its labels, and each voxel's row in that table.
    Blocks with the same labels share a table.
    """
    depth, height, width = labels.shape
    blocks, size = -(-depth // deep) * -(-height // high) * -(-width // wide), deep * high * wide
    stored = np.empty(1 + blocks * (2 + size * (1 + label_words)), np.uint32)
    stored[0], words = 1, stored[1:]  # where the only channel starts
    found, rows = np.empty(size, np.uint64), np.empty(size, np.uint32)
    ranks, tables = np.empty(size + 1, np.uint32), np.zeros((2 * blocks + 1, 2), np.int64)
    header, used, last_table = 0, 2 * blocks, 0
    for z in range(0, depth, deep):
        for y in range(0, height, high):
            for x in range(0, width, wide):
                count = _list_labels(labels, z, y, x, deep, high, wide, found, rows)
                bits = 0
                while count > 1 << bits:
                    bits = max(2 * bits, 1)
                table = used + (size * bits + 31) // 32
                # The table is written here in any case, and is kept if it is new.
                ranks[0] = 0
                for row in range(count):
                    rank = 0
                    for other in range(count):
                        rank += found[other] < found[row]
                    ranks[row + 1] = rank
                    for n in range(label_words):
                        words[table + rank * label_words + n] = found[row] >> np.uint64(32 * n)
                if bits:
                    _pack(rows, ranks, bits, words[used:table])
                first = _first_alike(words, table, count * label_words, tables)
                words[header], words[header + 1] = first | bits << 24, used
                header, last_table = header + 2, max(last_table, first)
                used = table + count * label_words if first == table else table
    return stored[: 1 + used], last_table


@numba.njit(cache=True, nogil=True)
def _list_labels(
    labels: NDArray[np.uint64],
    z: int,
    y: int,
    x: int,
    deep: int,
    high: int,
    wide: int,
    found: NDArray[np.uint64],
    rows: NDArray[np.uint32],
) -> int:
    """Fills `found` with a block's labels, and returns their number.

    `rows` gets each voxel's place in `found`, counted from 1, and 0 beyond the chunk's edge.
    """
    depth, height, width = labels.shape
    if z + deep > depth or y + high > height or x + wide > width:
        rows[:] = 0
    last, row, count = labels[z, y, x], 0, 1
    found[0] = last
    for k in range(min(deep, depth - z)):
        for j in range(min(high, height - y)):
            start = (k * high + j) * wide
            for i in range(min(wide, width - x)):
                # Unsigned indices spare numba a test.
                label = labels[np.uintp(z + k), np.uintp(y + j), np.uintp(x + i)]
                if label != last:
                    last, row = label, count - 1
                    while row >= 0 and found[row] != label:
                        row -= 1
                    if row < 0:
                        found[count], row, count = label, count, count + 1
                rows[np.uintp(start + i)] = row + 1
    return count


@numba.njit(cache=True, nogil=True)
def _pack(
    rows: NDArray[np.uint32], ranks: NDArray[np.uint32], bits: int, words: NDArray[np.uint32]
) -> None:
    in_word = 32 // bits
    for word in range(len(words)):
        packed = np.int64(0)
        for n in range(min(in_word, len(rows) - word * in_word)):
            packed |= np.int64(ranks[rows[np.uintp(word * in_word + n)]]) << n * bits
        words[word] = packed


@numba.njit(cache=True, nogil=True)
def _first_alike(
    words: NDArray[np.uint32], start: int, length: int, tables: NDArray[np.int64]
) -> int:
    """Returns where these words were first stored. `tables` hashes starts and lengths."""
    mixed = 0
    for n in range(length):
        mixed = (mixed + words[start + n]) * 0x7FEB352D & 0xFFFFFFFF
        mixed ^= mixed >> 15
    slot = mixed % len(tables)
    while tables[slot, 1]:
        if tables[slot, 1] == length:
            n = 0
            while n < length and words[tables[slot, 0] + n] == words[start + n]:
                n += 1
            if n == length:
                return int(tables[slot, 0])
        slot = (slot + 1) % len(tables)
    tables[slot, 0], tables[slot, 1] = start, length
    return start
