"""Tiled inference on any part of an image, at any voxel size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from numpy.typing import NDArray

from neuroloom.core.boxes import BlockGrid, Box, triple
from neuroloom.core.frames import Frame
from neuroloom.models.appearance import ReadImage
from neuroloom.models.batching import Batcher
from neuroloom.models.cards import Model
from neuroloom.models.device import Backend, best_backend
from neuroloom.models.fused import fuse
from neuroloom.models.resampling import Resampling
from neuroloom.models.slabs import encoder_for, packed_slabs
from neuroloom.models.unet import network_of, unpack

Infer = Callable[[NDArray[np.float32]], NDArray[np.uint8]]
Averaging = Callable[[Infer, NDArray[np.float32]], NDArray[np.uint8]]
"""Makes one prediction for a tile out of several passes."""

# In the model's voxels. The largest tile sets a worker's memory.
TILE = (64, 512, 512)
HALO = (4, 32, 32)

QUANTIZED_KINDS = ("synapses",)
"""The segmenter is not among them, because in integers it splits more profiles of fly tissue."""


class Predictor:
    """A network's first `channels` probabilities, as 0–255, in the image's own voxels."""

    def __init__(self, model: Model, channels: int, backend: Backend | None = None) -> None:
        self.model, self._channels = model, channels
        backend = backend or best_backend()
        network = network_of(model)
        self._network = fuse(network, backend, channels)
        self._encoder = None
        if backend.device == "cpu":
            may_quantize = model.card.kind in QUANTIZED_KINDS
            self._encoder = encoder_for(network, self._network, backend, may_quantize=may_quantize)
        self._batcher = Batcher(self._bytes, backend, self._network.reach)

    def predict(
        self, read: ReadImage, frame: Frame, box: Box, averaging: Averaging | None = None
    ) -> NDArray[np.uint8]:
        """(channels, z, y, x) for `box`. `read` gives the normalised image anywhere in `frame`."""
        resampling = Resampling.between(frame.voxel_nm, self.model)
        origin = frame.box.start
        whole = Box.of_shape(frame.box.shape)
        box = box.shifted(-start for start in origin)
        tiles = list(_tiles(box, resampling))
        fields = [
            self._field_of_view(resampling.model_box(tile), resampling.model_box(whole))
            for tile in tiles
        ]

        def image_of(seen: Box) -> NDArray[np.float32]:
            held = resampling.image_box(seen).grown(resampling.reach).clipped(whole)
            return resampling.to_model(read(held.shifted(origin)), held, seen)

        images = map(image_of, fields)
        predictions = (
            (averaging(self.probabilities, image) for image in images)
            if averaging
            else self._passes(images)
        )
        result = np.empty((self._channels, *box.shape), np.uint8)
        for tile, seen, found in zip(tiles, fields, predictions, strict=True):
            values = resampling.to_image(found, seen, tile)
            result[:, *tile.slices(box)] = values if values.dtype == np.uint8 else np.rint(values)
        return result

    def probabilities(self, image: NDArray[np.float32]) -> NDArray[np.uint8]:
        """One pass of the network over a tile at its own voxel size."""
        _, height, width = image.shape
        return next(self._passes([image]))[:, :, :height, :width]

    def _passes(self, images: Iterable[NDArray[np.float32]]) -> Iterator[NDArray[np.uint8]]:
        """Each result is padded at its end to the network's stride."""
        for found in self._batcher.map(map(self._padded, images)):
            yield _by_squares(found) if self.model.card.rivals else found

    def _padded(self, image: NDArray[np.float32]) -> NDArray[np.float32]:
        y, x = (-size % self._network.stride for size in image.shape[1:])
        return np.pad(image, [(0, 0), (0, y), (0, x)], "symmetric") if y or x else image

    def _bytes(self, images: torch.Tensor) -> torch.Tensor:
        if self._encoder is None:
            return self._as_bytes(self._network.packed(images))
        tiles = (packed_slabs(self._network, self._encoder, image[None]) for image in images)
        return torch.cat([torch.cat(list(map(self._as_bytes, slabs)), 2) for slabs in tiles])

    def _as_bytes(self, packed: torch.Tensor) -> torch.Tensor:
        """Probabilities are worked out in fp32, and leave the device as bytes."""
        if not (rivals := self.model.card.rivals):
            return unpack(packed.float().sigmoid_().mul_(255).round_().to(torch.uint8))
        logits = packed[:, ::4].float().contiguous()
        odds = logits[:, :rivals].clamp_(max=30).exp_()
        odds /= odds.sum(dim=1, keepdim=True) + 1
        logits[:, rivals:].sigmoid_()
        return logits.mul_(255).round_().to(torch.uint8)

    def _field_of_view(self, tile: Box, whole: Box) -> Box:
        """The tile and its halo, on the pooling grid so that neighbours agree at their seam."""
        stride = (1, self._network.stride, self._network.stride)
        return tile.grown(HALO).coarser(stride).finer(stride).clipped(whole)


def _by_squares(values: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Synapses are read at half the resolution, so each 2×2 square takes its first pixel's."""
    # A byte times 257 is that byte twice.
    return (values * np.uint16(257)).view(np.uint8).repeat(2, axis=2)


def _tiles(box: Box, resampling: Resampling) -> BlockGrid:
    """Equal tiles, none larger than `TILE` once resampled."""
    counts = np.ceil(np.divide(box.shape, np.multiply(TILE, resampling.ratio)))
    return BlockGrid(box, triple(map(math.ceil, box.shape / counts)))


_loaded: dict[str, tuple[tuple[str, Backend], Predictor]] = {}


def predictor_for(model: Model, channels: int) -> Predictor:
    """Keeps the latest model of each kind loaded between tasks."""
    kind, backend = model.card.kind, best_backend()
    if kind not in _loaded or _loaded[kind][0] != (model.sha256, backend):
        _loaded[kind] = ((model.sha256, backend), Predictor(model, channels, backend))
    return _loaded[kind][1]
