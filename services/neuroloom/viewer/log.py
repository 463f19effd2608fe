"""The edit log, a page at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from neuroloom.core.edits import Edit
from neuroloom.proofreading.edits import shown_edit
from neuroloom.store.edit_state import EditState
from neuroloom.store.supervoxels import segments_in
from neuroloom.viewer.caches import Cache

PAGE_ROWS = 20


class Log:
    def __init__(self) -> None:
        self._automatic = Cache[tuple[str, int, int], list[Edit]](PAGE_ROWS)

    def rows(self, state: EditState, until: int | None) -> list[dict[str, Any]]:
        """Returns the edits up to the one with the id `until`, or the latest, newest first."""
        last = state.edit_id if until is None else min(until, state.edit_id)
        first, automatic = max(last - PAGE_ROWS + 1, 1), state.base.automatic_edits
        entries = state.since(first - 1)
        edits = [shown_edit(entry) for entry in entries[:PAGE_ROWS] if entry.edit_id <= last]
        if first <= automatic:
            key = (state.base.digest, first, min(last, automatic))
            edits = self._automatic.get(key, lambda: _automatic_edits(state, *key[1:])) + edits
        undone = {entry.undoes for entry in entries}
        return [
            {
                "id": edit.edit_id,
                "what": edit.summary,
                "author": edit.author,
                "point_nm": edit.point_nm,
                "cells": [
                    str(c) for c in edit.segments or edit.segments_before or [edit.cell_id] if c
                ],
                "is_undone": edit.edit_id in undone,
                "can_undo": edit.edit_id not in undone and edit.kind != "undo",
            }
            for edit in reversed(edits)
        ]


def _automatic_edits(state: EditState, first: int, last: int) -> list[Edit]:
    run = state.run
    # A run of format 1 may have lost `refusals` with its work folder.
    table = "refusals" if run.tables.exists("refusals") else "edits"
    edits = []
    for row in run.tables.rows_between(table, "edit_id", first, last).to_pylist():
        cells, pair = [], [row.get("supervoxel_a"), row.get("supervoxel_b")]
        if all(pair):
            cells = np.unique(segments_in(run, "unedited", np.array(pair, np.uint64))).tolist()
        point = None if row["x_nm"] is None else (row["x_nm"], row["y_nm"], row["z_nm"])
        named = {"cell_id": row.get("cell_id"), "segments_before": tuple(cells)}
        edits.append(Edit(row["edit_id"], row["kind"], row["author"], point, **named))
    return edits
