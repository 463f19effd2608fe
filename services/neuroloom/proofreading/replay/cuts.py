"""Splits a new segment so that its parts follow two cells of the old run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from neuroloom.core.arrays import IndexArray
from neuroloom.core.edits import Point
from neuroloom.core.errors import InapplicableEditError
from neuroloom.proofreading.editor import Editor
from neuroloom.proofreading.replay.overlaps import Sample
from neuroloom.proofreading.replay.sides import MOSTLY, Comparison, Match, commonest
from neuroloom.store.edit_log import Entry
from neuroloom.store.edit_state import EditState

_ROUNDS = 8
_POINTS_IN_A_ROUND = 4
_GOOD, _WORST = 0.03, 0.25
"""Bounds on the voxels that a split puts on the wrong side, as a share of the smaller cell."""
_RIM = 0.2
"""Two models never draw a membrane alike. Such a share of a supervoxel is no cause to divide it."""


def cut_between(
    comparison: Comparison, matches: Sequence[Match], editor: Editor, state: EditState
) -> Entry:
    """Parts the old cells of two matches, or that of one match from the segment's main cell.

    It adds points where the cut strays from the old cells, as a proofreader would.
    """
    segment, start = matches[0].segment, matches[0].side.window.centre
    bases = state.bases_of(segment)
    before = comparison.overlaps.sample(state, bases, start)
    cells = [match.side.cell for match in matches]
    points = [[match.point] for match in matches]
    seeded = [{match.supervoxel} for match in matches]
    is_own = before.segments == segment
    if len(matches) == 1:
        cells.append(commonest(before.old_cells[is_own & (before.old_cells != cells[0])])[0])
    rows = [np.flatnonzero(is_own & (before.old_cells == cell)) for cell in cells]
    if len(matches) == 1:
        seeded.append(set())
        points.append(_points_among(comparison, before, rows[1], seeded[1]))
    best, least = None, _WORST
    for _ in range(_ROUNDS):
        try:
            entry = editor.split(*points)
        except InapplicableEditError:
            break
        proposed = state.with_proposed(entry)
        after = comparison.overlaps.sample(proposed, bases, start).segments
        parts = [comparison.segment_at(proposed, own[0]) for own in points]
        strays = [own[after[own] != part] for own, part in zip(rows, parts, strict=True)]
        error = sum(map(len, strays)) / max(min(map(len, rows)), 1)
        cells_of_first = before.old_cells[(after == parts[0]) & (before.old_cells > 0)]
        is_mostly_first = np.sum(cells_of_first == cells[0]) > MOSTLY * len(cells_of_first)
        # A piece is freed only to be merged, so it must not bring other cells along.
        if error < least and (is_mostly_first or len(matches) == 2):
            best, least = entry, error
        more = [_points_among(comparison, before, strays[n], seeded[n]) for n in range(2)]
        if least <= _GOOD or not any(more):
            break
        points = [own + added for own, added in zip(points, more, strict=True)]
    if best is None:
        raise InapplicableEditError(
            f"Segment {segment} holds two cells of the old run, and no cut between them was found."
        )
    return best


def _points_among(
    comparison: Comparison, sample: Sample, rows: IndexArray, seeded: set[int]
) -> list[Point]:
    """Returns a point in the supervoxels that have most of the rows, and adds them to `seeded`."""
    ids, counts = np.unique(sample.supervoxels[rows], return_counts=True)
    points: list[Point] = []
    for n in np.argsort(-counts, kind="stable"):
        is_rim = counts[n] < _RIM * np.count_nonzero(sample.supervoxels == ids[n])
        if is_rim or int(ids[n]) in seeded:
            continue
        seeded.add(int(ids[n]))
        voxels = sample.voxels[rows[sample.supervoxels[rows] == ids[n]]]
        gaps = (voxels - np.median(voxels, axis=0)) * comparison.new.frame.voxel_nm
        points.append(comparison.point_of(voxels[np.linalg.norm(gaps, axis=1).argmin()]))
        if len(points) == _POINTS_IN_A_ROUND:
            break
    return points
