"""Supervoxels and segments as they are in a state of the edits, read from `supervoxels/`."""

from __future__ import annotations

import fastremap
import numpy as np

from neuroloom.core.arrays import IdArray
from neuroloom.core.boxes import Box, Triple
from neuroloom.store.divisions import NEW
from neuroloom.store.edit_state import EditState
from neuroloom.store.run import SUPERVOXELS, Run
from neuroloom.store.supervoxels import segments_in
from neuroloom.store.tables import Columns


def base_segments(run: Run, state: EditState, ids: IdArray) -> IdArray:
    return segments_in(run, "unedited", state.undivided(ids))


def read_supervoxels(run: Run, state: EditState, box: Box, every: Triple = (1, 1, 1)) -> IdArray:
    return state.divided(run.volume(SUPERVOXELS).read(box, every), box, every)


def supervoxels_at(run: Run, state: EditState, voxels: np.ndarray) -> IdArray:
    """Returns the supervoxels at (n, 3) z, y, x."""
    ids = run.volume(SUPERVOXELS).at(voxels)
    for division in state.divisions_among(np.unique(ids)):
        rows = np.flatnonzero(ids == division.supervoxel_id)
        is_new = division.decoded()[*(voxels[rows] - division.box.start).T] == NEW
        ids[rows[is_new]] = division.new_id
    return ids


def read_segments(run: Run, state: EditState, box: Box, every: Triple = (1, 1, 1)) -> IdArray:
    labels = read_supervoxels(run, state, box, every)
    ids = fastremap.unique(labels)
    ids = ids[ids > 0]
    segments = state.segments_of(ids, base_segments(run, state, ids))
    segment_of = {0: 0} | dict(zip(ids.tolist(), segments.tolist(), strict=True))
    return np.asarray(fastremap.remap(labels, segment_of, in_place=True))


def edited_rows(state: EditState, rows: Columns) -> Columns:
    """Takes rows of `unedited`, and returns those of `supervoxels` with a column `base_id`.

    The new parts of divided supervoxels are added at the end.
    """
    ids, bases, voxels = rows["supervoxel_id"], rows["segment_id"], rows["voxels"]
    if divisions := state.divisions_among(ids):
        count = len(ids)
        ids = np.append(ids, np.array([division.new_id for division in divisions], np.uint64))
        bases, voxels = np.resize(bases, len(ids)), np.resize(voxels, len(ids))
        divided = np.array([division.supervoxel_id for division in divisions], np.uint64)
        found = np.flatnonzero(np.isin(ids, divided))
        row_of = dict(zip(ids[found].tolist(), found.tolist(), strict=True))
        for row, division in enumerate(divisions, count):
            parent = row_of[division.supervoxel_id]
            bases[row], voxels[row] = bases[parent], division.new_voxels
            voxels[parent] -= division.new_voxels
    segments = state.segments_of(ids, bases)
    return {"supervoxel_id": ids, "segment_id": segments, "voxels": voxels, "base_id": bases}
