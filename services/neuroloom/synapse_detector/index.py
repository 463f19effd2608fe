"""An index of the candidates, so that a reader finds those of one cell, or one by its id."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from neuroloom.blockwise.partitions import BySegment, by_segment, share_count
from neuroloom.blockwise.shuffle import Subtotals
from neuroloom.core.arrays import IdArray, possible_ids
from neuroloom.core.steps import Outcome, Step
from neuroloom.store.run import Run
from neuroloom.store.schemas import table_paths
from neuroloom.store.supervoxels import segments_in
from neuroloom.synapse_detector.partners import SIDES, with_partner_in
from neuroloom.synapse_detector.synapse_types import parts_of_share

_BY_BASE, _BY_ID, _CUTS = "candidates_by_base", "candidates_by_id", "cuts_by_base"
_NO_TYPE = 0.5
_ID_STRIDE = 8  # most ids leave the same remainder by this, which would fill only some shares


def with_image_types(run: Run, rows: pa.Table, shares: Iterable[int]) -> pa.Table:
    """Adds the column `inhibitory` to candidates from some parts of `judged`."""
    known: dict[int, float] = {}
    parts = [part for share in shares for part in parts_of_share(run, share)]
    if parts and run.manifest.settings["synapses"].get("type_model"):
        found = run.tables.read_parts("image_types", parts).to_pydict()
        known = dict(zip(found["synapse_id"], found["inhibitory"], strict=True))
    chances = [known.get(synapse_id, _NO_TYPE) for synapse_id in rows["synapse_id"].to_pylist()]
    return rows.append_column("inhibitory", pa.array(chances, pa.float64()))


class IndexCandidates(BySegment):
    """Lists each base candidate under both of its base segments, and under its id."""

    name = "index-candidates"
    cost = 0.1
    outputs = table_paths(_BY_BASE, _BY_ID)

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        types = table_paths("image_types")
        self._ends = by_segment(run, "bases", "judged", "base_id", self._both, also_reads=types)
        self._ids = by_segment(run, "ids", "judged", "key", self._keyed)
        self.inputs = (*self._ends.outputs, *self._ids.outputs)

    def steps(self) -> list[Step]:
        return [*self._ends.steps(), *self._ids.steps(), self]

    def _both(self, parts: Sequence[int] | None) -> pa.Table:
        rows = with_image_types(
            self._run, self._run.tables.read_parts("judged", parts), parts or [0]
        )
        return pa.concat_tables(
            rows.append_column("base_id", rows[s]) for s in ("pre_id", "post_id")
        )

    def _keyed(self, parts: Sequence[int] | None) -> pa.Table:
        rows = self._run.tables.read_parts("judged", parts, ["synapse_id", "pre_id"])
        return rows.append_column("key", [rows["synapse_id"].to_numpy() // np.uint64(_ID_STRIDE)])

    def run_task(self, index: int) -> Outcome:
        tables = self._run.tables
        tables.write_sorted(_BY_BASE, self._ends.rows_for(index), ["base_id", "synapse_id"], index)
        ids = self._ids.rows_for(index).drop_columns("key")
        tables.write_sorted(_BY_ID, ids, ["synapse_id"], index)
        return Outcome()


class IndexCutCandidates(Step):
    """Sorts the candidates on cut faces by their base segment. They are few, so it is one file."""

    name = "index-cuts"
    cost = 0.1
    outputs = table_paths(_CUTS)

    def __init__(self, run: Run) -> None:
        self._run = run
        self._lists = Subtotals(run, "cut_lists", "cut_candidates", self._listed)
        self.inputs = self._lists.outputs

    def steps(self) -> list[Step]:
        return [self._lists, self]

    def _listed(self, parts: Sequence[int] | None) -> pa.Table:
        return self._run.tables.read_parts("cut_candidates", parts)

    def run_task(self, index: int) -> Outcome:
        tables = self._run.tables
        tables.write_sorted(_CUTS, tables.read("cut_lists"), ["pre_id", "synapse_id"])
        return Outcome()


class CandidateIndex:
    """Reads candidates as they were detected, so that their partners are base segments.

    Those on cut faces are the ones that the last applying of edits found.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._tables = run, run.tables
        self._is_indexed = run.tables.exists(_BY_BASE, 0)

    def of_bases(self, bases: Iterable[int]) -> pa.Table:
        """Returns the candidates that have a partner among some base segments, each once."""
        ids = possible_ids(list(bases))
        if self._is_indexed:
            rows = self._tables.rows_with(_BY_BASE, "base_id", ids, self._parts(ids))
            found = [rows.drop_columns("base_id")]
        else:
            rows = self._scanned.filter(with_partner_in(self._scanned, set(ids.tolist())))
            found = [with_image_types(self._run, rows, range(share_count(self._run)))]
        found += [with_image_types(self._run, cuts, []) for cuts in self._cuts("pre_id", ids)]
        return distinct(pa.concat_tables(found))

    def base_of(self, synapse_id: int) -> int | None:
        """Returns one of a candidate's base segments, or None if there is no such candidate."""
        ids = possible_ids([synapse_id])
        if self._is_indexed:
            parts = self._parts(ids // np.uint64(_ID_STRIDE))
            rows = self._tables.rows_with(_BY_ID, "synapse_id", ids, parts)
        else:
            rows = self._scanned.filter(np.isin(self._scanned["synapse_id"].to_numpy(), ids))
        found = [rows] if len(rows) else self._cuts("synapse_id", ids)
        return next((base for own in found for base in own["pre_id"].to_pylist()), None)

    @cached_property
    def _scanned(self) -> pa.Table:
        """All of `judged`, for a run of format 1, which has no index."""
        rows = self._tables.read("judged")
        if self._run.manifest.format_version == 1:
            # It was detected on the edited segments, and its duplicates are combined already.
            rows = rows.append_column("contact_id", rows["synapse_id"])
            for side in SIDES:
                bases = segments_in(self._run, "unedited", rows[f"{side}_supervoxel_id"].to_numpy())
                rows = rows.set_column(
                    rows.schema.get_field_index(f"{side}_id"), f"{side}_id", [bases]
                )
        return rows

    def _parts(self, keys: IdArray) -> list[int]:
        return np.unique(keys % np.uint64(share_count(self._run))).tolist() or [0]

    def _cuts(self, column: str, ids: IdArray) -> list[pa.Table]:
        name = next(filter(self._tables.exists, (_CUTS, "cut_candidates")), None)
        return [self._tables.rows_with(name, column, ids).replace_schema_metadata()] if name else []


def distinct(rows: pa.Table) -> pa.Table:
    """Returns one row for each synapse id, in the order of the ids."""
    return rows.take(np.unique(rows["synapse_id"].to_numpy(), return_index=True)[1])
