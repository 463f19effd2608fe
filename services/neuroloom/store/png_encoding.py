"""Encodes a chunk of an image as PNG.

Noise leaves no repeats to find, so zlib's search for them costs time and saves nothing. A noisy
chunk therefore gets only a Huffman code, as one block of the Deflate format (RFC 1951).
"""

from __future__ import annotations

import struct

import imagecodecs
import numba
import numpy as np
from numpy.typing import NDArray

from neuroloom.core.arrays import IndexArray

AVERAGE_FILTER = 3

_END_OF_BLOCK, _LONGEST_CODE = 256, 15
_FEWEST_PIXELS = 2**16  # the code's description takes 140 bytes
_MOST_FLAT = 1 / 8


def encoded(chunk: NDArray[np.uint8]) -> bytes:
    """Returns an image with the chunk's sections below each other."""
    pixels = np.require(chunk, np.uint8, ["C", "W"]).reshape(-1, chunk.shape[2])
    if pixels.size < _FEWEST_PIXELS:
        return _by_libpng(pixels)
    rows = _filtered(pixels).ravel()
    counts = _counted(rows)
    if counts[0] > _MOST_FLAT * len(rows):  # such as a black margin, whose runs do repeat
        return _by_libpng(pixels)
    checksum = struct.pack(">I", imagecodecs.deflate_adler32(rows.tobytes()))
    stream = b"\x78\x01" + _deflated(rows, _code_lengths(counts)).tobytes() + checksum
    return start_of(*pixels.shape) + _part(b"IDAT", stream) + _part(b"IEND", b"")


def start_of(height: int, width: int) -> bytes:
    """Returns the signature and the header of an 8-bit grey PNG."""
    header = struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + _part(b"IHDR", header)


def _part(kind: bytes, content: bytes) -> bytes:
    body = kind + content
    return (
        struct.pack(">I", len(content)) + body + struct.pack(">I", imagecodecs.deflate_crc32(body))
    )


def _by_libpng(pixels: NDArray[np.uint8]) -> bytes:
    strategy, average = imagecodecs.PNG.STRATEGY.RLE, imagecodecs.PNG.FILTER.AVG
    room = 2 * (pixels.nbytes + len(pixels)) + 1024  # the default is too little for narrow noise
    return bytes(
        imagecodecs.png_encode(pixels, level=1, strategy=strategy, filter=average, out=room)
    )


def _filtered(pixels: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Subtracts the mean of the pixels to the left and above. Each row first names this filter."""
    sums = np.zeros(pixels.shape, np.uint16)
    sums[1:] = pixels[:-1]
    sums[:, 1:] += pixels[:, :-1]
    sums >>= 1
    rows = np.full((len(pixels), 1 + pixels.shape[1]), AVERAGE_FILTER, np.uint8)
    np.subtract(pixels, sums.astype(np.uint8), out=rows[:, 1:])
    return rows


@numba.njit(cache=True, nogil=True)
def _counted(values: NDArray[np.uint8]) -> IndexArray:
    counts = np.zeros(_END_OF_BLOCK + 1, np.int64)
    for value in values:
        counts[value] += 1
    return counts


def _code_lengths(counts: IndexArray) -> IndexArray:
    """Returns each symbol's bits. Rare symbols count for more until no code is too long."""
    least = max(int(counts.sum()) >> _LONGEST_CODE, 1)
    order = np.argsort(counts, kind="stable")
    while (depths := _depths(np.maximum(counts[order], least))).max() > _LONGEST_CODE:
        least *= 2
    return depths[np.argsort(order)]


@numba.njit(cache=True, nogil=True)
def _depths(sorted_counts: IndexArray) -> IndexArray:
    """Returns each leaf's depth in the Huffman tree, whose inner nodes arise in sorted order."""
    leaves = len(sorted_counts)
    weights, parents = np.zeros(2 * leaves - 1, np.int64), np.zeros(2 * leaves - 1, np.int64)
    for symbol in range(leaves):
        weights[symbol] = sorted_counts[symbol]
    leaf, inner = 0, leaves
    for node in range(leaves, len(weights)):
        for _ in range(2):
            if leaf < leaves and (inner == node or weights[leaf] <= weights[inner]):
                child, leaf = leaf, leaf + 1
            else:
                child, inner = inner, inner + 1
            weights[node] += weights[child]
            parents[child] = node
    depths = np.zeros(len(weights), np.int64)
    for node in range(len(weights) - 2, -1, -1):
        depths[node] = depths[parents[node]] + 1
    return depths[:leaves]


@numba.njit(cache=True, nogil=True)
def _deflated(values: NDArray[np.uint8], lengths: IndexArray) -> NDArray[np.uint8]:
    codes, code = np.zeros(len(lengths), np.int64), 0
    for length in range(1, _LONGEST_CODE + 1):
        for symbol in range(len(lengths)):
            if lengths[symbol] == length:
                codes[symbol], code = _reversed(code, length), code + 1
        code *= 2
    words = np.empty(len(values) // 2 + 64, np.uint32)
    # The last block, with its own code for 257 symbols and one distance, described by 19 lengths.
    state = _put(words, (0, 0, 0), 1 | 2 << 1 | 15 << 13, 17)
    for n in range(19):  # the three that repeat a length are unused, and the others take four bits
        state = _put(words, state, 0 if n < 3 else 4, 3)
    for length in lengths:
        state = _put(words, state, _reversed(length, 4), 4)
    state = _put(words, state, 0, 4)  # the distance is unused
    for n in range(len(values) // 2):
        a, b = values[np.uintp(2 * n)], values[np.uintp(2 * n + 1)]
        state = _put(words, state, codes[a] | codes[b] << lengths[a], lengths[a] + lengths[b])
    if len(values) % 2:
        state = _put(words, state, codes[values[-1]], lengths[values[-1]])
    used, held, bits = _put(words, state, codes[_END_OF_BLOCK], lengths[_END_OF_BLOCK])
    words[used] = held
    return words.view(np.uint8)[: 4 * used + (bits + 7) // 8]


@numba.njit(cache=True, nogil=True, forceinline=True)
def _put(
    words: NDArray[np.uint32], state: tuple[int, int, int], value: int, length: int
) -> tuple[int, int, int]:
    """Appends up to 30 bits. `state` has the words written, the waiting bits and their count."""
    used, held, bits = state
    held, bits = held | value << bits, bits + length
    words[np.uintp(used)] = held & 0xFFFFFFFF
    return used + (bits >> 5), held >> (bits & 32), bits & 31


@numba.njit(cache=True, nogil=True)
def _reversed(code: int, length: int) -> int:
    """Deflate stores a code from its highest bit."""
    turned = 0
    for bit in range(length):
        turned = turned << 1 | code >> bit & 1
    return turned
