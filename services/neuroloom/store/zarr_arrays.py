"""How a private volume is stored: as a sharded Zarr 3 array of channel, z, y, x, with zstd."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from neuroloom.core.boxes import BlockGrid, Box, Triple, triple
from neuroloom.core.frames import Frame
from neuroloom.store.files import Files

_LEVEL = 1
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_ABSENT = 2**64 - 1


def describe_array(
    frame: Frame, chunk: Triple, shard: Triple, dtype: DTypeLike, channels: int
) -> dict[str, Any]:
    """Returns the content of `zarr.json`."""
    for size, side, step in zip(frame.box.shape, shard, chunk, strict=True):
        if side % step and side < size:
            raise ValueError(f"Chunks of {chunk} do not divide shards of {shard}")
    whole_chunks = Box.of_shape(map(min, shard, frame.box.shape)).coarser(chunk).finer(chunk).shape
    sharding = {
        "chunk_shape": [channels, *chunk],
        "codecs": [_BYTES, {"name": "zstd", "configuration": {"level": _LEVEL, "checksum": False}}],
        "index_codecs": [_BYTES],
        "index_location": "start",
    }
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [channels, *frame.box.shape],
        "dimension_names": ["c", "z", "y", "x"],
        "data_type": np.dtype(dtype).name,
        "fill_value": 0,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [channels, *whole_chunks]},
        },
        "chunk_key_encoding": {"name": "default"},
        "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
        "attributes": {
            "voxel_offset_xyz": frame.box.start[::-1],
            "voxel_size_nm_xyz": frame.voxel_nm[::-1],
        },
    }


class ZarrArray:
    """The files of one array."""

    is_png = False

    def __init__(self, name: str, metadata: Mapping[str, Any]) -> None:
        self._name = name
        self.spec: dict[str, Any] = {"driver": "zarr3"}
        start = triple(metadata["attributes"]["voxel_offset_xyz"][::-1])
        box = Box.of_shape(metadata["shape"][1:], start)
        self.chunks, self.shards = (
            BlockGrid(box, triple(grid["configuration"]["chunk_shape"][1:]))
            for grid in (metadata["codecs"][0], metadata["chunk_grid"])
        )

    def arranged(self, store: Any) -> Any:
        """Moves the opened TensorStore to the volume's offset."""
        return store.translate_to[0, *self.chunks.box.start]

    def shard_name(self, shard: int) -> str:
        z, y, x = np.unravel_index(shard, self.shards.counts)
        return f"{self._name}/c/0/{z}/{y}/{x}"

    def encode(self, values: NDArray[Any]) -> Iterator[bytes]:
        """Encodes channel, z, y, x values that are whole chunks, in the order of the grid."""
        import imagecodecs

        for chunk in BlockGrid(Box.of_shape(values.shape[1:]), self.chunks.block):
            own = values[:, *chunk.slices()]
            if chunk.shape != self.chunks.block:  # Zarr pads the chunks at the edge
                lacking = np.subtract(self.chunks.block, chunk.shape)
                own = np.pad(own, [(0, count) for count in (0, *lacking)])
            yield bytes(imagecodecs.zstd_encode(np.ascontiguousarray(own).tobytes(), level=_LEVEL))

    def write_shard(self, files: Files, shard: int, chunks: Mapping[int, bytes]) -> None:
        whole = Box.of_shape(self.shards.block, self.shards[shard].start)
        places = BlockGrid(whole, self.chunks.block)
        index = np.full((len(places), 2), _ABSENT, "<u8")
        numbers, offset = sorted(chunks), index.nbytes
        for number in numbers:
            index[places.overlapping(self.chunks[number])] = offset, len(chunks[number])
            offset += len(chunks[number])
        with files.writing(self.shard_name(shard)) as path, path.open("wb") as file:
            file.write(index.tobytes())
            file.writelines(chunks[number] for number in numbers)
