"""From site probabilities and segments to directed synapses.

As in Shapson-Coe et al. (2024), sites are connected components, split along segments. Each
postsynaptic site is paired with the presynaptic sites that it faces. One bouton may have several
targets, but of the boutons at one place on a target only the one that it faces most counts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import cc3d
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, KDTree, QhullError

from neuroloom.core.frames import Lengths
from neuroloom.synapse_detector.config import SynapsesConfig


@dataclass(frozen=True)
class Synapse:
    pre_id: int
    post_id: int
    point_nm: NDArray[np.float64]
    """z, y, x, from the centre of the arrays' first voxel."""
    score: float
    area_nm2: float


@dataclass(frozen=True)
class _SiteVoxels:
    """One row for each voxel of every site of one side."""

    points_nm: NDArray[np.float64]
    sites: NDArray[np.int64]
    segments: NDArray[np.uint64]
    probabilities: NDArray[np.float64]

    @classmethod
    def find(
        cls,
        chosen: NDArray[np.bool_],
        values: NDArray[np.uint8],
        labels: NDArray[np.uint64],
        voxel_nm: Lengths,
    ) -> _SiteVoxels:
        chosen = chosen & (labels != 0)
        components = cc3d.connected_components(labels * chosen, connectivity=26)
        where = np.nonzero(chosen)
        points = np.column_stack(where).astype(np.float64) * voxel_nm
        return cls(points, components[where].astype(np.int64), labels[where], values[where] / 255)

    def by_site(self) -> list[NDArray[np.intp]]:
        order = np.argsort(self.sites, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.sites[order])) + 1)


def find_synapses(
    probabilities: NDArray[np.uint8],
    labels: NDArray[np.uint64],
    voxel_nm: Lengths,
    config: SynapsesConfig,
) -> list[Synapse]:
    """`probabilities` are (pre and post, z, y, x), 0–255."""
    pre, post = (
        _SiteVoxels.find(
            (own >= 255 * config.site_threshold) & (own > other), own, labels, voxel_nm
        )
        for own, other in (probabilities, probabilities[::-1])
    )
    if not len(pre.sites) or not len(post.sites):
        return []
    # Thick sections must not put facing voxels out of each other's reach.
    gap_nm = max(config.max_gap_nm, 1.01 * max(voxel_nm))
    min_voxels = max(config.min_volume_nm3 / np.prod(voxel_nm), 1)
    all_pre = KDTree(pre.points_nm)
    synapses = []
    for site in post.by_site():
        if len(site) < min_voxels:
            continue
        facing, nearest = _within(all_pre, post.points_nm[site], gap_nm)
        foreign = pre.segments[nearest] != post.segments[site[0]]
        partners, counts = np.unique(pre.sites[nearest[foreign]], return_counts=True)
        accepted: list[Synapse] = []
        for partner in partners[np.argsort(-counts, kind="stable")]:
            to_partner = pre.sites[nearest] == partner
            receiving = site[facing[to_partner]]
            sending = np.flatnonzero(pre.sites == partner)
            target = KDTree(post.points_nm[receiving])
            sending = sending[_within(target, pre.points_nm[sending], gap_nm)[0]]
            score = math.sqrt(
                pre.probabilities[sending].mean() * post.probabilities[receiving].mean()
            )
            if min(len(sending), len(receiving)) < min_voxels or score < config.min_score:
                continue
            cleft = (post.points_nm[receiving] + pre.points_nm[nearest[to_partner]]) / 2
            point = _middle(cleft)
            if all(math.dist(point, s.point_nm) >= config.duplicate_distance_nm for s in accepted):
                ids = int(pre.segments[sending[0]]), int(post.segments[site[0]])
                accepted.append(Synapse(*ids, point, score, _area(cleft, voxel_nm)))
        synapses += accepted
    return synapses


def _within(
    tree: KDTree, points: NDArray[np.float64], reach: float
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The points that have one of the tree's within reach, and for each the nearest of those."""
    distances, nearest = tree.query(points, distance_upper_bound=reach)
    found = np.flatnonzero(np.isfinite(distances))
    return found, nearest[found]


def _middle(cleft: NDArray[np.float64]) -> NDArray[np.float64]:
    """The point nearest the centroid, which itself lies off a curved cleft."""
    return cleft[np.linalg.norm(cleft - cleft.mean(axis=0), axis=1).argmin()]


def _area(cleft: NDArray[np.float64], voxel_nm: Lengths) -> float:
    """The area of the cleft's outline in its own plane, with each section at its full thickness."""
    half = np.array([voxel_nm[0] / 2, 0, 0])
    points = np.concatenate([cleft - half, cleft + half]) - cleft.mean(axis=0)
    plane = np.linalg.eigh(points.T @ points)[1][:, 1:]
    try:
        return float(ConvexHull(points @ plane).volume)
    except QhullError:  # a single line of voxels
        return float(np.ptp(points @ plane[:, 1]) * min(voxel_nm))
