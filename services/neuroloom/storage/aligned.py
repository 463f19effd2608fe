"""Reads a user's volume through the run's alignment."""

from __future__ import annotations

from typing import Any, Protocol

import cv2
import numpy as np
from numpy.typing import NDArray

from neuroloom.core.boxes import Box
from neuroloom.core.frames import Frame
from neuroloom.core.rigid import Rigid
from neuroloom.storage.runs import Run


class Readable(Protocol):
    def read(self, box: Box) -> NDArray[Any]: ...


def section_transforms(run: Run) -> dict[int, Rigid]:
    """By z, what moves each input section into the frame of `image/`."""
    if run.manifest.aligned:
        return {}
    return {
        row["z"]: Rigid(row["rotation_deg"], row["shift_x_nm"], row["shift_y_nm"])
        for row in run.tables.read("transforms").to_pylist()
    }


class Aligned:
    """An input as it lies in the frame of `image/`, with 0 where it has no data.

    Images are interpolated. Labels take the nearest voxel, which makes no new ids.
    """

    def __init__(self, run: Run, unaligned: Readable, *, interpolate: bool) -> None:
        self._frame, self._unaligned, self._interpolate = run.frame, unaligned, interpolate
        self._transforms = section_transforms(run)

    def read(self, box: Box) -> NDArray[Any]:
        if not self._transforms:
            return self._unaligned.read(box)
        depths = range(box.start[0], box.stop[0])
        return np.stack([self._section(box.sections(z, z + 1)) for z in depths])

    def _section(self, box: Box) -> NDArray[Any]:
        x, y = _source_pixels(self._frame, self._transforms[box.start[0]], box)
        whole = self._frame.box
        nearest_x, nearest_y = np.rint(x).astype(np.int64), np.rint(y).astype(np.int64)
        column = nearest_x.clip(whole.start[2], whole.stop[2] - 1)
        row = nearest_y.clip(whole.start[1], whole.stop[1] - 1)
        span = Box(
            (box.start[0], int(row.min()), int(column.min())),
            (box.stop[0], int(row.max()) + 1, int(column.max()) + 1),
        )
        window = span.grown((0, 2, 2)).clipped(whole)
        pixels = self._unaligned.read(window)[0]
        _, top, left = window.start
        if self._interpolate:
            warped = _cubic(pixels, x - left, y - top)
        else:
            warped = pixels[row - top, column - left]
        warped[(column != nearest_x) | (row != nearest_y)] = 0
        return warped


def _source_pixels(
    frame: Frame, transform: Rigid, box: Box
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """For each pixel of an aligned section, its x and y in the input."""
    pixel_nm = np.array(frame.voxel_nm[:0:-1])
    grid = np.meshgrid(np.arange(box.start[2], box.stop[2]), np.arange(box.start[1], box.stop[1]))
    source_nm = transform.inverse().apply_in(frame, (np.stack(grid, axis=-1) + 0.5) * pixel_nm)
    source = source_nm / pixel_nm - 0.5
    return source[..., 0], source[..., 1]


def _cubic(pixels: NDArray[Any], x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[Any]:
    values, columns, rows = (array.astype(np.float32) for array in (pixels, x, y))
    warped = cv2.remap(values, columns, rows, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
    if pixels.dtype.kind == "f":
        return warped
    limits = np.iinfo(pixels.dtype)
    return np.rint(warped.astype(np.float64)).clip(limits.min, limits.max).astype(pixels.dtype)
