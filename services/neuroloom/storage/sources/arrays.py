"""HDF5 and `.npy` arrays, both z, y, x."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from neuroloom.core.boxes import Box, triple
from neuroloom.core.errors import MissingInputError
from neuroloom.storage.sources.base import (
    Source,
    geometry_from_attributes,
    only_array,
    reading,
    spatial_index,
)

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")


class NumpyFile(Source):
    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path):
            array = self._mapped()
        self.shape, self.dtype = triple(array.shape), array.dtype

    def _mapped(self) -> NDArray[Any]:
        array = np.lib.format.open_memmap(self.path, mode="r")
        return array[spatial_index(self.path, array.shape)]

    def _read(self, box: Box) -> NDArray[Any]:
        return np.array(self._mapped()[box.slices()])


class Hdf5File(Source):
    """`path` is the file, or the file followed by a dataset's name, as in `volume.h5/raw`."""

    def __init__(self, path: Path, file: Path) -> None:
        self.path, self._file = path, file
        with reading(file), h5py.File(file, "r") as content:
            dataset = self._find(content, path.relative_to(file).as_posix())
            self._name: str = dataset.name
            self._index = spatial_index(path, dataset.shape)
            self.shape = triple(np.broadcast_to(0, dataset.shape)[self._index].shape)
            self.dtype = dataset.dtype
            self.voxel_nm, self.offset = geometry_from_attributes(dict(dataset.attrs))

    def _find(self, content: h5py.File, name: str) -> h5py.Dataset:
        if name not in content:
            raise MissingInputError(
                f"{self._file} has no dataset '{name}'. Name one of: {', '.join(_arrays(content))}."
            )
        node = content[name]
        return (
            node if isinstance(node, h5py.Dataset) else node[only_array(self.path, _arrays(node))]
        )

    def files(self) -> list[Path]:
        return [self._file]

    def _read(self, box: Box) -> NDArray[Any]:
        wanted = iter(box.slices())
        index = [part if part == 0 else next(wanted) for part in self._index]
        with h5py.File(self._file, "r") as content:
            dataset = content[self._name]
            return dataset[tuple(index[-dataset.ndim :])].reshape(box.shape)


def _arrays(group: h5py.Group) -> list[str]:
    names: list[str] = []
    group.visit(names.append)
    return [n for n in names if isinstance(group[n], h5py.Dataset) and group[n].ndim >= 2]
