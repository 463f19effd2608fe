"""Numbers the regions as segments, applies the edits, and writes the segment LUT and tables."""

from __future__ import annotations

import hashlib
import json
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import pyarrow as pa

from neuroloom.agglomerator.automatic_edits import UNREFUSED
from neuroloom.agglomerator.graph.region_graph import rows_in
from neuroloom.blockwise.shuffle import Subtotals, queried
from neuroloom.core.arrays import IdArray
from neuroloom.core.boxes import BlockGrid
from neuroloom.core.steps import Changes, Outcome, Step
from neuroloom.store.base_segmentation import BASE_SEGMENTATION, BaseSegmentation, write_edits_table
from neuroloom.store.edit_log import APPLY_EDITS, EDITS
from neuroloom.store.edit_state import applied_state
from neuroloom.store.edited_volumes import edited_rows
from neuroloom.store.run import Run
from neuroloom.store.schemas import table_path, table_paths
from neuroloom.store.tables import Columns, columns

_NUMBERS = """
    SELECT region_id, sum(voxels)::BIGINT AS voxels,
        row_number() OVER (ORDER BY sum(voxels) DESC, region_id)::UBIGINT AS segment_id
    FROM region_sums GROUP BY region_id ORDER BY region_id
"""
_SUMS = "SELECT {0}, sum(voxels)::BIGINT AS voxels FROM own GROUP BY ALL"
_SEGMENTS = """
    SELECT segment_id, sum(voxels)::BIGINT AS voxels, sum(voxels) * $voxel_nm3 AS volume_nm3
    FROM segment_sums GROUP BY segment_id ORDER BY segment_id
"""


def numbering_steps(run: Run, forests: Sequence[str]) -> list[Step]:
    numbering = [*NumberRegions(run).steps(), ListMerges(run, forests)]
    return [*numbering, AssignSegments(run), RecordBaseSegmentation(run)]


def _final_regions(run: Run, parts: Sequence[int] | None) -> Columns:
    """Reads rows of `regions`, with the changes that the merge constraints made."""
    rows = columns(run.tables.read_parts("regions", parts))
    if run.tables.exists("moved"):
        ids = rows["supervoxel_id"]
        moved = columns(run.tables.read_parts("moved", parts))
        regions = _replaced(ids, rows["region_id"], moved["supervoxel_id"], moved["region_id"])
        rows["region_id"] = regions
    return rows


class NumberRegions(Step):
    """Gives each region a segment id, largest first."""

    name = "number-regions"
    outputs = table_paths("numbers")

    def __init__(self, run: Run) -> None:
        self._run = run
        self._sums = Subtotals(run, "region_sums", "regions", self._summed, table_paths("moved"))
        self.inputs = self._sums.outputs

    def steps(self) -> list[Step]:
        return [self._sums, self]

    def _summed(self, parts: Sequence[int] | None) -> pa.Table:
        own = pa.table(_final_regions(self._run, parts))
        return self._run.tables.query(_SUMS.format("region_id"), own=own)

    def run_task(self, index: int) -> Outcome:
        self._sums.write_query("numbers", _NUMBERS)
        return Outcome()


class ListMerges(Step):
    """Lists the merges, without the refused ones. Each task copies one stored part."""

    name = "list-merges"
    outputs = (table_path("base_merges"), "work/forest-parts.json")

    def __init__(self, run: Run, forests: Sequence[str]) -> None:
        self._run, self._forests = run, forests
        self.inputs = table_paths(*forests, "refused")

    def prepare(self) -> None:
        counts = [self._run.files.count(table_path(forest)) for forest in self._forests]
        self._run.files.write(self.outputs[1], json.dumps([0, *accumulate(counts)]))

    def _starts(self) -> list[int]:
        return list(json.loads(self._run.files.read(self.outputs[1])))

    def task_count(self) -> int:
        return self._starts()[-1]

    def describe(self, index: int) -> str:
        return f"share {index} of the merges"

    def run_task(self, index: int) -> Outcome:
        tables, starts = self._run.tables, self._starts()
        level = bisect_right(starts, index) - 1
        held = {"own": tables.read(self._forests[level], index - starts[level])}
        query = "SELECT * REPLACE (if(isnan(affinity), NULL, affinity) AS affinity) FROM own"
        if tables.exists("refused"):
            query += UNREFUSED
            ids = held["own"]["supervoxel_a"].to_numpy()
            held["refused"] = tables.rows_with("refused", "supervoxel_a", ids)
        rows = tables.query(query, **held)
        tables.write_batches("base_merges", rows.to_batches(), rows.schema, index)
        return Outcome()


