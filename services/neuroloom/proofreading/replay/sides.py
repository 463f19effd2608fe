"""Finds the new segment that stands for one side of an old edit.

A single point near a membrane easily falls in the neighbouring cell of another segmentation. So a
side is all the voxels that the old segment has around the edit, and the overlap decides.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import fastremap
import numpy as np
import scipy
from numpy.typing import NDArray

from neuroloom.core.arrays import IdArray
from neuroloom.core.boxes import Box, triple
from neuroloom.core.edits import Point, shown
from neuroloom.core.errors import InapplicableEditError
from neuroloom.core.frames import inside
from neuroloom.proofreading.replay.overlaps import Overlaps, steps_of
from neuroloom.proofreading.replay.same_images import images_agree, shared_box
from neuroloom.store.edit_state import EditState
from neuroloom.store.edited_volumes import read_segments, read_supervoxels
from neuroloom.store.run import Run
from neuroloom.store.supervoxels import from_blocks

RADIUS_NM = 400.0
MOSTLY = 0.5
"""A new segment stands for an old cell if more than this share of it lies there."""
_SPACING_NM = 12.0
_LEAST_SHARE = 1 / 3
"""The share of a side's voxels that one new segment must have."""
_FEWEST_SAMPLES = 20


@dataclass(frozen=True)
class Window:
    """The voxels within `RADIUS_NM` of a place. Arrays hold every so many voxels of `box`."""

    centre: NDArray[np.int64]
    box: Box
    distances_nm: NDArray[np.float64]

    @property
    def ball(self) -> NDArray[np.bool_]:
        return self.distances_nm <= RADIUS_NM


@dataclass(frozen=True)
class Side:
    window: Window
    mask: NDArray[np.bool_]
    segment: int
    """Its id at the time of the edit."""
    cell: int
    """The cell that it belongs to after all of the old run's edits."""


@dataclass(frozen=True)
class Match:
    """The segment of the new run that has the most voxels of a side."""

    side: Side
    segment: int
    share: float
    supervoxel: int
    point: Point
    """It lies deep in the voxels that the supervoxel shares with the side."""

    def check_is_clear(self) -> None:
        if self.share < _LEAST_SHARE:
            raise InapplicableEditError(
                f"The old segment is in many pieces here, around {shown(self.point)} nm."
            )


def commonest(labels: IdArray) -> tuple[int, int]:
    """Returns the commonest label other than 0, and its count. Without one, both are 0."""
    if not labels.any():
        return 0, 0
    ids, counts = fastremap.unique(labels[labels > 0], return_counts=True)
    return int(ids[counts.argmax()]), int(counts.max())


