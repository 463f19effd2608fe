"""The rows of `synapses` for cells whose stored rows do not hold in a state of the edits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from neuroloom.classifier.synapse_index import corrected_as_before
from neuroloom.core.arrays import possible_ids
from neuroloom.outputs.live.gap import Gap
from neuroloom.store.edit_log import ACCEPT, REJECT, verdicts_in
from neuroloom.store.run import Run
from neuroloom.store.schemas import schema_of

Row = dict[str, Any]

_NEED_A_SKELETON = {
    "pre": ("pre_compartment", "pre_branch_id", "pre_path_nm", "site_id"),
    "post": (
        *("post_compartment", "post_branch_id", "post_path_nm"),
        *("post_spine_id", "post_site", "on_spine"),
    ),
}


def judged_again(run: Run, gap: Gap, cells: set[int], stored: pa.Table) -> pa.Table:
    """Returns the synapses between the cells and `gap.rewired_cells`, from their candidates.

    `stored` holds stored rows of those synapses, which give the places on unedited partners.
    """
    from neuroloom.synapse_detector.current import CurrentCandidates

    candidates = CurrentCandidates(run, gap.state).of_cells(cells, gap.rewired_cells)
    rows = [row | {"flipped": False} for row in candidates if not row["rejected"]]
    is_classified = run.is_stored("classify")
    if is_classified:
        rows = corrected_as_before(run, rows)
    ids = np.array([row["synapse_id"] for row in rows], np.uint64)
    own = stored.filter(np.isin(stored["synapse_id"].to_numpy(), ids))
    earlier = {row["synapse_id"]: row for row in own.to_pylist()}
    for row in rows:
        _add_places(row, earlier.get(row["synapse_id"]), gap.redrawn_cells)
        if row["pre_sign"]:
            row["type"], row["type_source"] = row["pre_sign"], "given cell type"
        elif not is_classified and row.get("image_type"):
            row["type"], row["type_source"] = row["image_type"], "image"
    return pa.Table.from_pylist(rows, schema_of("synapses"))


def _add_places(row: Row, stored: Row | None, redrawn: set[int]) -> None:
    """Copies the columns that need a skeleton, for each side whose skeleton still holds."""
    if stored is None:
        return
    sides = [s for s in _NEED_A_SKELETON if row[f"{s}_id"] == stored[f"{s}_id"]]
    sides = [side for side in sides if row[f"{side}_id"] not in redrawn]
    names = [name for side in sides for name in _NEED_A_SKELETON[side]]
    if len(sides) == 2:
        names += ["canonical", "type", "type_source"]
    elif sides == ["pre"] and stored["type_source"] == "inferred cell type":
        names += ["type", "type_source"]
    row |= {name: stored.get(name) for name in names}


def with_verdicts(gap: Gap, stored: pa.Table) -> pa.Table:
    """Applies the verdicts to stored synapses of imported cells, where they go by id."""
    verdicts, ids = verdicts_in(gap.state.entries), stored["synapse_id"].to_numpy()

    def are_marked(mark: str) -> np.ndarray:
        return np.isin(ids, possible_ids(n for n, entry in verdicts.items() if entry.mark == mark))

    place, is_accepted = stored.schema.get_field_index("accepted"), are_marked(ACCEPT)
    rows = stored.set_column(place, "accepted", pa.array(is_accepted, mask=~is_accepted))
    return rows.filter(~are_marked(REJECT))


def lacks_imported_synapses(run: Run, gap: Gap) -> bool:
    """Whether `with_verdicts` is not enough, since the cells' skeletons are needed.

    They are after a split, and for a synapse that returns once its rejection has been applied.
    """
    if gap.has_splits or gap.first_id < gap.state.base.automatic_edits:
        return True
    verdicts = verdicts_in(gap.state.entries)
    rejected = {n for n, entry in verdicts.items() if entry.mark == REJECT}
    wanted = possible_ids({entry.synapse_id or 0 for entry in gap.verdicts} - rejected)
    stored = run.tables.rows_with("synapses", "synapse_id", wanted)["synapse_id"]
    return not np.isin(wanted, stored.to_numpy()).all()
