"""What every step that writes `supervoxels/` shares."""

from __future__ import annotations

from typing import Any

import fastremap
import numpy as np
from numpy.typing import NDArray

from neuroloom.core.boxes import Box
from neuroloom.core.steps import GroupStep
from neuroloom.store.run import SUPERVOXELS, Run
from neuroloom.store.schemas import table_path
from neuroloom.store.volume_creation import create_volume
from neuroloom.store.volumes import volume_outputs


class WriteSupervoxels(GroupStep):
    outputs: tuple[str, ...] = (*volume_outputs(SUPERVOXELS), table_path("sizes"))
    revision = 2

    def __init__(self, run: Run) -> None:
        self._run, self.grid, self.groups = run, run.grid, run.groups

    def prepare(self) -> None:
        run = self._run
        create_volume(run, SUPERVOXELS, [run.frame], "uint64", kind="segmentation")

    def _store(self, index: int, box: Box, labels: NDArray[np.uint64]) -> None:
        self._run.volume(SUPERVOXELS).write(box, labels)
        self._store_sizes(index, *fastremap.unique(labels, return_counts=True))

    def _store_numbered(self, index: int, box: Box, local: NDArray[np.int32]) -> None:
        """Stores labels that are numbered from 1 within the block."""
        volume, voxels = self._run.volume(SUPERVOXELS), np.zeros(local.max() + 1, np.int64)
        for chunk in volume.chunks_in(box):  # a chunk's ids fit the CPU's cache, unlike a block's
            own = np.ascontiguousarray(local[chunk.slices(box)])
            volume.write(chunk, ids_in_block(index, own))
            numbers = own.ravel()
            starts = np.flatnonzero(np.r_[True, numbers[1:] != numbers[:-1]])
            np.add.at(voxels, numbers[starts], np.diff(starts, append=len(numbers)))
        present = np.flatnonzero(voxels)
        self._store_sizes(index, ids_in_block(index, present), voxels[present])

    def _store_sizes(self, index: int, ids: NDArray[np.uint64], voxels: NDArray[Any]) -> None:
        sizes = {"supervoxel_id": ids, "voxels": voxels.astype(np.int64)}
        sizes["block"] = np.full(len(ids), index)
        rows = {name: column[ids > 0] for name, column in sizes.items()}
        self._run.block_table("sizes").write(index, rows)


def ids_in_block(index: int, local: NDArray[Any]) -> NDArray[np.uint64]:
    labels = local.astype(np.uint64)
    labels |= np.uint64(index << 32)
    labels[local == 0] = 0
    return labels
