"""The base segmentation that a run's edits refer to, and the table `edits` that lists them."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import pyarrow as pa
from pydantic import BaseModel, Field

from neuroloom.core.errors import InputError
from neuroloom.store.edit_log import EDITS, Entry
from neuroloom.store.run import Run, not_ready
from neuroloom.store.schemas import SCHEMAS

BASE_SEGMENTATION = "base/digest.json"
SEAL = "base/seal.json"
_LISTED = {"edit_id", "kind", "author", "token_name", "undoes", "confidence", "mark", "synapse_id"}
_OF_CUT = {"cell_id", "cable_nm", "synapses"}


class BaseSegmentation(BaseModel, validate_by_name=True, serialize_by_alias=True):
    """The segmentation, or the cells, that edits start from."""

    digest: str
    largest_id: int
    automatic_edits: Annotated[int, Field(alias="refusals")]
    voxels: int = 0
    """In all the segments. Format 1 did not record it."""

    @staticmethod
    def path_in(run: Run) -> str:
        return "work/unedited.json" if run.manifest.format_version == 1 else BASE_SEGMENTATION

    @classmethod
    def of(cls, run: Run) -> BaseSegmentation:
        if run.manifest.imported and not run.manifest.imported.cells:
            raise InputError(
                f"{run.root} was made of tables. Correct those, and import them again."
            )
        try:
            return cls.model_validate_json(run.files.read(cls.path_in(run)))
        except FileNotFoundError:
            raise not_ready(run.root, run.edited_stage) from None

    def check(self, run: Run, entries: Sequence[Entry]) -> None:
        """Raises if any of the entries was made on another base segmentation."""
        if any(entry.base_digest != self.digest for entry in entries):
            raise InputError(
                f"The edits in {run.root / EDITS} were made on another segmentation. Repeat the "
                "run with its earlier settings, or move that folder away to give them up."
            )


def automatic_edits(run: Run) -> list[dict[str, Any]]:
    """Returns the refused merges and the joins, or the splits that rules made in imported cells."""
    return run.tables.read("refusals").to_pylist() if run.tables.exists("refusals") else []


def listed_automatic_edits(run: Run) -> pa.Table:
    """Returns the automatic edits' rows of the table `edits`. Only manual edits have a time."""
    rows = run.tables.read("edits")
    return rows.filter(rows["time"].is_null())


def rounded(values: Mapping[str, Any]) -> dict[str, float]:
    """Rounds a rule's measurements to three decimals, and drops those that are not finite."""
    return {name: round(float(v), 3) for name, v in values.items() if math.isfinite(v)}


def row_of_edit(entry: Entry) -> dict[str, Any]:
    """Returns a manual edit's row of the table `edits`."""
    row = entry.model_dump(include=_LISTED | _OF_CUT)
    row |= dict(zip(("x_nm", "y_nm", "z_nm"), entry.point_nm or (), strict=False))
    row["time"] = entry.time.isoformat()
    row["values"] = json.dumps(entry.values) if entry.values else None
    row["segments_before"] = " ".join(map(str, entry.segments_before or entry.cells)) or None
    row["segments_after"] = " ".join(map(str, entry.segments_after)) or None
    return row


def write_edits_table(run: Run) -> None:
    rows = list(map(row_of_edit, run.applied_edits()))
    if not run.tables.exists("refusals"):
        run.tables.write_rows("edits", rows)
        return
    # A large run has too many automatic edits to hold.
    run.tables.write("manual_edits", pa.Table.from_pylist(rows, pa.schema(SCHEMAS["edits"])))
    query = "FROM (FROM refusals UNION ALL BY NAME FROM manual_edits) ORDER BY edit_id"
    run.tables.write_query("edits", query, ["refusals", "manual_edits"])


def to_undo(
    run: Run, entries: Sequence[Entry], automatic: int, edit_id: int | None, author: str
) -> tuple[int, list[Entry]]:
    """Checks that an edit can be undone, and returns its id and the entries still in force.

    Without `edit_id`, it picks the author's latest edit. `automatic` is the number of automatic
    edits, whose ids come before those of `entries`.
    """
    undone = {entry.undoes for entry in entries}
    live = [e for e in entries if e.kind != "undo" and e.edit_id not in undone]
    if edit_id is None:
        edit_id = max((e.edit_id for e in live if e.author == author), default=None)
    if edit_id is None:
        raise InputError(f"{author} has no edit to undo. Give an edit's id.")
    if not 1 <= edit_id <= automatic + len(entries):
        raise InputError(f"{run.root} has no edit {edit_id}. See `neuroloom edit RUN log`.")
    if edit_id in undone or (edit_id > automatic and edit_id not in {e.edit_id for e in live}):
        raise InputError(f"Edit {edit_id} is undone, or an undo itself. Make the edit anew.")
    return edit_id, live
