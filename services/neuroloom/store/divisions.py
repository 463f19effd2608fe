"""Supervoxels that a split has divided along their voxels. `supervoxels/` is never rewritten."""

from __future__ import annotations

import base64
import zlib
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from neuroloom.core.arrays import IdArray
from neuroloom.core.boxes import Box, Triple, triple
from neuroloom.core.edits import Point
from neuroloom.core.frames import Frame

KEPT, NEW = 1, 2
"""The values of a division's mask. It is 0 outside the supervoxel."""

FIRST_NEW_NUMBER = 2**31
"""A new part's id has its block in the upper 32 bits, like any other, and at least this below."""


class Division(BaseModel, frozen=True):
    """One part keeps the supervoxel's id, and the other gets `new_id`."""

    supervoxel_id: int
    new_id: int
    new_voxels: int
    start: Triple
    size: Triple
    """The supervoxel's bounding box, as x, y, z in voxels."""
    mask: str
    """A byte for each voxel of the box, with x varying fastest, compressed by zlib, in base64."""
    neighbours: tuple[int, ...]
    """The supervoxels whose edge with the divided one passes to the new part."""

    @property
    def box(self) -> Box:
        return Box.of_shape(self.size[::-1], triple(self.start[::-1]))

    def decoded(self) -> NDArray[np.uint8]:
        content = zlib.decompress(base64.b64decode(self.mask))
        return np.frombuffer(content, np.uint8).reshape(self.box.shape)

    def paint(self, labels: IdArray, box: Box, every: Triple) -> None:
        """Gives the new part its id in labels that hold every so many voxels of the box."""
        first = np.maximum(-(np.subtract(box.start, self.box.start) // every), 0)
        stop = np.minimum(-(np.subtract(box.start, self.box.stop) // every), labels.shape)
        if (stop <= first).any():
            return
        offset = np.subtract(box.start, self.box.start)
        sampled = map(slice, offset + first * every, offset + (stop - 1) * every + 1, every)
        labels[*map(slice, first, stop)][self.decoded()[*sampled] == NEW] = self.new_id

    def part_at(self, point: Point, frame: Frame) -> int:
        """Returns the id of the part that has the voxel nearest to a point."""
        voxels, is_new = self._voxels
        gaps = np.linalg.norm(frame.centres_nm(voxels) - point[::-1], axis=1)
        return self.new_id if is_new[gaps.argmin()] else self.supervoxel_id

    @cached_property
    def _voxels(self) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
        mask = self.decoded()
        return (np.argwhere(mask) + self.box.start).astype(np.int32), mask[mask > 0] == NEW

    def renamed(self, pair: tuple[int, int]) -> tuple[int, int]:
        """Returns the ends that an edge has after this division."""
        for own, other in (pair, pair[::-1]):
            if own == self.supervoxel_id and other in self.neighbours:
                return min(self.new_id, other), max(self.new_id, other)
        return pair


def encoded_mask(mask: NDArray[np.uint8]) -> str:
    return base64.b64encode(zlib.compress(mask.tobytes())).decode()