class AssignSegments(Step):
    """Writes `unedited`, the segment LUT before any proofreader's edit."""

    name = "assign-segments"
    inputs = table_paths("regions", "moved", "numbers")
    outputs = (table_path("unedited"),)

    def __init__(self, run: Run) -> None:
        self._run = run

    def task_count(self) -> int:
        return self._run.files.count(table_path("regions"))

    def run_task(self, index: int) -> Outcome:
        tables, part = self._run.tables, _final_regions(self._run, [index])
        regions = part.pop("region_id")
        numbers = columns(tables.rows_with("numbers", "region_id", np.unique(regions)))
        part["segment_id"] = numbers["segment_id"][np.searchsorted(numbers["region_id"], regions)]
        tables.write("unedited", part, index)
        return Outcome()


class RecordBaseSegmentation(Step):
    """Stores the base segmentation's digest, its largest id and its number of automatic edits."""

    name = "seal-basis"
    inputs = table_paths("unedited", "refusals")
    outputs: Sequence[str] = (BASE_SEGMENTATION,)

    def __init__(self, run: Run) -> None:
        self._run = run

    def run_task(self, index: int) -> Outcome:
        tables, digest, largest, voxels = self._run.tables, hashlib.sha256(), 0, 0
        for part in range(self._run.files.count(table_path("unedited"))):
            rows = columns(tables.read("unedited", part))
            add_to_digest(digest, rows)
            voxels += int(rows["voxels"].sum())
            largest = max(largest, int(rows["segment_id"].max(initial=0)))
        automatic_edits = tables.row_count("refusals") if tables.exists("refusals") else 0
        base = BaseSegmentation(
            digest=digest.hexdigest(),
            largest_id=largest,
            automatic_edits=automatic_edits,
            voxels=voxels,
        )
        self._run.files.write(BASE_SEGMENTATION, base.model_dump_json())
        return Outcome()


def add_to_digest(digest: hashlib._Hash, rows: Columns) -> None:
    for name in ("supervoxel_id", "segment_id", "voxels"):
        digest.update(rows[name].astype("<u8").tobytes())


class KeepIds(RecordBaseSegmentation):
    """Takes the place of merging when the user gave a segmentation: each label is one segment."""

    name = "keep-ids"
    inputs = table_paths("sizes")
    outputs = (*table_paths("unedited", "base_merges"), BASE_SEGMENTATION)

    def run_task(self, index: int) -> Outcome:
        query = """
            SELECT supervoxel_id, supervoxel_id AS segment_id, sum(voxels)::BIGINT AS voxels
            FROM sizes GROUP BY ALL ORDER BY ALL
        """
        self._run.tables.write("unedited", self._run.tables.query(query, ["sizes"]), 0)
        self._run.tables.write_rows("base_merges", [])
        return super().run_task(index)


class ApplyEdits(Step):
    """Applies the edit log to `unedited`, and writes the current segment LUT to `supervoxels`."""

    name = APPLY_EDITS
    inputs = (EDITS, BASE_SEGMENTATION, table_path("unedited"))
    outputs = (table_path("supervoxels"),)

    def __init__(self, run: Run, leaves: BlockGrid | None) -> None:
        self._run, self._leaves = run, leaves or BlockGrid(run.frame.box, run.frame.box.shape)

    def task_count(self) -> int:
        return len(self._leaves)

    def touched(self, changes: Changes) -> Sequence[int]:
        return [leaf for box in changes.boxes for leaf in self._leaves.overlapping(box)]

    def run_task(self, index: int) -> Outcome:
        tables = self._run.tables
        part = edited_rows(applied_state(self._run), columns(tables.read("unedited", index)))
        del part["base_id"]
        tables.write("supervoxels", part, index)
        return Outcome()


def edited(rows: Columns, moves: dict[int, int]) -> Columns:
    """Returns rows of the segment LUT with the `moves`, from supervoxel to segment, applied."""
    moved, segments = (np.fromiter(ids, np.uint64, len(moves)) for ids in (moves, moves.values()))
    return rows | {
        "segment_id": _replaced(rows["supervoxel_id"], rows["segment_id"], moved, segments)
    }


def _replaced(ids: IdArray, values: IdArray, changed: IdArray, new_values: IdArray) -> IdArray:
    order = np.argsort(changed)
    rows, values = rows_in(changed[order], ids), values.copy()
    values[rows >= 0] = new_values[order[rows[rows >= 0]]]
    return values


class ListSegments(Step):
    name = "segments"
    revision = 2
    outputs = table_paths("segments", "edits", "manual_edits")

    def __init__(self, run: Run) -> None:
        self._run, sums = run, queried(run, "supervoxels", _SUMS.format("segment_id"))
        self._sums = Subtotals(run, "segment_sums", "supervoxels", sums)
        self.inputs = (EDITS, table_path("refusals"), *self._sums.outputs)

    def steps(self) -> list[Step]:
        return [self._sums, self]

    def run_task(self, index: int) -> Outcome:
        run, tables = self._run, self._run.tables
        self._sums.write_query("segments", _SEGMENTS, voxel_nm3=run.frame.voxel_nm3)
        write_edits_table(run)
        warnings = []
        if tables.row_count("segments") == 0:
            warnings.append("The volume is all background, so the tables are empty.")
        return Outcome(warnings=warnings)
