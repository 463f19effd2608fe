"""The data that one task works on: its block and a halo, subsampled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from neuroloom.core.boxes import Box, Triple, triple
from neuroloom.core.frames import Frame

Index = NDArray[np.int32]

PRE, POST, CONTACT, CLOUD = range(4)
"""The network's outputs."""
CHANNELS = 4

_SAMPLE_NM, _CELL_NM = 12, 120


class Sampling:
    """A subsampling of the volume. Its voxels, the *samples*, are up to 12 nm apart.

    An axis with larger voxels keeps them all. Samples are counted from the volume's corner, so that
    all blocks agree on them.
    """

    def __init__(self, volume: Frame) -> None:
        self._volume = volume
        self.every = triple(max(_SAMPLE_NM // size, 1) for size in volume.voxel_nm)
        self.frame = volume.within(Box.of_shape(volume.box.shape)).coarser(self.every)
        self.cell = self.frame.voxels_spanning(_CELL_NM)
        """The shape, in samples, of the grid cells within which a surface is taken to be flat."""

    def share_of(self, block: Box) -> Box:
        """Returns the box of samples that a block owns: the grid cells that start in it."""
        step = np.multiply(self.every, self.cell)
        start, stop = (
            triple(-(np.subtract(self._volume.box.start, corner) // step) * self.cell)
            for corner in (block.start, block.stop)
        )
        return Box(start, stop).clipped(self.frame.box)

    def voxels_of(self, samples: Box) -> Box:
        return samples.finer(self.every).shifted(self._volume.box.start).clipped(self._volume.box)

    def points_nm(self, samples: ArrayLike) -> NDArray[np.float64]:
        return self._volume.centres_nm(np.multiply(samples, self.every) + self._volume.box.start)

    def samples_at(self, points_nm: NDArray[np.float64]) -> NDArray[np.int64]:
        return (self._volume.voxels_at(points_nm) - self._volume.box.start) // self.every

    def numbers(self, samples: NDArray[np.integer]) -> NDArray[np.int64]:
        """Returns each sample's index in the raster order of the whole volume."""
        _, height, width = self.frame.box.shape
        z, y, x = samples.T
        return np.asarray((z.astype(np.int64) * height + y) * width + x)


def voxels_in(mask: NDArray[np.bool_]) -> NDArray[np.int32]:
    """Returns the (n, 3) voxels of a mask in raster order, in a fraction of `argwhere`'s time."""
    lines, x = np.divmod(np.flatnonzero(mask).astype(np.uint32), mask.shape[2])
    return np.column_stack([*np.divmod(lines, mask.shape[1]), x]).view(np.int32)


@dataclass(frozen=True)
class Window:
    """The arrays that a task has read for `box`, of which it owns `own`. Both are in samples."""

    sampling: Sampling
    box: Box
    own: Box
    probabilities: NDArray[np.uint8]
    supervoxels: Index
    """Rows of `supervoxel_ids`, with the gaps filled. Row 0 is the background."""
    supervoxel_ids: NDArray[np.uint64]
    segments: Index
    """Rows of `segment_ids`, which is sorted."""
    segment_ids: NDArray[np.uint64]
    is_neuropil: NDArray[np.bool_] | None = None

    def local(self, box: Box) -> Box:
        return box.shifted(-start for start in self.box.start)

    def around_own(self, margin: Triple) -> Box:
        """Returns the own box with a margin, in the arrays' indices."""
        return self.local(self.own.grown(margin).clipped(self.box))

    def short_sides(self, voxels: NDArray[np.int32]) -> NDArray[np.bool_]:
        """Marks the sides on which the voxels come near the window's edge, so that it must grow.

        The result has the shape (2, 3): the lower and the upper side of each axis. A side at the
        volume's edge is never marked.
        """
        whole, rim = self.sampling.frame.box, np.multiply(self.sampling.cell, 2)
        is_near = [(voxels < rim).any(axis=0), (voxels >= self.box.shape - rim).any(axis=0)]
        return is_near & np.not_equal([self.box.start, self.box.stop], [whole.start, whole.stop])

    def numbers(self, voxels: NDArray[np.integer]) -> NDArray[np.int64]:
        return self.sampling.numbers(voxels + self.box.start)

    def points_nm(self, voxels: NDArray[np.number]) -> NDArray[np.float64]:
        return self.sampling.points_nm(voxels + self.box.start)
