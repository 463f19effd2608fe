"""A run's input volumes: staged copies of them, and reading them through the alignment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Protocol

import cv2
import numpy as np
from numpy.typing import NDArray

from neuroloom.core.boxes import Box, Grid
from neuroloom.core.frames import Frame
from neuroloom.core.rigid import Rigid
from neuroloom.core.steps import BlockStep
from neuroloom.storage.runs import Run
from neuroloom.storage.sources.opening import Images, Labels, Placed, open_source
from neuroloom.storage.volumes import create_volume, volume_outputs


class Readable(Protocol):
    def read(self, box: Box) -> NDArray[Any]: ...


class StageInput(BlockStep):
    """Copies an input into chunks one section deep, so that each file is decoded once.

    It has no tasks where blocks can be read straight from the input.
    """

    def __init__(self, run: Run, kind: Literal["images", "labels"]) -> None:
        self.name = f"read-{kind}"
        self._run, self._kind, self._volume = run, kind, f"work/input-{kind}"
        self._input = getattr(run.manifest, kind)
        self.outputs = volume_outputs(self._volume)
        block = run.frame.box.shape if self._input.by_section else run.grid.block
        self.grid = Grid(run.frame.box, (1 if self._input.by_section else block[0], *block[1:]))
        self._needed = self._input.by_section or not run.manifest.aligned

    def depends_on(self) -> Mapping[str, Any]:
        manifest = self._run.manifest
        geometry = manifest.model_dump(include={"voxel_size_nm", "block_size", "aligned"})
        return {self._kind: self._input.fingerprint, **geometry}

    def prepare(self) -> None:
        if not self._needed:
            return
        run, is_labels = self._run, self._kind == "labels"
        create_volume(
            run.files,
            self._volume,
            [run.frame],
            (1, *run.grid.block[1:]),
            "uint64" if is_labels else run.manifest.data_type,
            kind="segmentation" if is_labels else "image",
        )

    def task_count(self) -> int:
        return len(self.grid) if self._needed else 0

    def run_block(self, index: int, box: Box) -> None:
        self._run.volume(self._volume).write(box, self._original().read(box))

    def _original(self) -> Placed:
        reader = Labels if self._kind == "labels" else Images
        return reader(open_source(self._input.path), self._run.frame)

    def staged(self) -> Readable:
        """The input, unaligned, from wherever blocks of it are cheapest to read."""
        return self._run.volume(self._volume) if self._needed else self._original()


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
