"""Skeletons of a block's segments by TEASAR."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from neuroloom.core.frames import Frame
from neuroloom.morphology.joining import COVERED_RADII
from neuroloom.storage.shapes import Graph


def skeletonize_block(
    labels: NDArray[np.integer], ids: Sequence[int], frame: Frame, margin_nm: float
) -> dict[int, Graph]:
    """Where a segment crosses a face, it ends at a voxel that the next block chooses too."""
    import kimimaro  # slow to import

    skeletons = kimimaro.skeletonize(
        np.asfortranarray(np.where(np.isin(labels, ids), labels, 0).T),
        teasar_params={
            **kimimaro.intake.DEFAULT_TEASAR_PARAMS,
            "scale": COVERED_RADII,
            "const": margin_nm,
        },
        anisotropy=frame.voxel_nm[::-1],
        dust_threshold=1,
        fix_borders=True,
        fix_branching=False,
        progress=False,
    )
    # A block that one segment fills has no surface to measure from.
    largest_nm = np.linalg.norm(np.multiply(labels.shape, frame.voxel_nm))
    graphs = {}
    for label, skeleton in skeletons.items():
        voxels = np.rint(skeleton.vertices[:, ::-1] / frame.voxel_nm) + frame.box.start
        points = frame.centres_nm(voxels)[:, ::-1].astype(np.float32)
        # kimimaro measures to the centre of the first voxel outside, not to the surface.
        radii = np.minimum(skeleton.radii, largest_nm) - min(frame.voxel_nm) / 2
        graphs[int(label)] = (points, radii.astype(np.float32), skeleton.edges)
    return graphs
