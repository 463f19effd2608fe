"""A box of a run's volume at any scale, and the segment at a point."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from neuroloom.core.boxes import BlockGrid, Box, Triple
from neuroloom.core.edits import Target, parse_point, shown
from neuroloom.core.errors import InputError, NotReadyError
from neuroloom.core.frames import Frame
from neuroloom.core.results import Cutout, SegmentAt
from neuroloom.locations.paths import Location
from neuroloom.outputs.layers import STAGE_OF_VOLUME, read_layer, require_volume, stored_segments
from neuroloom.outputs.live.reflection import live_tables_of, stored_edit_id
from neuroloom.outputs.live.tables import LiveTables
from neuroloom.store.run import IMAGE, SEGMENTATION, SUPERVOXELS, Run

LARGEST_CUTOUT_BYTES = 2**26
_MOST_VOXELS_TO_DOWNSAMPLE = 2**28
_PART = (32, 128, 128)


def parse_voxels(values: str | Sequence[int], name: str) -> Triple:
    """Parses three whole numbers that the user gave as x, y, z, and returns them as z, y, x."""
    try:
        if isinstance(values, str):
            values = [int(part) for part in re.split(r"[x,\s]+", values.strip())]
        x, y, z = map(operator.index, values)
    except (TypeError, ValueError):
        raise InputError(
            f"The {name} cannot be {values!r:.80}. Give three whole numbers, as x, y, z."
        ) from None
    return z, y, x


def read_cutout(
    run: Location,
    layer: str,
    offset: str | Sequence[int],
    size: str | Sequence[int],
    scale: int,
    after_edit: int | None,
) -> Cutout:
    opened = Run.open(run)
    if layer not in STAGE_OF_VOLUME:
        raise InputError(f"There is no layer '{layer}'. Use one of: {', '.join(STAGE_OF_VOLUME)}.")
    require_volume(opened, layer, after_edit)
    frames = opened.frame.pyramid()
    if not 0 <= scale < len(frames):
        raise InputError(f"The scale cannot be {scale}. Give 0 to {len(frames) - 1}.")
    frame = frames[scale]
    box = Box.of_shape(parse_voxels(size, "size"), parse_voxels(offset, "offset"))
    if not box.voxels or box.clipped(frame.box) != box:
        raise InputError(
            f"The box {box} is empty or leaves the volume, which is {frame.box} at scale {scale}."
        )
    with opened.reading():
        dtype = opened.volume(SUPERVOXELS if layer == SEGMENTATION else layer).dtype
        if box.voxels * dtype.itemsize > LARGEST_CUTOUT_BYTES:
            raise InputError(
                f"A cutout is at most {LARGEST_CUTOUT_BYTES // 2**20} MiB, which is "
                f"{LARGEST_CUTOUT_BYTES // dtype.itemsize:,} voxels of {layer}. Ask for a smaller "
                "box, or a coarser scale."
            )
        live = live_tables_of(opened, after_edit)
        values = _read(opened, live, layer, frames[: scale + 1], box)
        return Cutout(values, box.start[::-1], frame.voxel_nm[::-1], _edit_id(opened, live))


def _read(
    run: Run, live: LiveTables | None, layer: str, frames: Sequence[Frame], box: Box
) -> NDArray[Any]:
    """Reads at the last of the scales. Only the image and the segmentation store coarse ones."""
    if (scale := len(frames) - 1) == 0:
        return read_layer(run, live, layer, box)
    if layer == IMAGE or (layer == SEGMENTATION and live is None):
        return run.volume(layer, scale).read(box)
    if live and layer == SEGMENTATION and (stored := stored_segments(live, box, scale)) is not None:
        return stored
    if box.finer(frames[0].factor_to(frames[-1])).voxels > _MOST_VOXELS_TO_DOWNSAMPLE:
        too_large = (
            f"{layer} is not stored at scale {scale} in this state, and is made from at most "
            f"{_MOST_VOXELS_TO_DOWNSAMPLE:,} voxels of scale 0. Ask for a smaller box"
        )
        if layer == SEGMENTATION:
            raise NotReadyError(f"{too_large}, or for the latest state once it is applied.")
        raise InputError(f"{too_large}.")
    return _downsampled(partial(read_layer, run, live, layer), frames, box)


def _downsampled(
    read: Callable[[Box], NDArray[Any]], frames: Sequence[Frame], box: Box
) -> NDArray[Any]:
    """Takes the mode from scale to scale, which gives what applying the edits will store."""
    import tensorstore as ts

    if len(frames) == 1:
        return read(box)
    factor, values = frames[-2].factor_to(frames[-1]), None
    for part in BlockGrid(box, _PART):
        covered = part.finer(factor).clipped(frames[-2].box)
        fine = ts.array(_downsampled(read, frames[:-1], covered)).translate_to[covered.start]
        coarse = ts.downsample(fine, list(factor), "mode").read().result()
        if values is None:
            values = np.empty(box.shape, coarse.dtype)
        values[part.slices(box)] = coarse
    assert values is not None
    return values


def find_segment(run: Location, point: Target, units: str, after_edit: int | None) -> SegmentAt:
    opened, given = Run.open(run), parse_point(point)
    if units not in ("nm", "voxels"):
        raise InputError(f"The units cannot be '{units}'. Use nm or voxels.")
    require_volume(opened, SEGMENTATION, after_edit)
    unit = opened.frame.voxel_nm if units == "nm" else (1, 1, 1)
    z, y, x = (int(value) for value in np.floor(np.divide(given[::-1], unit)))
    box = Box.of_shape((1, 1, 1), (z, y, x))
    if box.clipped(opened.frame.box) != box:
        raise InputError(
            f"The point {shown(given)} {units} lies outside the volume, whose voxels are "
            f"{opened.frame.box}. Check the units."
        )
    with opened.reading():
        live = live_tables_of(opened, after_edit)
        segment = read_layer(opened, live, SEGMENTATION, box).item()
        supervoxel = read_layer(opened, live, SUPERVOXELS, box).item()
        return SegmentAt(segment, supervoxel, _edit_id(opened, live))


def _edit_id(run: Run, live: LiveTables | None) -> int:
    return live.state.edit_id if live else stored_edit_id(run)
