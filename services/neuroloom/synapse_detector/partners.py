"""Finds the cells on the two sides of a candidate, in any state of the edits."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from neuroloom.store.edit_state import EditState

SIDES = ("pre", "post")


def relabelled(rows: pa.Table, state: EditState) -> pa.Table:
    """Takes candidates as they were detected, and gives them their partners in a state.

    It adds the columns `base_pre_id`, `base_post_id` and `lower_id`.
    """
    found = dict(zip(rows.column_names, rows.columns, strict=True))
    # A candidate on a cut face was detected between the parts of supervoxels already.
    is_of_base = rows["pre_id"].to_numpy() != rows["post_id"].to_numpy()
    divided = np.array([division.supervoxel_id for division in state.divisions], np.uint64)
    for side in SIDES:
        ids = rows[f"{side}_supervoxel_id"].to_numpy().copy()
        for row in np.flatnonzero(is_of_base & np.isin(ids, divided)).tolist():
            x, y, z = (rows[f"{axis}_nm"][row].as_py() for axis in "xyz")
            ids[row] = state.part_at(int(ids[row]), (x, y, z))
        found[f"{side}_supervoxel_id"], found[f"base_{side}_id"] = ids, rows[f"{side}_id"]
        found[f"{side}_id"] = state.segments_of(ids, rows[f"{side}_id"].to_numpy())
    found["lower_id"] = np.minimum(found["pre_id"], found["post_id"])
    return pa.table(found)


def with_partner_in(rows: pa.Table, cells: set[int]) -> np.ndarray:
    """Marks the rows of candidates or synapses that have either partner among some cells."""
    ids = np.fromiter(cells, np.uint64, len(cells))
    pre, post = (np.isin(rows[f"{side}_id"].fill_null(0).to_numpy(), ids) for side in SIDES)
    return np.asarray(pre | post)


def points_in(rows: pa.Table) -> np.ndarray:
    """Returns the rows' places, as z, y, x in nm."""
    return np.column_stack([rows[f"{axis}_nm"].to_numpy() for axis in "zyx"])
