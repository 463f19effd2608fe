"""Finds contacts and vesicle clouds block by block and joins them, after Park et al. (2022)."""

from __future__ import annotations

import cv2
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from neuroloom.core.boxes import Triple, triple
from neuroloom.core.frames import inside
from neuroloom.synapse_detector.components import Pieces, members
from neuroloom.synapse_detector.faces import Faces
from neuroloom.synapse_detector.patches import Patches
from neuroloom.synapse_detector.window import CLOUD, Window, voxels_in

BINS = 40
"""The bins in the histogram of a contact's probabilities. Histograms can be summed over blocks."""

_SURE = 0.9


def contact_pieces(
    window: Window, faces: Faces, probabilities: NDArray[np.float64], patches: Patches
) -> pa.Table:
    """Returns the block's pieces of contacts, each with its area, histogram and patches."""
    own, margin = window.local(window.own), (1, 1, 1)
    near = inside(window.around_own(margin), faces.voxels)
    faces, bins = faces[near], (probabilities[near] * BINS).astype(int).clip(0, BINS - 1)
    numbers = faces.numbers(window)
    pieces = Pieces(faces.voxels, faces.pairs, numbers, own, margin)
    areas = faces.areas_nm2 * inside(own, faces.voxels)
    histograms = np.bincount(pieces.of_item * BINS + bins, areas, len(pieces.firsts) * BINS)
    return pieces.table(
        np.searchsorted(numbers, patches.faces.numbers(window)),
        patches.ids,
        segment_id=window.segment_ids[faces.low[pieces.firsts]],
        size=pieces.sums(faces.areas_nm2),
        histogram=pa.FixedSizeListArray.from_arrays(histograms.astype(float), BINS),
    )


def cloud_pieces(window: Window, patches: Patches, reach_nm: float) -> pa.Table:
    """Returns the block's pieces of vesicle clouds.

    Each piece lies in one segment, and lists that segment's patches within `reach_nm`.
    """
    frame = window.sampling.frame
    margin = triple(np.add(frame.voxels_spanning(reach_nm), 1))
    near = window.around_own(margin)
    is_cloud = (window.probabilities[CLOUD][near.slices()] > 127) & (
        window.segments[near.slices()] != 0
    )
    voxels = voxels_in(is_cloud) + np.array(near.start, np.int32)
    segments = window.segments[near.slices()][is_cloud]
    pieces = Pieces(voxels, segments, window.numbers(voxels), window.local(window.own), margin)
    faces, touching, patch_ids = patches.faces, [], []
    middles_nm = faces.middles * frame.voxel_nm
    sides = np.r_[faces.low, faces.high]
    faces_of = {sides[rows[0]]: rows % len(middles_nm) for rows in members(sides)}
    # Only a cloud's voxels near a patch need a distance.
    is_near = np.zeros(window.segments.shape, np.uint8)
    is_near[tuple(faces.voxels.T)] = 1
    is_near = _dilated(is_near[near.slices()], margin)[is_cloud]
    rows = np.flatnonzero(is_near)
    middles_of = {segment: middles_nm.T.take(own, axis=1) for segment, own in faces_of.items()}
    for piece in (rows[part] for part in members(pieces.of_item[rows])):
        if (segment := segments[piece[0]]) not in faces_of:
            continue
        cloud_nm, middles = voxels.take(piece, axis=0) * frame.voxel_nm, middles_of[segment]
        is_close = np.ones(middles.shape[1], bool)
        for own, others in zip(cloud_nm.T, middles, strict=True):
            is_close &= np.maximum(own.min() - others, others - own.max()) <= reach_nm
        if len(beside := faces_of[segment][is_close]):
            cloud = KDTree(cloud_nm, 32, False, balanced_tree=False)
            distances = cloud.query(middles_nm[beside], distance_upper_bound=reach_nm)[0]
            found = np.unique(patches.ids[beside][np.isfinite(distances)]).tolist()
            touching += [piece[0]] * len(found)
            patch_ids += found
    return pieces.table(
        np.array(touching, np.intp),
        np.array(patch_ids, np.int64),
        segment_id=window.segment_ids[segments[pieces.firsts]],
        size=pieces.sums(np.full(len(voxels), frame.voxel_nm3)),
    )


def _dilated(mask: NDArray[np.uint8], margin: Triple) -> NDArray[np.uint8]:
    if not mask.size:
        return mask
    deep, high, wide = (2 * reach + 1 for reach in margin)
    in_plane = np.stack([cv2.dilate(plane, np.ones((high, wide), np.uint8)) for plane in mask])
    columns = cv2.dilate(in_plane.reshape(len(mask), -1), np.ones((deep, 1), np.uint8))
    return np.asarray(columns, np.uint8).reshape(mask.shape)


def join_pieces(pieces: pa.Table) -> pa.Table:
    """Joins the pieces that share a key into whole contacts or clouds.

    Returns a row for each patch of each contact or cloud. `whole_id` comes from the position of its
    first voxel.
    """
    count = len(pieces)
    keyed, keys = _flat(pieces["keys"])
    distinct, keys = np.unique(keys, return_inverse=True)
    size = count + len(distinct)
    links = sparse.coo_array((np.ones(len(keys), bool), (keyed, count + keys)), (size, size))
    wholes = connected_components(links, directed=False)[1][:count] if count else keyed
    firsts = np.full(wholes.max(initial=-1) + 1, np.iinfo(np.int64).max)
    np.minimum.at(firsts, wholes, pieces["first"].to_numpy())
    touching, patch_ids = _flat(pieces["patches"])
    (listed, patch_ids), at = np.unique([wholes[touching], patch_ids], axis=1, return_index=True)
    table = {
        "patch_id": patch_ids,
        "whole_id": firsts[listed] + 1,
        "segment_id": pieces["segment_id"].take(touching[at]),
        "size": np.bincount(wholes, pieces["size"].to_numpy()).astype(float)[listed],
    }
    if "histogram" in pieces.column_names:
        histograms = np.zeros((len(firsts), BINS))
        np.add.at(histograms, wholes, _flat(pieces["histogram"])[1].reshape(-1, BINS))
        low, middle, high = (_percentile(histograms[listed], q) for q in (0.85, 0.95, 0.99))
        table |= {"percentile": middle, "spread": high - low}
        table["sure_nm2"] = histograms[listed, round(_SURE * BINS) :].sum(axis=1)
    return pa.table(table)


def _flat(lists: pa.ChunkedArray) -> tuple[NDArray[np.int64], NDArray[np.generic]]:
    """Flattens a column of lists. Returns each value's row, and the values."""
    lists = lists.combine_chunks()
    return pc.list_parent_indices(lists).to_numpy(), pc.list_flatten(lists).to_numpy()


def _percentile(histograms: NDArray[np.float64], share: float) -> NDArray[np.float64]:
    """Returns a quantile of each histogram over 0 to 1, interpolating linearly within a bin."""
    below = np.cumsum(histograms, axis=1) - histograms
    wanted = share * histograms.sum(axis=1, keepdims=True)
    return ((wanted - below) / np.maximum(histograms, 1e-9)).clip(0, 1).mean(axis=1)
