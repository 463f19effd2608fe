"""Pre- and postsynaptic sites, and their pairing, after Shapson-Coe et al. (2024)."""

from __future__ import annotations

from typing import Any

import cc3d
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from neuroloom.core.arrays import IndexArray
from neuroloom.core.frames import inside
from neuroloom.synapse_detector.components import connect, members
from neuroloom.synapse_detector.patches import best_mean
from neuroloom.synapse_detector.window import POST, PRE, Window, voxels_in

_LEAST_NM3, _LEAST_PART, _LEAST_NEUROPIL = 6.3e4, 0.2, 0.2
_CORE_NM3 = 1.5e6

SITE_FLOOR = 85
"""A voxel with no higher probability, of 255, cannot beat the background."""

SITES = pa.schema(
    {
        "is_pre": pa.bool_(),
        **dict.fromkeys(["segment_id", "supervoxel_id"], pa.uint64()),
        **dict.fromkeys(["z_nm", "y_nm", "x_nm", "volume_nm3", "score"], pa.float64()),
    }
)


def find_sites(window: Window) -> list[tuple[NDArray[np.int32], bool]]:
    """The voxels of each site that starts in the task's own box, and whether it is presynaptic."""
    pre, post = window.probabilities[PRE], window.probabilities[POST]
    voxels = voxels_in(np.maximum(pre, post) > SITE_FLOOR)
    pre, post = (values[tuple(voxels.T)].astype(int) for values in (pre, post))
    beats_background = np.maximum(pre, post) > 255 - pre - post
    voxels, is_pre = voxels[beats_background], (pre > post)[beats_background]
    is_own = inside(window.local(window.own), voxels)
    return [
        (voxels[found], bool(is_pre[found[0]]))
        for found in members(connect(voxels, is_pre))
        if is_own[found[0]] and len(found) * window.sampling.frame.voxel_nm3 >= _LEAST_NM3
    ]


def site_rows(window: Window, sites: list[tuple[NDArray[np.int32], bool]]) -> list[dict[str, Any]]:
    parts = ((voxels[part], is_pre) for voxels, is_pre in sites for part in _split(window, voxels))
    return [row for row in (_describe(window, *part) for part in parts) if row]


def _split(window: Window, voxels: NDArray[np.int32]) -> list[IndexArray]:
    """Splits a site at segment borders and narrow necks. Small bits join the nearest large part."""
    local = tuple((voxels - voxels.min(axis=0)).T)
    labels = np.zeros(np.ptp(voxels, axis=0) + 1, np.int32)
    labels[local] = window.segments[tuple(voxels.T)]
    cross = ndimage.generate_binary_structure(2, 1)[None]
    low, high = (
        extreme(labels, footprint=cross, mode="constant")
        for extreme in (ndimage.minimum_filter, ndimage.maximum_filter)
    )
    cores = cc3d.connected_components(labels * (low == high))[local].astype(np.int64)
    is_large = np.bincount(cores) > _LEAST_PART * len(voxels)
    if is_large[1:].sum() < 2:
        return [np.arange(len(voxels))]
    kept, points = is_large[cores] & (cores > 0), voxels * window.sampling.frame.voxel_nm
    return members(cores[kept][KDTree(points[kept]).query(points)[1]])


def _describe(window: Window, voxels: NDArray[np.int32], is_pre: bool) -> dict[str, Any]:
    """Returns a site's row, which is empty if it lies outside the neuropil or in no segment."""
    at, size = tuple(voxels.T), window.sampling.frame.voxel_nm3
    segments, supervoxels = window.segments[at], window.supervoxels[at]
    in_neuropil = window.is_neuropil is None or window.is_neuropil[at].mean() >= _LEAST_NEUROPIL
    if not (in_neuropil and segments.any()):
        return {}
    segment = _commonest(segments[segments > 0])
    values = window.probabilities[PRE if is_pre else POST][at] / 255
    point = window.points_nm(voxels).mean(axis=0)
    return {
        "is_pre": is_pre,
        "segment_id": int(window.segment_ids[segment]),
        "supervoxel_id": _commonest(window.supervoxel_ids[supervoxels[segments == segment]]),
        **dict(zip(("z_nm", "y_nm", "x_nm"), point.tolist(), strict=True)),
        "volume_nm3": len(voxels) * size,
        "score": best_mean(values, np.full(len(values), size), _CORE_NM3),
    }


def _commonest(values: NDArray[np.integer]) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def pair_sites(
    points_nm: NDArray[np.float64],
    is_pre: NDArray[np.bool_],
    segments: NDArray[np.uint64],
    reach_nm: float,
) -> list[tuple[int, int]]:
    """Pairs each site with the nearest one of the opposite kind in another segment.

    Returns the rows (pre, post) of each pair. A site can be in several pairs.
    """
    pairs = set()
    for site, found in enumerate(KDTree(points_nm).query_ball_point(points_nm, reach_nm)):
        near = np.sort(found)
        near = near[(is_pre[near] != is_pre[site]) & (segments[near] != segments[site])]
        if len(near):
            other = int(near[np.linalg.norm(points_nm[near] - points_nm[site], axis=1).argmin()])
            pairs.add((site, other) if is_pre[site] else (other, site))
    return sorted(pairs)
