"""Supervoxels from affinities, by a seeded watershed.

Where sections are thick, a mistake across them is far likelier than one within them. Supervoxels
then never span two, and joining them in z is left to the agglomerator. In an isotropic volume a
membrane may lie flat in a section, so the watershed works in 3-D.
"""

from __future__ import annotations

import cc3d
import cv2
import edt
import numba
import numpy as np
from numpy.typing import NDArray

from neuroloom.core.frames import Lengths

_FAINT_LEVELS = (0.5, 0.2)
# Masked with this an index is not negative, which spares numba a test.
_INDEX = 2**62 - 1


def watershed(
    affinities: NDArray[np.uint8],
    voxel_nm: Lengths,
    interior_threshold: float,
    seed_spacing_nm: float,
) -> NDArray[np.int32]:
    """Labels from 1 for (z y x channels, z, y, x) affinities. Affinity 0 stays unlabelled."""
    labels = np.zeros(affinities.shape[1:], np.int32)
    reach = [max(1, round(seed_spacing_nm / size)) for size in voxel_nm[1:]]
    window = np.ones([2 * pixels + 1 for pixels in reach], np.uint8)
    used = 0
    for z in range(len(labels)):
        inside = _insideness(affinities[1:, z])
        count, seeds = _seeds(inside, interior_threshold, window)
        found = _flooded(inside, seeds)
        np.add(found, used, out=labels[z])
        labels[z][found == 0] = 0
        used += count
    return labels


def watershed_3d(
    affinities: NDArray[np.uint8],
    voxel_nm: Lengths,
    interior_threshold: float,
    seed_spacing_nm: float,
) -> NDArray[np.int32]:
    """Like `watershed`, with supervoxels that span sections."""
    inside = _insideness(affinities)
    # A membrane has more places to leak in 3-D, so seeds must be surer than in a section.
    interior_threshold = (1 + interior_threshold) / 2
    interior = inside > int(255 * interior_threshold)
    depth = edt.edtsq(interior, anisotropy=np.divide(voxel_nm, min(voxel_nm)).tolist())
    depth = depth.clip(max=2**16 - 1).astype(np.uint16)
    window = [2 * max(1, round(seed_spacing_nm / size)) + 1 for size in voxel_nm]
    seeded = interior & (depth >= _local_maximum(depth, window))
    del depth
    for level in sorted({interior_threshold, *_FAINT_LEVELS}, reverse=True):
        parts, count = cc3d.connected_components(inside > int(255 * level), 6, return_N=True)
        lacks_seed = np.arange(count + 1) > 0
        lacks_seed[parts[seeded]] = False
        seeded |= lacks_seed[parts]
    seeds = cc3d.connected_components(seeded, 6, out_dtype=np.uint32)
    return _flooded(inside, seeds.view(np.int32))


def _local_maximum(values: NDArray[np.uint16], window: list[int]) -> NDArray[np.uint16]:
    in_plane = np.stack([cv2.dilate(plane, np.ones(window[1:], np.uint8)) for plane in values])
    columns = cv2.dilate(in_plane.reshape(len(values), -1), np.ones((window[0], 1), np.uint8))
    return np.asarray(columns, np.uint16).reshape(values.shape)


