"""zarr (z, y, x), and N5 and Neuroglancer precomputed (x, y, z), through TensorStore."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tensorstore as ts
from numpy.typing import NDArray

from neuroloom.core.boxes import Box, Grid, triple
from neuroloom.core.errors import InputError
from neuroloom.core.frames import lengths
from neuroloom.storage.files import visible_files
from neuroloom.storage.sources.base import (
    Source,
    geometry_from_attributes,
    only_array,
    reading,
    spatial_index,
)

_PRECOMPUTED = "neuroglancer_precomputed"
_MARKERS = ("info", ".zarray", ".zgroup", "zarr.json", "attributes.json")


def is_chunked(folder: Path) -> bool:
    named = folder.suffix.lower() in (".zarr", ".n5")
    return named or any((folder / marker).is_file() for marker in _MARKERS)


class ChunkedVolume(Source):
    """An array, or a group that holds exactly one."""

    def __init__(self, path: Path) -> None:
        with reading(path):
            self.path = path if _driver(path) else path / only_array(path, _arrays(path))
            driver, self._chunk_folder = _driver(self.path), self.path
            kvstore = {"driver": "file", "path": f"{self.path.resolve()}/"}
            store = ts.open({"driver": driver, "kvstore": kvstore}, read=True).result()
            order = -1 if driver in (_PRECOMPUTED, "n5") else 1
            if driver == _PRECOMPUTED:
                self._read_precomputed_geometry()
            else:
                attributes = _attributes(self.path)
                self.voxel_nm, self.offset = geometry_from_attributes(attributes, order)
                order *= self._named_order(store, attributes, order)
            store = store.T if order < 0 else store
            index = spatial_index(self.path, store.shape)
            if driver == _PRECOMPUTED and store.shape[0] == 1:
                index = (0, ...)
            rank, store = store.rank, store.translate_to[0][index]
            self._store: Any = store[0:1] if len(index) > rank else store
            self.shape, self.dtype = triple(self._store.shape), store.dtype.numpy_dtype

    def _read_precomputed_geometry(self) -> None:
        scale = _json(self.path / "info")["scales"][0]
        self.voxel_nm = lengths(scale["resolution"][::-1])
        self.offset = triple(scale.get("voxel_offset", (0, 0, 0))[::-1])
        self._chunk_folder = self.path / scale["key"]

    def files(self) -> list[Path]:
        hidden = [self.path / name for name in (".zarray", ".zattrs")]
        return [*filter(Path.exists, hidden), *super().files()]

    def _chunk_files(self) -> Iterator[Path]:
        return (path for path in visible_files(self._chunk_folder) if path.name not in _MARKERS)

    def check(self) -> None:
        if any(path.suffix in (".gz", ".br", ".zstd") for path in self._chunk_files()):
            raise InputError(
                f"{self.path} holds chunks that are compressed as files (.gz or the like), which "
                "would read as empty. Unpack them first, as with `gunzip -r`."
            )

    def remarks(self) -> list[str]:
        stored = [path.suffix for path in self._chunk_files()]
        if not stored:
            raise InputError(f"{self.path} has no chunks at all. Copy the whole volume.")
        chunk = [size or 1 for size in self._store.chunk_layout.write_chunk.shape]
        expected = len(Grid(Box.of_shape(self.shape), triple(chunk)))
        if ".shard" in stored or len(stored) >= expected:
            return []
        absent = expected - len(stored)
        return [f"{self.path} lacks {absent} of its {expected} chunks, which read as blank."]

    def _named_order(self, store: ts.TensorStore, attributes: dict[str, Any], order: int) -> int:
        """-1 where the axes are named, and are the reverse of the format's usual order."""
        names = attributes.get("axis_names") or attributes.get("_ARRAY_DIMENSIONS")
        axes = "".join(
            n for n in map(str.lower, names or store.domain.labels) if n in ("x", "y", "z")
        )
        if len(axes) < 3 or axes[::order] == "zyx":
            return 1
        if axes[::order] != "xyz":
            raise InputError(f"{self.path} has the axes {', '.join(axes)}. Save it as z, y, x.")
        self.voxel_nm = self.voxel_nm and lengths(self.voxel_nm[::-1])
        self.offset = self.offset and triple(self.offset[::-1])
        return -1

    def _read(self, box: Box) -> NDArray[Any]:
        return self._store[box.slices()].read().result()


def _json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_bytes()) if path.is_file() else {}


def _driver(folder: Path) -> str | None:
    if (folder / "info").is_file():
        return _PRECOMPUTED
    if (folder / ".zarray").is_file():
        return "zarr"
    if _json(folder / "zarr.json").get("node_type") == "array":
        return "zarr3"
    return "n5" if "dimensions" in _json(folder / "attributes.json") else None


def _attributes(folder: Path) -> dict[str, Any]:
    return (
        _json(folder / ".zattrs")
        or _json(folder / "zarr.json").get("attributes")
        or _json(folder / "attributes.json")
    )


def _arrays(group: Path) -> list[str]:
    names = []
    for folder, below, _ in os.walk(group):
        below.sort()
        if _driver(Path(folder)):
            names.append(Path(folder).relative_to(group).as_posix())
            below.clear()
    return names
