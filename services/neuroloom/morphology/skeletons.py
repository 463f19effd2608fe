"""Skeletons of a block's segments by TEASAR, and joining them across blocks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from neuroloom.core.frames import Frame
from neuroloom.core.skeletons import Skeleton
from neuroloom.storage.shapes import Graph


def skeletonize_block(
    labels: NDArray[np.integer], ids: Sequence[int], frame: Frame, margin_nm: float
) -> dict[int, Graph]:
    """Where a segment crosses a face, it ends at a voxel that the next block chooses too."""
    import kimimaro  # slow to import

    skeletons = kimimaro.skeletonize(
        np.asfortranarray(np.where(np.isin(labels, ids), labels, 0).T),
        teasar_params={**kimimaro.intake.DEFAULT_TEASAR_PARAMS, "scale": 1.5, "const": margin_nm},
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


def join_skeletons(pieces: Sequence[Graph]) -> Skeleton:
    """Fuses the nodes that pieces share and breaks loops. No link is invented.

    Each tree is rooted at its thickest node, and the tree with the thickest of all comes first.
    """
    starts = np.cumsum([0] + [len(points) for points, _, _ in pieces[:-1]])
    points, node = np.unique(np.concatenate([p[0] for p in pieces]), axis=0, return_inverse=True)
    node = node.ravel()
    # A block cannot see a surface beyond its faces, so the smaller radius is the true one.
    radii = np.full(len(points), np.inf, np.float32)
    np.minimum.at(radii, node, np.concatenate([piece[1] for piece in pieces]))
    edges = np.concatenate([p[2] + start for p, start in zip(pieces, starts, strict=True)])
    a, b = np.unique(np.sort(node[edges], axis=1), axis=0).T
    # The spanning tree keeps thick edges, so a loop opens where it is thinnest.
    graph = sparse.csr_array((1 / (radii[a] + radii[b]), (a, b)), shape=(len(points),) * 2)
    order, parents = _thickest_first(csgraph.minimum_spanning_tree(graph), radii)
    return _smoothed(Skeleton(points[order], radii[order], parents))


def _thickest_first(
    forest: sparse.csr_array, radii: NDArray[np.float32]
) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """The nodes with parents before children, and each one's parent in that order."""
    count = len(radii)
    _, tree = csgraph.connected_components(forest, directed=False)
    by_radius = np.argsort(-radii, kind="stable")
    roots = by_radius[np.sort(np.unique(tree[by_radius], return_index=True)[1])]
    order, place, parent = [], np.empty(count, np.int64), np.full(count, -1)
    for root in roots:
        nodes, reached_from = csgraph.depth_first_order(forest, root, directed=False)
        parent[nodes[1:]] = reached_from[nodes[1:]]
        order.append(nodes)
    ordered = np.concatenate(order)
    place[ordered] = np.arange(count)
    return ordered, np.where(parent[ordered] >= 0, place[parent[ordered]], -1)


def _smoothed(skeleton: Skeleton) -> Skeleton:
    """Evens out the voxel staircase, which adds up to a fifth to the cable. Ends and forks stay."""
    parent, child = skeleton.edges.T
    on_path = np.bincount(skeleton.edges.ravel(), minlength=len(skeleton.parents)) == 2
    points = skeleton.points_nm.astype(np.float64)
    for _ in range(3):
        neighbours = np.zeros_like(points)
        np.add.at(neighbours, parent, points[child])
        neighbours[child] += points[parent]
        points[on_path] = points[on_path] / 2 + neighbours[on_path] / 4
    return Skeleton(points.astype(np.float32), skeleton.radii_nm, skeleton.parents)
