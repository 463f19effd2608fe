"""The steps that bring the candidates, and the verdicts on them, up to date with the edits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import scipy

from neuroloom.blockwise.partitions import BySegment, share_count
from neuroloom.core.steps import Outcome, Step
from neuroloom.store.edit_log import Entry, marks_in
from neuroloom.store.edit_state import STATE_INPUTS, applied_state
from neuroloom.store.run import Run
from neuroloom.store.schemas import table_paths
from neuroloom.synapse_detector.config import SynapsesConfig
from neuroloom.synapse_detector.extraction import base_segments
from neuroloom.synapse_detector.synapse_types import parts_of_share

_VERDICTS = pa.schema({"synapse_id": pa.uint64(), "mark": pa.string()})
_MOST_NAMED = 20


def _verdicts(entries: list[Entry]) -> list[Entry]:
    return [entry for entry in marks_in(entries) if entry.synapse_id is not None]


class RelabelCandidates(BySegment):
    """Gives each candidate the segments that its two supervoxels now belong to.

    A task takes one part of `judged`, and some of `cut_candidates`. It copies the rows that a
    verdict may concern to `near_verdicts`.
    """

    name = "relabel-candidates"
    cost = 0.1
    inputs = (*table_paths("judged", "image_types", "cut_candidates"), *STATE_INPUTS)
    outputs = table_paths("relabelled", "near_verdicts")

    def __init__(self, run: Run, config: SynapsesConfig) -> None:
        super().__init__(run)
        self._config = config

    def depends_on(self) -> Mapping[str, Any]:
        has_types = {"type_model": bool(self._config.type_model)}
        return self._config.model_dump(include={"duplicate_distance_nm"}) | has_types

    def run_task(self, index: int) -> Outcome:
        from neuroloom.synapse_detector.proposals import points_of
        from neuroloom.synapse_detector.scoring import JUDGED
        from neuroloom.synapse_detector.verdicts import context_nm

        run, tables, entries = self._run, self._run.tables, self._run.applied_edits()
        rows = tables.read("judged", index).to_pylist()
        if groups := range(index, len(run.groups), share_count(run)):
            rows += tables.read_parts("cut_candidates", groups).to_pylist()
        # A share's supervoxels lie all over the volume, so a lookup would open every part of the
        # table `supervoxels`. That table is the base segmentation in this state.
        state, inhibitory = applied_state(run), self._image_types(index)
        for row in rows:
            for side in ("pre", "post"):
                base = row[f"base_{side}_id"] = row[f"{side}_id"]
                row[f"{side}_id"] = state.segment_of(row[f"{side}_supervoxel_id"], base)
            row["lower_id"] = min(row["pre_id"], row["post_id"])
            row["inhibitory"] = inhibitory.get(row["synapse_id"], 0.5)
        ids = ((name, pa.uint64()) for name in ("base_pre_id", "base_post_id", "lower_id"))
        table = pa.Table.from_pylist(rows, pa.schema([*JUDGED, *ids, ("inhibitory", pa.float64())]))
        tables.write("relabelled", table, index)
        places = np.reshape([entry.point_nm or () for entry in _verdicts(entries)], (-1, 3))
        distances = scipy.spatial.KDTree(places[:, ::-1]).query(points_of(rows))[0]
        is_near = distances <= context_nm(self._config.duplicate_distance_nm)
        tables.write("near_verdicts", table.filter(is_near), index)
        return Outcome()

    def _image_types(self, index: int) -> dict[int, float]:
        if not self._config.type_model:
            return {}
        parts = parts_of_share(self._run, index)
        found = self._run.tables.read_parts("image_types", parts).to_pydict()
        return dict(zip(found["synapse_id"], found["inhibitory"], strict=True))


class MatchVerdicts(Step):
    """Writes `verdicts`, the mark of each candidate that a proofreader's verdict applies to."""

    name = "verdicts"
    cost = 0.1
    inputs = (*table_paths("near_verdicts", "unedited"), *STATE_INPUTS)
    outputs = table_paths("verdicts")

    def __init__(self, run: Run, config: SynapsesConfig) -> None:
        self._run, self._config = run, config

    def depends_on(self) -> Mapping[str, Any]:
        return self._config.model_dump(include={"duplicate_distance_nm"})

    def run_task(self, index: int) -> Outcome:
        from neuroloom.synapse_detector.verdicts import Matcher

        run, entries = self._run, self._run.applied_edits()
        marks, unmatched = dict[int, str](), list[int]()
        if verdicts := _verdicts(entries):
            ids = np.unique(np.array([entry.supervoxels for entry in verdicts], np.uint64))
            bases = dict(zip(ids.tolist(), base_segments(run, ids).tolist(), strict=True))
            rows = run.tables.read("near_verdicts").to_pylist()
            matcher = Matcher(rows, applied_state(run), bases, self._config.duplicate_distance_nm)
            marks, unmatched = matcher.match(verdicts)
        listed = [{"synapse_id": n, "mark": mark} for n, mark in sorted(marks.items())]
        run.tables.write("verdicts", pa.Table.from_pylist(listed, _VERDICTS))
        return Outcome(warnings=[_about_unmatched(unmatched)] if unmatched else [])


def _about_unmatched(edit_ids: list[int]) -> str:
    named = ", ".join(map(str, edit_ids[:_MOST_NAMED]))
    if len(edit_ids) > _MOST_NAMED:
        named += f" and {len(edit_ids) - _MOST_NAMED} more"
    return (
        f"Verdicts on synapses that match no candidate have no effect: "
        f"{'edit' if len(edit_ids) == 1 else 'edits'} {named}. No candidate of their own lies at "
        "their place between their cells. `neuroloom edit RUN log` gives the places."
    )
