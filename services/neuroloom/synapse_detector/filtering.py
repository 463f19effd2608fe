"""The last steps, which filter the candidates by score, cell type and proofreaders' marks."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from neuroloom.blockwise.partitions import BySegment, by_segment
from neuroloom.core.steps import Outcome, Step
from neuroloom.store.run import Run
from neuroloom.store.schemas import table_paths
from neuroloom.store.synapses import ACCEPTED
from neuroloom.synapse_detector.config import SynapsesConfig
from neuroloom.synapse_detector.criteria import CRITERIA, Criteria, cell_types_of


def _fingerprint_inputs(config: SynapsesConfig) -> Mapping[str, Any]:
    cells = cell_types_of(config)
    content = [sorted(cells.types.items()), sorted(cells.signs.items())]
    text = repr([*content, cells.pairs and sorted(cells.pairs)])
    digest = hashlib.sha256(text.encode()).hexdigest()
    settings = config.model_dump(include={"min_score", "duplicate_distance_nm"})
    return settings | {"cell_types": digest}


class StoreCriteria(Step):
    name = "criteria"
    cost = 0.1
    inputs = table_paths("judged")  # it changes with the model and the method
    outputs = (CRITERIA,)

    def __init__(self, run: Run, config: SynapsesConfig) -> None:
        self._run, self._config = run, config

    def depends_on(self) -> Mapping[str, Any]:
        return _fingerprint_inputs(self._config)

    def run_task(self, index: int) -> Outcome:
        self._run.files.write(CRITERIA, Criteria.planned(self._run, self._config).model_dump_json())
        return Outcome()


class FilterCandidates(BySegment):
    """Writes `candidates`, with the reason for each rejection, and the rest to `accepted`.

    A part of either holds the pairs whose lower segment id is in that share.
    """

    name = "candidates"
    outputs = table_paths("candidates", "accepted")

    def __init__(self, run: Run, config: SynapsesConfig) -> None:
        super().__init__(run)
        self._config = config
        self._candidates = by_segment(run, "relabelled", "relabelled", "lower_id")
        self.inputs = (*self._candidates.outputs, *table_paths("verdicts"))

    def steps(self) -> list[Step]:
        return [*self._candidates.steps(), self]

    def depends_on(self) -> Mapping[str, Any]:
        return _fingerprint_inputs(self._config)

    def run_task(self, index: int) -> Outcome:
        tables, table = self._run.tables, self._candidates.rows_for(index).sort_by("synapse_id")
        found = tables.rows_with("verdicts", "synapse_id", table["synapse_id"].to_numpy())
        marks = dict(zip(found["synapse_id"].to_pylist(), found["mark"].to_pylist(), strict=True))
        Criteria.planned(self._run, self._config).judge(rows := table.to_pylist(), marks)
        tables.write_rows("candidates", rows, index)
        accepted = [row for row in rows if not row["rejected"]]
        tables.write("accepted", pa.Table.from_pylist(accepted, ACCEPTED), index)
        return Outcome()


class CheckCellTypes(Step):
    """Warns of given cell types that concern no segment."""

    name = "check-cell-types"
    cost = 0.1
    inputs = table_paths("candidates", "segments")  # the first changes with the given types
    outputs = ()

    def __init__(self, run: Run, config: SynapsesConfig) -> None:
        self._run, self._config = run, config

    def run_task(self, index: int) -> Outcome:
        config, cells = self._config, cell_types_of(self._config)
        listed = np.array(sorted({*cells.types, *cells.signs}), np.uint64)
        present = self._run.tables.rows_with("segments", "segment_id", listed)["segment_id"]
        absent, warnings = np.setdiff1d(listed, present.to_numpy()).tolist(), []
        if absent:
            warnings.append(
                f"{len(absent)} of the {len(listed)} cells in {config.cell_types} are no segments "
                f"of this run, such as {', '.join(map(str, absent[:5]))}."
            )
        unused = {name for pair in cells.pairs or () for name in pair} - {*cells.types.values()}
        if unused and config.allowed_pairs:
            warnings.append(
                f"No cell has the type {', '.join(sorted(unused))} of {config.allowed_pairs}. "
                "Check its spelling."
            )
        return Outcome(warnings=warnings)
