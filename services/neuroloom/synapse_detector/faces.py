"""The faces between voxels of two segments, and the area that each stands for."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from neuroloom.blockwise.renumbering import renumbered
from neuroloom.synapse_detector.window import Index, Window

_STEPS = np.eye(3, dtype=np.int32)


@dataclass(frozen=True)
class Faces:
    """Voxel faces in raster order. Each lies between its voxel and the next one along its axis."""

    voxels: NDArray[np.int32]
    axes: NDArray[np.int32]
    low: Index
    high: Index
    """`low` and `high` are the two segments, as rows of the window's sorted `segment_ids`."""
    low_is_first: NDArray[np.bool_]
    areas_nm2: NDArray[np.float64]

    def __getitem__(self, rows: NDArray[np.generic]) -> Faces:
        chosen: Any = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Faces(*(getattr(self, field.name).take(chosen, axis=0) for field in fields(self)))

    @property
    def pairs(self) -> NDArray[np.int64]:
        return self.low.astype(np.int64) << 32 | self.high

    @property
    def middles(self) -> NDArray[np.float64]:
        return self.voxels + _STEPS.take(self.axes, axis=0) / 2

    def numbers(self, window: Window) -> NDArray[np.int64]:
        """Returns a number for each face that is unique in the volume."""
        return 3 * window.numbers(self.voxels) + self.axes

    def beside(self, of_low: bool, depth: NDArray[np.integer] | int = 0) -> NDArray[Any]:
        """Returns the voxel `depth` steps behind each face, on the side of `low` or of `high`."""
        shift = np.where(self.low_is_first == of_low, -depth, 1 + depth)
        return self.voxels + shift[:, None] * _STEPS.take(self.axes, axis=0)


def find_faces(window: Window) -> Faces:
    found = _faces(window.segments)
    voxels, (axes, first, second) = found[:, :3].copy(), found[:, 3:].T.copy()
    low, high = np.minimum(first, second), np.maximum(first, second)
    start, size = np.array([window.box.start, window.sampling.cell], np.int32)
    cells = [(voxels[:, axis] + start[axis] % size[axis]) // size[axis] for axis in range(3)]
    cell = np.ravel_multi_index(tuple(cells), tuple(window.segments.shape // size + 2))
    pair = renumbered(low.astype(np.uint64) << 32 | high.astype(np.uint64))[0].astype(np.uint64)
    groups = renumbered(pair << 32 | cell.astype(np.uint64))[0].astype(np.int64)
    frame = window.sampling.frame
    sizes = (frame.voxel_nm3 / np.array(frame.voxel_nm))[axes]
    areas = _without_staircase(groups, axes, np.where(first < second, sizes, -sizes))
    return Faces(voxels, axes, low, high, first < second, areas)


def _without_staircase(
    groups: NDArray[np.int64], axes: NDArray[np.int32], signed_sizes: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Returns the faces' areas, corrected for the staircase that voxels make of a tilted surface.

    Each group of faces is taken to be flat. Its area is then the length of the sum of its faces'
    normal vectors, whatever its tilt.
    """
    sizes, count = np.abs(signed_sizes), groups.max(initial=0) + 1
    vectors = np.bincount(3 * groups + axes, signed_sizes, 3 * count).reshape(-1, 3)
    return sizes * np.linalg.norm(vectors, axis=1)[groups] / np.bincount(groups, sizes)[groups]


@numba.njit(cache=True, nogil=True)
def _faces(segments: Index) -> NDArray[np.int32]:
    """Returns a row for each face: z, y, x, its axis, and the segments before and after it."""
    depth, height, width = segments.shape
    rows = np.empty((0, 6), np.int32)
    for is_counted in (False, True):
        count = 0
        for z in range(depth):
            for y in range(height):
                for x in range(width):
                    own = segments[z, y, x]
                    for axis in range(3):
                        k, j, i = z + (axis == 0), y + (axis == 1), x + (axis == 2)
                        if own == 0 or k == depth or j == height or i == width:
                            continue
                        if segments[k, j, i] != 0 and segments[k, j, i] != own:
                            if is_counted:
                                rows[count, 0], rows[count, 1], rows[count, 2] = z, y, x
                                rows[count, 3], rows[count, 4] = axis, own
                                rows[count, 5] = segments[k, j, i]
                            count += 1
        if not is_counted:
            rows = np.empty((count, 6), np.int32)
    return rows
