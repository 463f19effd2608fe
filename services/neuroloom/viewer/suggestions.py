"""The queue of suggestions: the stored ones, less those that edits have since dealt with."""

from __future__ import annotations

from typing import Any

from neuroloom.viewer.moments import Moment


def open_suggestions(moment: Moment) -> list[dict[str, Any]]:
    rows, entries = [], moment.state.since(moment.settled) if moment.latest else []
    undone = {entry.undoes for entry in entries}
    answered = {entry.suggestion_id for entry in entries if entry.edit_id not in undone}
    for row in moment.stored.suggestions:
        cells = [cell for cell in (row["cell_id"], row["other_id"]) if cell is not None]
        if not moment.unsettled_cells.isdisjoint(cells):
            cells = list(dict.fromkeys(map(moment.successor, cells)))
        if row["suggestion_id"] in answered or (row["kind"] == "merge" and len(cells) < 2):
            continue
        rows.append(
            {name: row[name] for name in ("kind", "rule", "confidence")}
            | {
                "id": str(row["suggestion_id"]),
                "cells": list(map(str, cells)),
                "point_nm": [row["x_nm"], row["y_nm"], row["z_nm"]],
            }
        )
    return rows
