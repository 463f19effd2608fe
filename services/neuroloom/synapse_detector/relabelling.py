"""The steps that bring the candidates, and the verdicts on them, up to date with the edits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import scipy

from neuroloom.blockwise.partitions import BySegment, share_count
from neuroloom.core.steps import Outcome, Step
from neuroloom.store.edit_state import STATE_INPUTS, applied_state
from neuroloom.store.edited_volumes import base_segments
from neuroloom.store.run import Run
from neuroloom.store.schemas import table_paths
from neuroloom.synapse_detector.config import SynapsesConfig
from neuroloom.synapse_detector.index import with_image_types
from neuroloom.synapse_detector.partners import points_in, relabelled

_VERDICTS = pa.schema({"synapse_id": pa.uint64(), "mark": pa.string()})
_MOST_NAMED = 20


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
        from neuroloom.synapse_detector.verdicts import context_nm, places_of, verdicts_of

        run, tables, state = self._run, self._run.tables, applied_state(self._run)
        found = [tables.read("judged", index)]
        if groups := range(index, len(run.groups), share_count(run)):
            found.append(tables.read_parts("cut_candidates", groups).replace_schema_metadata())
        # A share's supervoxels lie all over the volume, so a lookup would open every part of the
        # table `supervoxels`. That table is the base segmentation in this state.
        rows = relabelled(with_image_types(run, pa.concat_tables(found), [index]), state)
        tables.write("relabelled", rows, index)
        verdicts = scipy.spatial.KDTree(places_of(verdicts_of(state.entries)))
        is_near = verdicts.query(points_in(rows))[0] <= context_nm(
            self._config.duplicate_distance_nm
        )
        tables.write("near_verdicts", rows.filter(is_near), index)
        return Outcome()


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
        from neuroloom.synapse_detector.verdicts import Matcher, verdicts_of

        run, state = self._run, applied_state(self._run)
        marks, unmatched = dict[int, str](), list[int]()
        if verdicts := verdicts_of(state.entries):
            ids = np.unique(np.array([entry.supervoxels for entry in verdicts], np.uint64))
            bases = dict(zip(ids.tolist(), base_segments(run, state, ids).tolist(), strict=True))
            rows = run.tables.read("near_verdicts").to_pylist()
            matcher = Matcher(rows, state, bases, self._config.duplicate_distance_nm)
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
