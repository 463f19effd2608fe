"""Checks that a place in nm means the same tissue in two runs."""

from __future__ import annotations

import numpy as np

from neuroloom.core.boxes import Box, triple
from neuroloom.core.errors import InputError
from neuroloom.core.frames import as_xyz
from neuroloom.store.run import IMAGE, Run

_PATCH = (1, 96, 96)
_PATCHES = 32
_MOST_DIFFERING = 0.1
_SAME = 0.8
"""The least correlation of two patches. It allows for another brightness, or a pixel's shift."""


def shared_box(old: Run, new: Run) -> Box:
    """Returns the voxels that both runs have. Raises unless their images agree there."""
    if not np.allclose(old.frame.voxel_nm, new.frame.voxel_nm, rtol=1e-9):
        raise InputError(
            f"{old.root} has voxels of {as_xyz(old.frame.voxel_nm)} nm, and {new.root} of "
            f"{as_xyz(new.frame.voxel_nm)} nm. Edits carry over only between runs of the same "
            "images. Nothing was changed."
        )
    box = old.frame.box.clipped(new.frame.box)
    if not box.voxels:
        raise InputError(
            f"{old.root} ({old.frame.box}) and {new.root} ({new.frame.box}) have no voxel in "
            "common. Nothing was changed."
        )
    centres = np.random.default_rng(0).integers(box.start, box.stop, (_PATCHES, 3))
    differing = [centre for centre in centres if not images_agree(old, new, box, centre)]
    if len(differing) > _MOST_DIFFERING * _PATCHES:
        z, y, x = differing[0]
        raise InputError(
            f"{old.root} and {new.root} have different images, or another alignment or offset: "
            f"they differ at {len(differing)} of {_PATCHES} places, such as the voxel {x},{y},{z}. "
            f"Nothing was changed. Segment {old.root / IMAGE} with --aligned, and replay on that."
        )
    return box


def images_agree(old: Run, new: Run, shared: Box, voxel: np.ndarray) -> bool:
    """Whether the runs show the same tissue around a voxel z, y, x, in its section."""
    box = Box.of_shape(_PATCH, triple(voxel - np.array(_PATCH) // 2)).clipped(shared)
    first, second = (run.volume(IMAGE).read(box).ravel().astype(float) for run in (old, new))
    if not np.ptp(first) or not np.ptp(second):
        return bool(np.ptp(first) == np.ptp(second))
    return bool(np.corrcoef(first, second)[0, 1] >= _SAME)
