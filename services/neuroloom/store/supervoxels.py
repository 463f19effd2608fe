"""Looks supervoxels up in the tables. A supervoxel's id encodes its block."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from neuroloom.core.boxes import BlockGrid, triple
from neuroloom.store.divisions import FIRST_NEW_NUMBER
from neuroloom.store.run import Run


def leaves_of(run: Run, most_voxels: int) -> BlockGrid:
    """Returns the grid of leaf chunks, which are the groups of blocks that are agglomerated first.

    The table `supervoxels` has a part for each.
    """
    whole, cell = run.frame.box, list(run.grid.block)
    while 2 * math.prod(map(min, cell, whole.shape)) <= most_voxels:
        short = [axis for axis in range(3) if cell[axis] < whole.shape[axis]]
        if not short:
            break
        cell[min(short, key=lambda axis: cell[axis] * run.frame.voxel_nm[axis])] *= 2
    return BlockGrid(whole, triple(cell))


def segments_of(run: Run, ids: NDArray[np.uint64]) -> pa.Table:
    """Returns the supervoxels' rows of the table `supervoxels`, which give their segments."""
    return from_leaves(run, "supervoxels", ids)


def classes_of(run: Run, ids: NDArray[np.uint64]) -> pa.Table:
    """Returns rows of `classes`, which lacks the new parts of divided supervoxels."""
    return from_blocks(run, "classes", ids[ids % np.uint64(2**32) < FIRST_NEW_NUMBER])


def segments_in(run: Run, table: str, ids: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Returns each supervoxel's segment in a segment LUT."""
    rows = from_leaves(run, table, ids).sort_by("supervoxel_id")
    places = np.searchsorted(rows["supervoxel_id"].to_numpy(), ids)
    return np.asarray(rows["segment_id"].to_numpy()[places])


def from_leaves(run: Run, table: str, ids: NDArray[np.uint64]) -> pa.Table:
    """Returns the supervoxels' rows of a table with one part for each leaf chunk.

    Only the parts that should hold them are read.
    """
    if run.manifest.labels:  # a user's ids do not encode their block
        return run.tables.rows_with(table, "supervoxel_id", ids)
    leaves = leaves_of(run, run.manifest.settings["agglomerate"]["leaf_voxels"])
    parts = (leaf for block in _blocks(run, ids) for leaf in leaves.overlapping(run.grid[block]))
    return _rows(run, table, ids, parts)


def from_blocks(run: Run, table: str, ids: NDArray[np.uint64]) -> pa.Table:
    """Like `from_leaves`, for a table that is stored by block."""
    if run.manifest.labels:
        return run.tables.rows_with(table, "supervoxel_id", ids)
    return _rows(run, table, ids, run.block_table(table).parts_of(_blocks(run, ids)))


def _blocks(run: Run, ids: NDArray[np.uint64]) -> list[int]:
    return [block for block in np.unique(ids >> np.uint64(32)).tolist() if block < len(run.grid)]


def _rows(run: Run, table: str, ids: NDArray[np.uint64], parts: Iterable[int]) -> pa.Table:
    """Each supervoxel has one row. If some are not where they should be, all parts are searched."""
    with suppress(FileNotFoundError):
        rows = run.tables.rows_with(table, "supervoxel_id", ids, sorted({*parts}) or [0])
        if len(rows) == np.count_nonzero(np.unique(ids)):
            return rows
    return run.tables.rows_with(table, "supervoxel_id", ids)
