"""Divides a supervoxel along its voxels, at the narrowest place between two sets of points."""

from __future__ import annotations

from collections.abc import Sequence

import fastremap
import numpy as np
import scipy
from numpy.typing import NDArray

from neuroloom.core.arrays import IdArray, IndexArray
from neuroloom.core.boxes import Box, triple
from neuroloom.core.edits import Point
from neuroloom.core.errors import InapplicableEditError
from neuroloom.neurons.trees import graph_of, parts_of
from neuroloom.proofreading.min_cut import minimum_cut
from neuroloom.store.divisions import FIRST_NEW_NUMBER, KEPT, NEW, Division, encoded_mask
from neuroloom.store.edit_state import EditState
from neuroloom.store.edited_volumes import read_supervoxels
from neuroloom.store.supervoxels import from_blocks

_MOST_VOXELS = 2**27
_MOST_NODES = 8_000
_SEED_SHARES = (0.15, 0.3)
"""The voxels within such a share of the way to the other side's points stay with their own."""


def divide(
    state: EditState,
    supervoxel: int,
    sides: Sequence[Sequence[Point]],
    earlier: Sequence[Division],
) -> tuple[Division, Point]:
    """Returns the division, whose new part has the second side's points, and the cut's place.

    `earlier` are the other divisions of the same edit.
    """
    frame, around = state.run.frame, _box_around(state, supervoxel)
    labels = read_supervoxels(state.run, state, around)
    for division in earlier:
        division.paint(labels, around, (1, 1, 1))
    voxels = np.argwhere(labels == np.uint64(supervoxel))
    seeds = [frame.voxels_at(np.array(side)[:, ::-1]) - around.start for side in sides]
    is_new = is_on_second_side(voxels, frame.voxel_nm, *seeds)
    mask = np.zeros(around.shape, np.uint8)
    mask[*voxels.T] = np.where(is_new, NEW, KEPT)
    own = Box(triple(voxels.min(axis=0)), triple(voxels.max(axis=0) + 1))
    division = Division(
        supervoxel_id=supervoxel,
        new_id=_new_id(state, supervoxel, len(earlier)),
        new_voxels=int(is_new.sum()),
        start=own.shifted(around.start).start[::-1],
        size=own.shape[::-1],
        mask=encoded_mask(mask[own.slices()]),
        neighbours=_neighbours_of_new_part(labels, mask, frame.voxel_nm),
    )
    face = np.argwhere(scipy.ndimage.binary_dilation(mask == KEPT) & (mask == NEW))
    face = face if len(face) else voxels[is_new]
    middle = face[np.linalg.norm((face - face.mean(axis=0)) * frame.voxel_nm, axis=1).argmin()]
    z, y, x = frame.centres_nm(middle + around.start).tolist()
    return division, (x, y, z)


