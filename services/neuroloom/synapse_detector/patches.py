"""Finds patches, the parts of contacts that may be synaptic, and measures each one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from neuroloom.core.frames import inside
from neuroloom.synapse_detector.components import connect, members
from neuroloom.synapse_detector.faces import Faces
from neuroloom.synapse_detector.window import CONTACT, POST, PRE, Window

FLOOR = 0.2
"""A face with a lower probability is not synaptic at any threshold."""

# A patch's score is the mean over its best faces up to this area, so a smaller patch scores less.
_CORE_NM2 = 2e4
_SITE_DEPTH_NM = 36

PATCHES = pa.schema(
    {
        "patch_id": pa.int64(),
        **dict.fromkeys(
            ["pre_id", "post_id", "pre_supervoxel_id", "post_supervoxel_id"], pa.uint64()
        ),
        **dict.fromkeys(["z_nm", "y_nm", "x_nm", "area_nm2"], pa.float64()),
        **dict.fromkeys(["score", "direction_score", "strength", "contact_strength"], pa.float64()),
    }
)


def contact_probabilities(window: Window, faces: Faces) -> NDArray[np.float64]:
    values, (_, height, width) = window.probabilities[CONTACT].ravel(), window.segments.shape
    steps = np.array([height * width, width, 1])
    z, y, x = faces.voxels.T
    first = z * steps[0] + y * steps[1] + x
    return (values[first] + values[first + steps[faces.axes]].astype(float)) / 510


class Patches:
    """The patches with a face in the task's own box."""

    def __init__(self, window: Window, faces: Faces, probabilities: NDArray[np.float64]) -> None:
        hot = faces[rows := np.flatnonzero(probabilities >= FLOOR)]
        roots, is_own = connect(hot.voxels, hot.pairs), inside(window.local(window.own), hot.voxels)
        near, ids = np.isin(roots, roots[is_own]), hot.numbers(window)[roots]
        self._window, self._near, self._contact = window, hot[near], probabilities[rows[near]]
        self._ids, self._is_own = ids[near], is_own[near]
        self.voxels = self._near.voxels
        self.faces, self.ids = hot[is_own], ids[is_own]
        """The faces in that box, and the patch of each."""

    def rows(self) -> list[dict[str, Any]]:
        """Returns a row of `PATCHES` for each patch whose middle lies in the task's own box."""
        window, faces, rows = self._window, self._near, []
        low, high = (_sites_beside(window, faces, side) for side in (True, False))
        ways = np.sqrt([low[PRE] * high[POST], high[PRE] * low[POST]])
        points = window.points_nm(faces.middles)
        sides = {side: faces.beside(side) for side in (True, False)}
        for own in members(self._ids):
            measures = (points[own], faces.areas_nm2[own], self._contact[own], ways[:, own])
            row, middle, low_sends = _describe(*measures)
            if not self._is_own[own[middle]]:
                continue
            for name, side in (("pre", low_sends), ("post", not low_sends)):
                voxel = tuple(sides[side][own[middle]])
                row[f"{name}_id"] = int(window.segment_ids[window.segments[voxel]])
                row[f"{name}_supervoxel_id"] = int(window.supervoxel_ids[window.supervoxels[voxel]])
            rows.append(row | {"patch_id": int(self._ids[own[0]])})
        return rows


def best_mean(values: NDArray[np.float64], sizes: NDArray[np.float64], core: float) -> float:
    """Averages the highest values until their sizes add up to `core`. A shortfall counts as 0."""
    order = np.argsort(-values, kind="stable")
    taken = np.diff(np.cumsum(sizes[order]).clip(None, core), prepend=0)
    return min(float(values[order] @ taken / core), 1.0)


def _describe(
    points: NDArray[np.float64],
    areas: NDArray[np.float64],
    contact: NDArray[np.float64],
    ways: NDArray[np.float64],
) -> tuple[dict[str, Any], int, bool]:
    """Returns a patch's measures, its middle face, and whether segment `low` is presynaptic."""
    votes = [float(way**4 @ (contact * areas)) + 1e-9 for way in ways]
    low_sends = votes[0] >= votes[1]
    both = np.sqrt(contact * ways[0 if low_sends else 1])
    # The centroid of a curved cleft lies outside it, so the nearest face is used.
    centroid = np.average(points, axis=0, weights=(both**2 + 0.01 * contact) * areas + 1e-9)
    middle = int(np.linalg.norm(points - centroid, axis=1).argmin())
    row = {
        **dict(zip(("z_nm", "y_nm", "x_nm"), points[middle].tolist(), strict=True)),
        "area_nm2": float(areas[contact >= contact.max() / 2].sum()),
        "score": best_mean(both, areas, _CORE_NM2),
        "direction_score": max(votes) / sum(votes),
        "strength": float(both**2 @ areas),
        "contact_strength": float(contact @ areas),
    }
    return row, middle, low_sends


def _sites_beside(window: Window, faces: Faces, of_low: bool) -> NDArray[np.float64]:
    """The highest pre- and postsynaptic probability just behind each face, on one side."""
    deepest = (_SITE_DEPTH_NM // np.array(window.sampling.frame.voxel_nm)).astype(int).clip(1) - 1
    segments, found = faces.low if of_low else faces.high, np.zeros((2, len(faces.axes)))
    for depth in range(deepest.max() + 1):
        voxels = faces.beside(of_low, deepest[faces.axes].clip(0, depth))
        z, y, x = voxels.clip(0, np.subtract(window.segments.shape, 1)).T
        values = window.probabilities[:2, z, y, x] * (window.segments[z, y, x] == segments)
        found = np.maximum(found, values / 255)
    return found
