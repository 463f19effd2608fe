"""A run's volumes, which are written a shard at a time and read through TensorStore.

Public volumes are Neuroglancer precomputed, and private ones are Zarr 3.
"""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from neuroloom.core.boxes import BlockGrid, Box, Triple
from neuroloom.locations.paths import AnyPath, for_each, kvstore
from neuroloom.store.chunk_reading import ChunkCache, is_worthwhile, open_reader
from neuroloom.store.files import Files
from neuroloom.store.precomputed import PrecomputedScale
from neuroloom.store.zarr_arrays import ZarrArray

MESH_FOLDER = "mesh"
SKELETON_FOLDER = "skeletons"
PROPERTIES_FOLDER = "segment_properties"

PRIVATE = ("work/", "transforms/", "detections/")
_CACHE_BYTES = 2**27

Method = Literal["mean", "mode"]


def scale_path(name: str, scale: int = 0) -> str:
    return f"{name}/s{scale}"


def is_lost(shard: AnyPath) -> bool:
    """A failed copy can leave an empty file, which TensorStore also reads as zeros."""
    try:
        return not shard.stat().st_size
    except (FileNotFoundError, NotADirectoryError):
        return True


def volume_outputs(name: str) -> tuple[str, ...]:
    """Returns the outputs of the step that creates a volume. Later steps own the other scales."""
    return (name,) if name.startswith(PRIVATE) else (f"{name}/info", scale_path(name))


class Volumes:
    """Opens a run's volumes, and holds what they share."""

    def __init__(self, files: Files) -> None:
        self.files = files
        self.unwritten: dict[str, dict[int, bytes]] = {}
        """The encoded chunks of each shard that is not complete yet."""
        self.decoded = ChunkCache()

    @cached_property
    def cache(self) -> Any:
        """Keeps the image's shard indices, and the chunks that TensorStore has decoded."""
        import tensorstore as ts

        return ts.Context({"cache_pool": {"total_bytes_limit": _CACHE_BYTES}})

    def open(self, name: str, scale: int = 0) -> StoredVolume:
        try:
            return StoredVolume(self, name, self._layout(name, scale))
        except (KeyError, IndexError, TypeError) as error:
            raise ValueError(f"The metadata of {self.files.root / name} is damaged") from error

    def lacks_finest_scale(self, name: str) -> bool:
        """Whether a public volume was created without `s0`."""
        try:
            scales = json.loads(self.files.read(f"{name}/info"))["scales"]
            return all(scale["key"] != "s0" for scale in scales)
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return False  # `open` reports the fault

    def _layout(self, name: str, scale: int) -> PrecomputedScale | ZarrArray:
        if name.startswith(PRIVATE):
            try:
                return ZarrArray(name, json.loads(self.files.read(f"{name}/zarr.json")))
            except FileNotFoundError:
                if not self.files.exists(f"{name}/info"):  # as format 1 has
                    raise
        for listed in json.loads(self.files.read(f"{name}/info"))["scales"]:
            if listed["key"] == f"s{scale}":
                return PrecomputedScale(name, listed)
        raise FileNotFoundError(f"{self.files.root / name} has no scale s{scale}")


class Volume(ABC):
    """One scale of a volume. Arrays are z, y, x, after a channel axis if there are several."""

    box: Box
    dtype: np.dtype[Any]
    _channel_axis: tuple[int, ...] = ()

    def read(self, box: Box, every: Triple = (1, 1, 1)) -> NDArray[Any]:
        return self.read_ahead(box, every)()

    def read_padded(self, box: Box) -> NDArray[Any]:
        """Reads a box that may reach outside the volume, with 0 for the voxels there."""
        present = box.clipped(self.box)
        if present == box:
            return self.read(box)
        padded: Any = np.zeros((*self._channel_axis, *box.shape), self.dtype)
        if present.voxels:
            padded[..., *present.slices(box)] = self.read(present)
        return padded

    def chunks_in(self, box: Box) -> list[Box]:
        """Cuts a block into the smallest boxes that `write` takes."""
        return [box]

    @abstractmethod
    def read_ahead(self, box: Box, every: Triple = (1, 1, 1)) -> Callable[[], NDArray[Any]]:
        """Starts to read, and returns the function that waits for the values."""

    @abstractmethod
    def at(self, voxels: NDArray[np.integer]) -> NDArray[Any]:
        """The values at (n, 3) z, y, x."""

    @abstractmethod
    def read_downsampled(self, box: Box, factor: Triple, method: Method) -> NDArray[Any]:
        """Reads the volume downsampled by `factor`. `box` is in the downsampled voxels."""

    @abstractmethod
    def write(self, box: Box, values: NDArray[Any]) -> None:
        """Takes whole chunks, such as a block. A shard is stored once all its chunks have come."""


