"""Serves the input as the image's finest scale, in a run that has no copy of it."""

from __future__ import annotations

import json
from typing import Any

from neuroloom.store.run import IMAGE, Run
from neuroloom.viewer.chunks import box_named

_CHUNK = (16, 128, 128)


def info(run: Run) -> dict[str, Any]:
    """Returns the image's stored `info`, with an unsharded `s0` before its scales."""
    stored = json.loads(run.files.read(f"{IMAGE}/info"))
    finest = {
        "key": "s0",
        "size": run.manifest.size,
        "voxel_offset": run.manifest.voxel_offset,
        "resolution": run.manifest.voxel_size_nm,
        "chunk_sizes": [_CHUNK[::-1]],
        "encoding": "raw",
    }
    return {**stored, "scales": [finest, *stored["scales"]]}


def chunk(run: Run, name: str) -> bytes | None:
    box = box_named(name, [_CHUNK], run.frame.box)
    return None if box is None else run.volume(IMAGE).read(box).tobytes()