class Comparison:
    """An old run after all its edits, and a new run of the same images."""

    def __init__(self, old: EditState, new: Run) -> None:
        self.old, self.new, self.shared = old, new, shared_box(old.run, new)
        self.overlaps = Overlaps(old, new, self.shared)
        self._frame, self._every = new.frame, steps_of(new.frame, _SPACING_NM)

    def covers(self, place: Point) -> bool:
        """Whether both runs' volumes have the place."""
        return bool(inside(self.shared, self._frame.voxels_at([place[::-1]]))[0])

    def window(self, place: Point) -> Window:
        centre = self._frame.voxels_at(place[::-1])
        if not self.covers(place):
            raise InapplicableEditError(f"{shown(place)} nm lies outside this run's volume.")
        if not images_agree(self.old.run, self.new, self.shared, centre):
            raise InapplicableEditError(f"The two runs' images differ at {shown(place)} nm.")
        # The centre is a sample itself, so that the smallest segment there is seen.
        reach = np.array(self._frame.voxels_spanning(RADIUS_NM))
        before = np.minimum(reach, centre - self.shared.start) // self._every * self._every
        box = Box(triple(centre - before), triple(centre + reach + 1)).clipped(self.shared)
        axes = np.ogrid[*map(slice, box.start, box.stop, self._every)]
        z, y, x = (
            (axis - at) * size
            for axis, at, size in zip(axes, centre, self._frame.voxel_nm, strict=True)
        )
        return Window(centre, box, np.sqrt(z**2 + y**2 + x**2))

    def segments(self, state: EditState, window: Window) -> IdArray:
        """Reads a window of either run."""
        return read_segments(state.run, state, window.box, self._every)

    def supervoxels(self, state: EditState, window: Window) -> IdArray:
        return read_supervoxels(state.run, state, window.box, self._every)

    def side(self, then: EditState, segment: int, places: Sequence[Point]) -> Side | None:
        """Returns the voxels of an old segment at the first of the places that it comes near."""
        for place in places:
            window = self.window(place)
            mask = (self.segments(then, window) == segment) & window.ball
            if mask.any() and window.distances_nm[mask].min() <= RADIUS_NM / 2:
                cells = self.segments(self.old, window)
                cell, _ = commonest(cells[mask])
                return Side(window, mask & (cells == cell), segment, cell)
        return None

    def side_of_supervoxel(
        self, then: EditState, segment: int, supervoxel: int, near: Point | None
    ) -> Side:
        """Like `side`, where only a supervoxel tells the place. It reads a whole block."""
        run = then.run
        rows = from_blocks(run, "sizes", then.undivided(np.array([supervoxel], np.uint64)))
        blocks = [run.grid[block].clipped(self.shared) for block in rows["block"].to_pylist()]
        target = np.array(near[::-1]) if near else np.zeros(3)
        blocks.sort(key=lambda box: np.linalg.norm(self._frame.centres_nm(box.start) - target))
        for box in (box for box in blocks if box.voxels):
            voxels = np.argwhere(read_supervoxels(run, then, box) == supervoxel) + box.start
            if len(voxels):
                points = self._frame.centres_nm(voxels)
                z, y, x = points[np.linalg.norm(points - target, axis=1).argmin()].tolist()
                if side := self.side(then, segment, [(x, y, z)]):
                    return side
        raise InapplicableEditError("One of its sides lies outside this run's volume.")

    def match(self, side: Side, state: EditState) -> Match:
        window = side.window
        segments = self.segments(state, window)
        segment, count = commonest(segments[side.mask])
        if not segment:
            raise InapplicableEditError("This run has no segment at one of its sides.")
        own = side.mask & (segments == segment)
        supervoxels = self.supervoxels(state, window)
        supervoxel, _ = commonest(supervoxels[own])
        point = self._deepest(own & (supervoxels == supervoxel), window)
        share = count / np.count_nonzero(segments[side.mask])
        return Match(side, segment, share, supervoxel, point)

    def purity(self, match: Match, state: EditState) -> float:
        """Returns the share of the new segment that lies in the side's old cell, near or far."""
        window = match.side.window
        sample = self.overlaps.sample(state, state.bases_of(match.segment), window.centre)
        cells = sample.old_cells[sample.segments == match.segment]
        if len(cells) < _FEWEST_SAMPLES:
            cells = self.segments(self.old, window)[self.segments(state, window) == match.segment]
        return np.count_nonzero(cells == match.side.cell) / np.count_nonzero(cells)

    def segment_at(self, state: EditState, point: Point) -> int:
        voxel = Box.of_shape((1, 1, 1), triple(self._frame.voxels_at(point[::-1])))
        return int(read_segments(state.run, state, voxel).item())

    def point_of(self, voxel: np.ndarray) -> Point:
        z, y, x = self._frame.centres_nm(voxel).tolist()
        return x, y, z

    def _deepest(self, mask: NDArray[np.bool_], window: Window) -> Point:
        (bounds,) = scipy.ndimage.find_objects(mask.view(np.uint8))
        spacing = np.multiply(self._every, self._frame.voxel_nm)
        # Only the plane is padded, since a supervoxel may be one section thick.
        padded = np.pad(mask[bounds], ((0, 0), (1, 1), (1, 1)))
        depths = scipy.ndimage.distance_transform_edt(padded, spacing)[:, 1:-1, 1:-1]
        index = np.add(np.unravel_index(depths.argmax(), depths.shape), [s.start for s in bounds])
        return self.point_of(index * self._every + window.box.start)
