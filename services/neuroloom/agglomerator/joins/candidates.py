"""Lists the places where a fragment may continue into a larger region, and measures each.

The measures come from the region graph: the shape and direction of both regions near the place,
and the affinities that the image gave between them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from neuroloom.agglomerator.graph.region_graph import E, Edges, N, Nodes, mean_affinity, rows_in
from neuroloom.agglomerator.merge.contraction import contract_edges, contract_nodes
from neuroloom.agglomerator.merge.scores import Score
from neuroloom.core.arrays import Float32Array, FloatArray, IndexArray, Mask, distinct
from neuroloom.neurons.trees import unit

GAP_NM, NEAR_NM, FAR_NM = 400, 250, 700
LARGEST_FRAGMENT_NM3 = 5e8
_LEAST_PEAK, _PAIRS_OF_TWO_REGIONS = 0.1, 12


@dataclass(frozen=True)
class Candidates:
    """Pairs of supervoxels, of which the first lies in the fragment. They are sorted by regions."""

    pairs: IndexArray
    """Rows of the nodes."""
    regions: IndexArray
    """The two regions of each pair."""
    features: Float32Array
    of_regions: Float32Array
    """For every region, what tells whether it has a parent here at all."""
    points_nm: FloatArray


class _Surroundings:
    """For each supervoxel, the shape of its own region within some distance."""

    def __init__(self, nodes: FloatArray, regions: IndexArray, reach_nm: float) -> None:
        centres, volumes, count = nodes[:, N.Z : N.ZZ], nodes[:, N.VOLUME], len(nodes)
        # The fourth axis keeps the regions apart.
        tree = KDTree(np.column_stack([centres, 2.0 * reach_nm * regions]))
        pairs = tree.query_pairs(reach_nm, output_type="ndarray").astype(np.int32)
        own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
        near = sparse.coo_array((np.ones(len(own), np.float32), (own, other)), (count, count))
        self.volumes = near @ volumes + volumes
        weights = np.sqrt(volumes)[:, None]
        middles = (near @ (weights * centres) + weights * centres) / (near @ weights + weights)
        self.outward = (centres - middles) / reach_nm
        """Long at a tip, where it points away from the region."""
        way, self.beyond_nm = unit(self.outward).astype(np.float32), np.zeros(count, np.float32)
        """How much further the region goes on in that direction."""
        own, other = own.astype(np.intp), other.astype(np.intp)
        ahead = sum(
            (along.take(other) - along.take(own)) * step.take(own)
            for along, step in zip(centres.T.copy(), way.T.copy(), strict=True)
        )
        np.maximum.at(self.beyond_nm, own, np.asarray(ahead, np.float32))

    def columns(self, rows: IndexArray, towards: FloatArray) -> list[NDArray[np.floating]]:
        outward = self.outward[rows]
        return [
            _log(self.volumes[rows] / 1e5),
            np.linalg.norm(outward, axis=1),
            np.sum(outward * towards, axis=1),
            _log(self.beyond_nm[rows] / 30),
        ]


def find_candidates(
    nodes: Nodes,
    edges: Edges,
    regions: IndexArray,
    score: Score,
    faces_nm: FloatArray,
    is_wanted: Mask | None = None,
) -> Candidates:
    """`regions` numbers each node's region from 0, and `faces_nm` has the volume's two corners.

    `nodes` are sorted, and hold both ends of every edge. `is_wanted` picks among the regions.
    """
    values, count = nodes.values, int(regions.max(initial=-1)) + 1
    ends, wholes = np.searchsorted(nodes.ids, edges.ends), contract_nodes(values, regions, count)
    volumes = wholes[:, N.VOLUME]
    is_fragment = volumes <= LARGEST_FRAGMENT_NM3
    if is_wanted is not None:
        is_fragment &= is_wanted
    near, far = (_Surroundings(values, regions, reach) for reach in (NEAR_NM, FAR_NM))
    centres = values[:, N.Z : N.ZZ]
    radii = np.sqrt(values[:, N.VOLUME] / (values[:, N.HIGH_Z] - values[:, N.LOW_Z]) / np.pi)
    is_tip = (near.beyond_nm < 20) | (far.beyond_nm < 60)
    touching = ends[edges.values[:, E.PEAK] >= _LEAST_PEAK]
    tips = np.flatnonzero(is_tip & is_fragment[regions])
    close = KDTree(centres[tips]).sparse_distance_matrix(
        KDTree(centres), GAP_NM, output_type="ndarray"
    )
    pairs = np.concatenate(
        [touching, touching[:, ::-1], np.column_stack([tips[close["i"]], close["j"]])]
    )
    own, other = regions[pairs].T
    pairs = distinct(pairs[is_fragment[own] & (volumes[own] < volumes[other])] @ [len(values), 1])
    pairs = np.column_stack(np.divmod(pairs, len(values)))
    contact = _looked_up(ends, edges.values, pairs, len(values))
    distances = np.linalg.norm(np.diff(centres[pairs], axis=1)[:, 0], axis=1)
    kept = _nearest(regions[pairs] @ [count, 1], distances - GAP_NM * contact[:, E.PEAK])
    pairs, contact, distances = pairs[kept], contact[kept], distances[kept]
    a, b = pairs.T
    towards = unit(centres[b] - centres[a])
    points = np.where(contact[:, [E.CONTACTS]] > 0, contact[:, E.Z :], centres[pairs].mean(axis=1))

    whole_ends, whole_edges, _ = contract_edges(regions[ends], edges.values, count)
    scores = score(wholes, whole_ends, whole_edges)
    between = _looked_up(whole_ends, np.column_stack([whole_edges, scores]), regions[pairs], count)
    best = np.zeros(count)
    np.maximum.at(best, whole_ends.ravel(), np.repeat(scores, 2))
    to_face = np.minimum(
        wholes[:, N.LOW_Z : N.HIGH_Z] - faces_nm[0], faces_nm[1] - wholes[:, N.HIGH_Z :]
    ).min(axis=1)
    spread = np.sqrt(wholes[:, N.ZZ : N.ZY].sum(axis=1))
    of_regions = np.column_stack(
        [_log(volumes / 1e6), _log(spread / 50), to_face < 1, _log(to_face.clip(0, 600) / 30)]
    )
    loose = _loose_sides(values, ends, edges.values, regions)
    is_up = centres[b, 0] > centres[a, 0]
    columns = [
        *of_regions[regions[a]].T,
        _log(np.minimum(volumes[regions[b]], 2e9) / 1e6),
        _log(np.minimum(volumes[regions[b]] / spread[regions[b]], 3e6) / 1e4),
        np.sum(unit(centres[a] - wholes[regions[a], N.Z : N.ZZ]) * towards, axis=1),
        np.linalg.norm(centres[a] - wholes[regions[a], N.Z : N.ZZ], axis=1) / spread[regions[a]],
        _log(distances / 30),
        _log((distances - radii[a] - radii[b]) / 30),
        np.abs(towards[:, 0]),
        _log(np.minimum(points - faces_nm[0], faces_nm[1] - points).min(axis=1).clip(0, 600) / 30),
        *_contact_columns(contact),
        *_contact_columns(between),
        np.log(between[:, -1] + 1e-3),
        np.log(best[regions[a]] + 1e-3),
    ]
    for rows, way, upwards in ((a, towards, is_up), (b, -towards, ~is_up)):
        columns += [_log(radii[rows] / 10), loose[rows].max(axis=1), loose[rows, 1 * upwards]]
        columns += [*near.columns(rows, way), *far.columns(rows, way)]
    columns += [np.sum(around.outward[a] * around.outward[b], axis=1) for around in (near, far)]
    features = np.column_stack(columns).astype(np.float32)
    return Candidates(pairs, regions[pairs], features, of_regions.astype(np.float32), points)


def _nearest(groups: IndexArray, distances: FloatArray) -> IndexArray:
    """Returns the rows of the nearest few pairs of each group, sorted by group."""
    order = np.lexsort((distances, groups))
    ranks = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return order[ranks < _PAIRS_OF_TWO_REGIONS]


def _looked_up(
    ends: IndexArray, values: NDArray[np.floating], pairs: IndexArray, count: int
) -> NDArray[np.floating]:
    """Returns each pair's row of the edges' values, or zeros if it has no edge."""
    keys, wanted = ((np.sort(own, axis=1) @ [count, 1]).astype(np.uint64) for own in (ends, pairs))
    order = np.argsort(keys)
    padded = np.vstack([values[order], np.zeros((1, values.shape[1]), values.dtype)])
    return padded[rows_in(keys[order], wanted)]


def _contact_columns(values: NDArray[np.floating]) -> list[NDArray[np.floating]]:
    return [
        _log(values[:, E.ACROSS_AREA] / 1e3),
        _log(values[:, E.ALONG_AREA] / 1e3),
        _log((values[:, E.ACROSS_AFFINITY] + values[:, E.ALONG_AFFINITY]) / 1e2),
        np.sqrt(mean_affinity(values.astype(np.float32))),
        np.sqrt(values[:, E.ACROSS_PEAK]),
        np.sqrt(values[:, E.ALONG_PEAK]),
    ]


def _loose_sides(
    nodes: FloatArray, ends: IndexArray, edges: Float32Array, regions: IndexArray
) -> FloatArray:
    """The shares of each supervoxel's lower and upper side that its own region leaves open."""
    is_inner = regions[ends[:, 0]] == regions[ends[:, 1]]
    ends, flow = ends[is_inner], edges[is_inner, E.ACROSS_AFFINITY]
    lower, upper = np.take_along_axis(ends, np.argsort(nodes[ends, N.Z], axis=1), 1).T
    areas = nodes[:, N.VOLUME] / (nodes[:, N.HIGH_Z] - nodes[:, N.LOW_Z])
    held = np.column_stack([np.bincount(rows, flow, len(nodes)) for rows in (upper, lower)])
    return 1 - np.minimum(held / areas[:, None], 1)


def _log(values: NDArray[np.floating]) -> NDArray[np.floating]:
    return np.log1p(np.maximum(values, 0))
