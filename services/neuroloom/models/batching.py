"""Feeds tiles to a network in batches, which shrink when the device runs out of memory."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice

import numpy as np
import torch
from numpy.typing import NDArray

from neuroloom.models.device import Backend, one_thread
from neuroloom.models.gpus import is_out_of_gpu_memory

# About 3 GiB of features in bf16, so that the four replicas of an L4 fit.
GPU_VOXELS = 50_000_000

Tile = NDArray[np.float32]
Found = NDArray[np.uint8]


class Batcher:
    """Runs `network`, from (batch, 1, z, y, x) to (batch, channels, z, …), on (z, y, x) tiles.

    No output may depend on an input more than `reach` sections away. A batch holds up to `voxels`,
    and at least one tile. A CPU gains nothing from more than one. Threads take turns.
    """

    def __init__(
        self,
        network: Callable[[torch.Tensor], torch.Tensor],
        backend: Backend,
        reach: int,
        voxels: int | None = None,
    ) -> None:
        self._network, self._backend, self._reach = network, backend, reach
        self._is_gpu = backend.device != "cpu"
        if voxels is None:
            voxels = GPU_VOXELS if self._is_gpu else 0
        self._voxels = voxels
        self._too_many = float("inf")
        self._device_in_use = threading.Lock()

    def map(self, tiles: Iterable[Tile]) -> Iterator[Found]:
        for shape, alike in groupby(tiles, np.shape):
            while batch := list(islice(alike, max(self._voxels // int(np.prod(shape)), 1))):
                with self._device_in_use:
                    found = self._fitted(batch)
                yield from found

    def _fitted(self, batch: list[Tile]) -> list[Found]:
        """Runs a batch, halving it if memory runs out. A size that failed is not tried again."""
        if (voxels := len(batch) * batch[0].size) < self._too_many:
            try:
                return list(self._run(batch))
            except RuntimeError as error:
                if not is_out_of_gpu_memory(error):
                    raise
                self._too_many, self._voxels = voxels, min(self._voxels, voxels // 2)
            # The traceback holds on to the tensors until the except block has ended.
            torch.cuda.empty_cache()
        if half := len(batch) // 2:
            return self._fitted(batch[:half]) + self._fitted(batch[half:])
        return [self._in_halves(batch[0])]

    def _in_halves(self, tile: Tile) -> Found:
        """Runs a tile as two halves in z, which overlap enough to give the same result."""
        middle, reach = len(tile) // 2, self._reach
        if middle <= reach:
            # Others may share the device, so the task's next attempt starts afresh.
            self._too_many = float("inf")
            raise MemoryError(
                f"{self._backend.device} has no room for {len(tile)} sections of a tile. Use fewer "
                "workers or replicas on it, or a smaller --block-size"
            )
        (upper,) = self._fitted([tile[: middle + reach]])
        (lower,) = self._fitted([tile[middle - reach :]])
        return np.concatenate([upper[:, :middle], lower[:, reach:]], axis=1)

    def _run(self, batch: list[Tile]) -> Found:
        # A GPU copies straight from pinned memory, and converts to bf16 itself.
        shape = (len(batch), 1, *batch[0].shape)
        staged = torch.empty(shape, dtype=torch.float32, pin_memory=self._is_gpu)
        np.stack(batch, out=staged.numpy()[:, 0])
        with torch.inference_mode(), one_thread():
            images = staged.to(self._backend.device, non_blocking=True).to(self._backend.dtype)
            return self._network(images).cpu().numpy()
