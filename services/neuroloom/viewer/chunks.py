"""Reads the names of unsharded precomputed chunks."""

from __future__ import annotations

import re
from collections.abc import Sequence

from neuroloom.core.boxes import Box, Triple, triple

_NAME = re.compile("_".join([r"(-?\d{1,18})-(-?\d{1,18})"] * 3), re.ASCII)


def box_named(name: str, shapes: Sequence[Triple], volume: Box) -> Box | None:
    """Returns a chunk's box, or None if it is no chunk of the volume with one of the shapes."""
    if not (found := _NAME.fullmatch(name)):
        return None
    ends = list(map(int, found.groups()))
    box = Box(triple(ends[-2::-2]), triple(ends[::-2]))
    fits = any(box == Box.of_shape(shape, box.start).clipped(volume) for shape in shapes)
    return box if fits and box.voxels else None
