"""The classify stage: writes `compartments` and features, and completes `synapses` and `cells`."""

from __future__ import annotations

from neuroloom.blockwise.partitions import ByBatch, synapse_ends
from neuroloom.blockwise.publishing import Publish, PublishSynapses
from neuroloom.classifier.arbor_features import MeasureCells
from neuroloom.classifier.cell_types.steps import TypeCells
from neuroloom.classifier.config import ClassifyConfig
from neuroloom.classifier.perisomatic import steps as perisomatic
from neuroloom.classifier.similarity import IndexCells
from neuroloom.classifier.synapse_annotation import AnnotateSynapses
from neuroloom.classifier.synapse_index import IndexSynapses, ListCorrections
from neuroloom.classifier.synapse_polarity import ClassifySides, CorrectPolarity
from neuroloom.core.steps import Outcome, Step
from neuroloom.neurons.fragment_types import Calibres, Segment, compartment
from neuroloom.store.batches import segments_in
from neuroloom.store.run import Run
from neuroloom.store.schemas import table_path, table_paths

_EVIDENCE = """
    WITH counts AS (
        SELECT cell_id, count(*) FILTER (NOT is_pre) AS received, count(*) FILTER (is_pre) AS sent
        FROM ends GROUP BY ALL
    )
    SELECT segment_id, coalesce(received, 0) AS inputs, coalesce(sent, 0) AS outputs,
        segments.volume_nm3, cable_nm, radius_nm, soma_x_nm IS NOT NULL AS has_soma
    FROM segments LEFT JOIN counts ON counts.cell_id = segment_id
        LEFT JOIN cells ON cells.cell_id = segment_id
    ORDER BY segment_id
"""


def steps(run: Run, config: ClassifyConfig) -> list[Step]:
    polarity = [ClassifySides(run), *CorrectPolarity(run, config).steps(), ListCorrections(run)]
    compartments = [*synapse_ends(run, "reviewed").steps(), ClassifySegments(run)]
    return [*polarity, *compartments, *feature_steps(run, config), *typing_steps(run, config)]


def feature_steps(run: Run, config: ClassifyConfig) -> list[Step]:
    """The steps that measure cells that have a mesh or a skeleton."""
    return [*perisomatic.steps(run, config), MeasureCells(run)]


def typing_steps(run: Run, config: ClassifyConfig) -> list[Step]:
    """The steps that type the cells by their features, and copy the types to the synapses."""
    found = [IndexCells(run), TypeCells(run, config), Publish(run, "typed_cells")]
    if not run.manifest.imported:
        found += [*AnnotateSynapses(run).steps(), *IndexSynapses(run).steps()]
    if not run.manifest.imported or run.manifest.imported.cells:
        found.append(PublishSynapses(run, "typed_cells"))
    return found


class ClassifySegments(ByBatch):
    name = "compartments"
    outputs = (table_path("compartments"),)

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._ends = synapse_ends(run, "reviewed")
        self.inputs = (*table_paths("batches", "segments", "described_cells"), *self._ends.outputs)

    def run_task(self, index: int) -> Outcome:
        run, calibres = self._run, Calibres.of(self._run.manifest.settings)
        rows = run.tables.query(
            _EVIDENCE,
            segments=segments_in(run, index),
            ends=self._ends.rows_for(index),
            cells=run.tables.read("described_cells", index),
        ).to_pylist()
        for row in rows:
            segment = Segment(**{key: value for key, value in row.items() if key != "segment_id"})
            row["compartment"], row["evidence"] = compartment(segment, calibres)
        self._run.tables.write_rows("compartments", rows, index)
        return Outcome()