class StoredVolume(Volume):
    def __init__(self, volumes: Volumes, name: str, layout: PrecomputedScale | ZarrArray) -> None:
        import tensorstore as ts  # slow to import, and repeating a finished run needs none

        self._files, self._unwritten, self._layout = volumes.files, volumes.unwritten, layout
        folder = kvstore(self._files.root / name)
        spec = {
            **layout.spec,
            "kvstore": folder,
            # Every chunk is stored, so an absent one is an error and never reads as background.
            "fill_missing_data_reads": False,
        }
        context = volumes.cache if layout.is_png else None
        store = layout.arranged(ts.open(spec, read=True, context=context).result())
        self._store: Any = store[0] if store.shape[0] == 1 else store
        self._channel_axis = self._store.shape[:-3]
        self.dtype, self.box = store.dtype.numpy_dtype, layout.chunks.box
        self._reader = None
        if isinstance(layout, PrecomputedScale) and not self._channel_axis:
            self._reader = open_reader(layout, folder, self.dtype, context, volumes.decoded)

    def read_ahead(self, box: Box, every: Triple = (1, 1, 1)) -> Callable[[], NDArray[Any]]:
        is_inside = box.clipped(self.box) == box
        if not (
            self._reader and is_inside and is_worthwhile(len(self._layout.chunks.overlapping(box)))
        ):
            return self._read_ahead(box, every)
        wait = self._reader.read_ahead(box, every)
        return lambda: self._read_ahead(box, every)() if (values := wait()) is None else values

    def _read_ahead(self, box: Box, every: Triple) -> Callable[[], NDArray[Any]]:
        reading = self._store[..., *map(slice, box.start, box.stop, every)].read()
        return lambda: self._checked(reading, self._layout.shards.overlapping(box))

    def at(self, voxels: NDArray[np.integer]) -> NDArray[Any]:
        if not len(voxels):
            return np.zeros(0, self.dtype)
        if self._reader and (labels := self._reader.labels_at(voxels)) is not None:
            return labels
        reading, shards = self._store.vindex[tuple(voxels.T)].read(), self._layout.shards
        places = (voxels.astype(np.int64) - self.box.start) // shards.block
        numbers = np.ravel_multi_index(tuple(places.T), shards.counts, mode="clip")
        return self._checked(reading, np.unique(numbers).tolist())

    def read_downsampled(self, box: Box, factor: Triple, method: Method) -> NDArray[Any]:
        import tensorstore as ts

        factors = [1] * len(self._channel_axis) + list(factor)
        fine: Any = self._store
        if self._layout.is_png:
            covered = box.finer(factor).clipped(self.box)
            fine = ts.array(self.read(covered), copy=False).translate_to[covered.start]
        coarse: Any = ts.downsample(fine, factors, method)
        shards = self._layout.shards.overlapping(box.finer(factor))
        return self._checked(coarse[..., *box.slices()].read(), shards)

    def chunks_in(self, box: Box) -> list[Box]:
        chunks = self._layout.chunks
        return [chunks[number].clipped(box) for number in chunks.overlapping(box)]

    def write(self, box: Box, values: NDArray[Any]) -> None:
        layout, chunks = self._layout, self._layout.chunks
        numbers = chunks.overlapping(box)
        if chunks[numbers[0]].joined(chunks[numbers[-1]]) != box:
            raise ValueError(f"The box {box} does not consist of chunks of {chunks.block[::-1]}")
        if values.shape != (*self._channel_axis, *box.shape):
            raise ValueError(f"Values of the shape {values.shape} do not fill the box {box}")
        values = values.astype(self.dtype, casting="safe", copy=False).reshape(-1, *box.shape)
        encoded = dict(zip(numbers, layout.encode(values), strict=True))
        for shard in layout.shards.overlapping(box):
            name, covered = layout.shard_name(shard), layout.shards[shard]
            held = self._unwritten.setdefault(name, {})
            held |= {n: encoded[n] for n in chunks.overlapping(covered.clipped(box))}
            if len(held) == len(BlockGrid(covered, chunks.block)):
                layout.write_shard(self._files, shard, self._unwritten.pop(name))

    def _checked(self, reading: Any, shards: Iterable[int]) -> NDArray[Any]:
        """Waits for a read. TensorStore reads a lost shard as zeros, so this looks for each."""
        error = reading.exception()
        if error is None or str(error).startswith("NOT_FOUND"):
            for_each(self._files.root, self._require, shards)
        return reading.result()

    def _require(self, shard: int) -> None:
        path = self._files.root / self._layout.shard_name(shard)
        if is_lost(path):
            raise FileNotFoundError(f"{path} is absent or empty")
