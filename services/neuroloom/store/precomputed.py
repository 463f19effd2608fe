"""How a public volume is stored: as sharded Neuroglancer precomputed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import NDArray

from neuroloom.core.boxes import BlockGrid, Box, Triple, chunk_shape, triple
from neuroloom.core.frames import Frame
from neuroloom.store.files import Files
from neuroloom.store.shards import Item, Sharding, write_shard

MORTON_ORDER = (2, 1, 0)
"""A Morton code takes a bit from x, then from y, then from z."""

_USUAL_CHUNK_VOXELS, _MOST_CHUNK_VOXELS = 2**18, 2**22
_MOST_PNG_ROWS = 1_000_000  # libpng reads no more


def chunk_for(size: Triple, block: Triple, group: Triple) -> Triple:
    """Returns a chunk that divides the block, and with which a shard can be the whole group.

    A shard holds consecutive Morton codes, so the group must be halved in Morton order. If odd
    sides stop that at too large a chunk, a smaller one is taken, and a group has several shards.
    """
    chunk = list(group)

    def fits(most_voxels: int) -> bool:
        divides = all(b % c == 0 or b >= s for s, b, c in zip(size, block, chunk, strict=True))
        return divides and math.prod(map(min, chunk, size)) <= most_voxels

    for axis in cycle(MORTON_ORDER):
        if fits(_USUAL_CHUNK_VOXELS) or all(side % 2 for side in chunk):
            break
        if chunk[axis] % 2 == 0:
            chunk[axis] //= 2
        elif group[axis] < size[axis]:
            break
    return triple(map(min, chunk if fits(_MOST_CHUNK_VOXELS) else chunk_shape(block), size))


def _morton_bits(counts: Triple) -> list[tuple[int, int]]:
    """Returns the axis and the bit of a chunk's position for each bit of its compressed code."""
    levels = range(max(counts).bit_length())
    return [(axis, bit) for bit in levels for axis in MORTON_ORDER if 2**bit < counts[axis]]


def describe_scale(
    key: str, frame: Frame, block: Triple, group: Triple, encoding: str
) -> dict[str, Any]:
    """Returns a member of `scales` in an `info` file. No shard reaches into two groups."""
    size = frame.box.shape
    chunk = chunk_for(size, block, group)
    bits = _morton_bits(BlockGrid(frame.box, chunk).counts)
    in_shard = 0
    for axis, bit in bits:
        if group[axis] < size[axis] and group[axis] % (chunk[axis] << (bit + 1)):
            break
        in_shard += 1
    if encoding == "png" and chunk[0] * chunk[1] > _MOST_PNG_ROWS:
        encoding = "raw"
    sharding = Sharding(len(bits) - in_shard, in_shard, "raw" if encoding == "png" else "gzip")
    scale = {
        "key": key,
        "size": size[::-1],
        "voxel_offset": frame.box.start[::-1],
        "resolution": frame.voxel_nm[::-1],
        "chunk_sizes": [chunk[::-1]],
        "encoding": encoding,
        "sharding": sharding.spec(),
    }
    if encoding == "compressed_segmentation":
        scale["compressed_segmentation_block_size"] = [8, 8, 8]
    return scale


def _chunk_name(box: Box) -> str:
    return "_".join(f"{a}-{b}" for a, b in zip(box.start[::-1], box.stop[::-1], strict=True))


class PrecomputedScale:
    """The files of one scale. Format 1 has no shards, so there each chunk counts as one."""

    def __init__(self, name: str, scale: Mapping[str, Any]) -> None:
        self.folder, self._scale = f"{name}/{scale['key']}", scale
        self.spec = {
            "driver": "neuroglancer_precomputed",
            # A run folder may come from someone else, and must not reach outside itself.
            "scale_metadata": {"key": scale["key"]},
        }
        self.is_png = scale["encoding"] == "png"
        self.label_block = triple(scale.get("compressed_segmentation_block_size", (0, 0, 0))[::-1])
        box = Box.of_shape(scale["size"][::-1], triple(scale["voxel_offset"][::-1]))
        self.chunks = BlockGrid(box, triple(scale["chunk_sizes"][0][::-1]))
        self._bits, shard = _morton_bits(self.chunks.counts), list(self.chunks.block)
        self._sharding = None
        if stated := scale.get("sharding"):
            self._sharding = Sharding(
                stated["shard_bits"], stated["preshift_bits"], stated["data_encoding"]
            )
            for axis, _ in self._bits[: self._sharding.preshift_bits]:
                shard[axis] *= 2
        self.shards = BlockGrid(box, triple(shard))

    def arranged(self, store: Any) -> Any:
        """Turns the opened TensorStore into channel, z, y, x."""
        return store.T

    def shard_name(self, shard: int) -> str:
        if self._sharding is None:
            return f"{self.folder}/{_chunk_name(self.shards[shard])}"
        number = self._code(self.shards[shard]) >> self._sharding.preshift_bits
        return f"{self.folder}/{self._sharding.file_name(number)}"

    def stored_chunks(self, volume: dict[str, Any], dtype: np.dtype[Any]) -> dict[str, Any] | None:
        """Returns the spec of a key-value store of the chunks, if a `ChunkReader` can decode them.

        `volume` is the spec of the volume's folder.
        """
        if self._sharding is None:
            return None
        form = (self._scale["encoding"], self._sharding.data_encoding, dtype.name)
        if form not in (("png", "raw", "uint8"), ("compressed_segmentation", "gzip", "uint64")):
            return None
        return {
            "driver": "neuroglancer_uint64_sharded",
            "base": volume | {"path": f"{volume['path']}{self._scale['key']}/"},
            "metadata": self._scale["sharding"] | {"data_encoding": "raw"},
        }

    def chunk_key(self, chunk: int) -> bytes:
        return self._code(self.chunks[chunk]).to_bytes(8, "big")

    def encode(self, values: NDArray[Any]) -> Iterator[bytes]:
        """Encodes channel, z, y, x values that are whole chunks, in the order of the grid."""
        chunks = BlockGrid(Box.of_shape(values.shape[1:]), self.chunks.block)
        if self._scale["encoding"] == "compressed_segmentation":
            from neuroloom.store import label_encoding  # numba is slow to import

            contents = (
                label_encoding.encoded(values[0][chunk.slices()], self.label_block)
                for chunk in chunks
            )
        elif self.is_png:
            from neuroloom.store import png_encoding

            contents = (png_encoding.encoded(values[0][chunk.slices()]) for chunk in chunks)
        else:
            contents = (values[:, *chunk.slices()].tobytes() for chunk in chunks)
        return map(self._sharding.encoded, contents) if self._sharding else contents

    def write_shard(self, files: Files, shard: int, chunks: Mapping[int, bytes]) -> None:
        if self._sharding is None:
            files.write(self.shard_name(shard), chunks[shard])
            return
        items = (Item(self._code(self.chunks[n]), content) for n, content in chunks.items())
        write_shard(files, self.shard_name(shard), sorted(items))

    def _code(self, box: Box) -> int:
        """Returns the compressed Morton code of the chunk at a box's start."""
        grid = zip(box.start, self.chunks.box.start, self.chunks.block, strict=True)
        place = [(start - origin) // side for start, origin, side in grid]
        return sum((place[axis] >> bit & 1) << n for n, (axis, bit) in enumerate(self._bits))