def is_on_second_side(
    voxels: IndexArray, voxel_nm: Sequence[float], first: IndexArray, second: IndexArray
) -> NDArray[np.bool_]:
    """Cuts a set of voxels by the smallest surface between two sets of seeds among them."""
    if set(map(tuple, first.tolist())) & set(map(tuple, second.tolist())):
        raise InapplicableEditError("Both sides have a point in one voxel. Move them apart.")
    step = np.ones(3, np.int64)
    while len(voxels) > _MOST_NODES * step.prod():
        step[np.argmin(step * voxel_nm)] *= 2
    numbers = np.full(voxels.max(axis=0) // step + 1, -1, np.int32)
    numbers[*(voxels // step).T] = 0
    nodes = np.argwhere(numbers == 0)
    numbers[*nodes.T] = np.arange(len(nodes))
    sides = [np.unique(numbers[*(seeds // step).T]) for seeds in (first, second)]
    if np.isin(sides[0], sides[1]).any():  # too near to each other for the coarser grid
        return _is_nearer_second(voxels * voxel_nm, first * voxel_nm, second * voxel_nm)
    is_second = _cut(numbers, nodes * step * voxel_nm, step * voxel_nm, sides)
    return np.asarray(is_second[numbers[*(voxels // step).T]])


def _cut(
    numbers: np.ndarray, points_nm: np.ndarray, size_nm: np.ndarray, sides: list[IndexArray]
) -> NDArray[np.bool_]:
    """Cuts the graph of a grid's occupied voxels, whose numbers the grid holds."""
    count, (ends, lengths) = len(points_nm), _faces(numbers, size_nm)
    graph = graph_of(count, ends, lengths)
    to_first, to_second = (
        scipy.sparse.csgraph.dijkstra(graph, directed=False, indices=side, min_only=True)
        for side in sides
    )
    is_second = to_second < to_first
    is_between = np.isfinite(to_first + to_second)
    is_apart = np.isinf(to_first) & np.isinf(to_second)
    is_second[is_apart] = _is_nearer_second(points_nm[is_apart], *(points_nm[s] for s in sides))
    if not is_between.any():
        return np.asarray(is_second)
    way = np.where(is_second, 1.0, 0.0)
    way[is_between] = to_first[is_between] / (to_first + to_second)[is_between]
    areas = size_nm.prod() / lengths
    for share in _SEED_SHARES:
        sources, sinks = np.flatnonzero(way <= share), np.flatnonzero(way >= 1 - share)
        is_cut = minimum_cut(count, ends, areas, sources, sinks)
        # Without a neck, the smallest surface lies against the seeds.
        if not np.isin(ends[is_cut], np.concatenate([sources, sinks])).any():
            parts = parts_of(count, ends[~is_cut])
            return ~np.isin(parts, parts[sources])
    return np.asarray(is_second)


def _faces(numbers: np.ndarray, size_nm: np.ndarray) -> tuple[IndexArray, NDArray[np.float64]]:
    """Returns the pairs of voxels that share a face, and the distances between their centres."""
    ends, lengths = [], []
    for axis, length in enumerate(size_nm):
        turned = np.moveaxis(numbers, axis, 0)
        is_face = (turned[:-1] >= 0) & (turned[1:] >= 0)
        ends.append(np.column_stack([turned[:-1][is_face], turned[1:][is_face]]))
        lengths.append(np.full(len(ends[-1]), length, float))
    return np.concatenate(ends), np.concatenate(lengths)


def _is_nearer_second(points: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    to_first, to_second = (scipy.spatial.KDTree(side).query(points)[0] for side in (first, second))
    return np.asarray(to_second < to_first)


def _neighbours_of_new_part(
    labels: IdArray, mask: NDArray[np.uint8], voxel_nm: Sequence[float]
) -> tuple[int, ...]:
    """Returns the supervoxels whose nearest voxels lie mostly at the new part."""
    from edt import edt

    to_kept, to_new = (edt(mask != part, anisotropy=voxel_nm) for part in (KEPT, NEW))
    is_other = (mask == 0) & (labels > 0)
    numbers, number_of = fastremap.renumber(labels[is_other], preserve_zero=False)
    gaps = np.minimum(to_kept, to_new)[is_other]
    least = np.full(len(number_of) + 1, np.inf)
    np.minimum.at(least, numbers, gaps)
    is_nearest = gaps <= least[numbers] + max(voxel_nm)
    votes = np.bincount(numbers, np.sign(to_kept - to_new)[is_other] * is_nearest)
    return tuple(
        sorted(int(label) for label, number in number_of.items() if votes[int(number)] > 0)
    )


def _box_around(state: EditState, supervoxel: int) -> Box:
    """Returns a box that holds the supervoxel and the nearest voxels of its neighbours."""
    run, ids = state.run, state.undivided(np.array([supervoxel], np.uint64))
    blocks = np.unique(from_blocks(run, "sizes", ids)["block"]).tolist()
    if run.manifest.labels:
        corners = np.array([[run.grid[n].start, run.grid[n].stop] for n in blocks])
        box = Box(triple(corners[:, 0].min(axis=0)), triple(corners[:, 1].max(axis=0)))
    else:
        (node,) = run.block_table("nodes").rows_with("id", ids, blocks).to_pylist()
        low, high = ([node[f"{end}_{axis}"] for axis in "zyx"] for end in ("low", "high"))
        box = Box(triple(run.frame.voxels_at(low)), triple(run.frame.voxels_at(high) + 1))
    if box.voxels > _MOST_VOXELS:
        raise InapplicableEditError(
            f"Both sides have a point in supervoxel {supervoxel}, which is too large to divide: "
            f"it spans over {_MOST_VOXELS:,} voxels."
        )
    return box.grown((3, 3, 3)).clipped(run.frame.box)


def _new_id(state: EditState, supervoxel: int, earlier: int) -> int:
    if not state.run.manifest.labels:
        return (supervoxel >> 32 << 32) + FIRST_NEW_NUMBER + len(state.divisions) + earlier
    largest = max([state.largest_id, *(division.new_id for division in state.divisions)])
    if largest + earlier + 1 >= 2**64:
        raise InapplicableEditError(
            f"Label {supervoxel} cannot be divided, since no id is left above the largest label."
        )
    return largest + earlier + 1