def _insideness(affinities: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """The mean of a voxel's affinities to both sides, which unlike its own is centred on it."""
    total = np.zeros(affinities.shape[1:], np.uint16)
    for axis, channel in enumerate(affinities):
        total += channel
        sums, values = np.moveaxis(total, axis, 0), np.moveaxis(channel, axis, 0)
        sums[:-1] += values[1:]
        sums[-1] += values[-1]
    count = 2 * len(affinities)
    return ((total + (count - 1)) // count).astype(np.uint8) * (affinities[0] > 0)


def _seeds(
    inside: NDArray[np.uint8], threshold: float, window: NDArray[np.uint8]
) -> tuple[int, NDArray[np.int32]]:
    interior = inside > int(255 * threshold)
    depth = cv2.distanceTransform(interior.view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_5)
    seeded = interior & (depth >= cv2.dilate(depth, window))
    # A thin or faint profile has no peak of its own, but must not be flooded from its neighbour.
    for level in sorted({threshold, *_FAINT_LEVELS}, reverse=True):
        _seed_the_rest(inside > int(255 * level), seeded)
    count, seeds = cv2.connectedComponents(seeded.view(np.uint8), connectivity=4)
    return count - 1, np.asarray(seeds, np.int32)


def _seed_the_rest(profiles: NDArray[np.bool_], seeded: NDArray[np.bool_]) -> None:
    """Makes a seed of each profile that has none. It is quicker to join runs than pixels."""
    height, width = profiles.shape
    changes = np.empty((height, width + 1), bool)
    changes[:, 0], changes[:, -1] = profiles[:, 0], profiles[:, -1]
    np.not_equal(profiles[:, 1:], profiles[:, :-1], out=changes[:, 1:-1])
    _seed_runs(np.flatnonzero(changes).reshape(-1, 2), np.flatnonzero(seeded), seeded)


@numba.njit(cache=True, nogil=True)
def _seed_runs(runs: NDArray[np.intp], seeds: NDArray[np.intp], seeded: NDArray[np.bool_]) -> None:
    """`runs` are starts and stops in lines that are one pixel longer than the section's."""
    line, roots, above = seeded.shape[1] + 1, np.arange(len(runs)), 0
    for run in range(len(runs)):
        while runs[above, 1] <= runs[run, 0] - line:
            above += 1
        other, root = above, run
        while runs[other, 0] < runs[run, 1] - line:
            found = other
            while roots[found] != found:
                roots[found] = roots[roots[found]]
                found = roots[found]
            roots[max(found, root)] = min(found, root)
            other, root = other + 1, min(found, root)
    for run in range(len(runs)):
        roots[run] = roots[roots[run]]
    has_seed, run = np.zeros(len(runs), np.bool_), 0
    for seed in seeds:
        place = seed + seed // (line - 1)
        while run < len(runs) and runs[run, 1] <= place:
            run += 1
        if run < len(runs) and runs[run, 0] <= place:
            has_seed[roots[run]] = True
    for run in range(len(runs)):
        if not has_seed[roots[run]]:
            for place in range(runs[run, 0], runs[run, 1]):
                seeded[place // line, place % line] = True


def _flooded(inside: NDArray[np.uint8], seeds: NDArray[np.int32]) -> NDArray[np.int32]:
    """Grows the seeds of a section or a volume over all voxels that are not 0 in `inside`."""
    value, label = np.pad(inside, 1), np.pad(seeds, 1)
    steps = (*(-stride for stride in value.strides), *value.strides[::-1])
    _flood(value.ravel(), label.ravel(), steps)
    return label[(slice(1, -1),) * label.ndim]


@numba.njit(cache=True, nogil=True)
def _flood(value: NDArray[np.uint8], label: NDArray[np.int32], steps: tuple[int, ...]) -> None:
    """From high values to low, with one first-in first-out queue a level.

    `steps` lead to a voxel's neighbours. A voxel that has been reached gets the value 0, which the
    margin has too.
    """
    # A voxel waits at its own level, or at the present one if that is lower.
    starts, present, count = np.zeros(257, np.int64), np.empty(len(value), np.int32), 0
    for voxel in range(len(value)):
        if label[voxel]:
            value[voxel], present[count] = 0, voxel
            count += 1
        else:
            starts[value[voxel] + 1] += 1
    for level in range(256):
        starts[level + 1] += starts[level]
    waiting, stops = np.empty(len(value), np.int32), starts.copy()
    for level in range(255, 0, -1):
        for place in range(starts[level], stops[level]):
            present[count] = waiting[place]
            count += 1
        taken = 0
        while taken < count:
            voxel = present[taken & _INDEX] & _INDEX
            taken += 1
            for step in steps:
                neighbour = (voxel + step) & _INDEX
                own = value[neighbour]
                if own:
                    value[neighbour], label[neighbour] = 0, label[voxel]
                    if own >= level:
                        present[count & _INDEX] = neighbour
                        count += 1
                    else:
                        waiting[stops[own] & _INDEX] = neighbour
                        stops[own] += 1
        count = 0
