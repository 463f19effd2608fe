"""The synapses stage: writes the tables `candidates` and `synapses`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from neuroloom.blockwise.partitions import BySegment, by_segment
from neuroloom.blockwise.prediction import planned_model
from neuroloom.blockwise.publishing import PublishSynapses
from neuroloom.blockwise.shuffle import parts_holding, queried
from neuroloom.core.boxes import Box
from neuroloom.core.steps import GroupStep, Outcome, Step
from neuroloom.store.run import Run
from neuroloom.store.schemas import table_paths
from neuroloom.synapse_detector.config import SynapsesConfig
from neuroloom.synapse_detector.cut_faces import DetectOnCutFaces
from neuroloom.synapse_detector.extraction import ExtractContacts, JoinPieces
from neuroloom.synapse_detector.filtering import CheckCellTypes, FilterCandidates, StoreCriteria
from neuroloom.synapse_detector.index import IndexCandidates, IndexCutCandidates
from neuroloom.synapse_detector.probabilities import PredictSites, synapse_model
from neuroloom.synapse_detector.relabelling import MatchVerdicts, RelabelCandidates
from neuroloom.synapse_detector.synapse_types import ClassifySynapseTypes
from neuroloom.synapse_detector.window import Sampling

_PAIRS = "SELECT *, least(pre_id, post_id) AS lower_id FROM own"
_PARTNERS = f"""
    SELECT patch_id, unnest([pre_id, post_id]) AS segment_id, lower_id FROM ({_PAIRS})
"""
_CLOUDS = "FROM clouds JOIN (SELECT DISTINCT * FROM partners) USING (patch_id, segment_id)"


def steps(run: Run, config: SynapsesConfig) -> list[Step]:
    return [
        PredictSites(run, synapse_model(run, config)),
        ExtractContacts(run, config),
        *JoinPieces(run, "contact").steps(),
        *JoinPieces(run, "cloud").steps(),
        ProposeSynapses(run, config),
        *ScoreProposals(run, config).steps(),
        *([ClassifySynapseTypes(run, config)] if config.type_model else []),
        *IndexCandidates(run).steps(),
        StoreCriteria(run, config),
        # The steps above see the base segmentation. Those below follow the edits.
        DetectOnCutFaces(run, config),
        *IndexCutCandidates(run).steps(),
        RelabelCandidates(run, config),
        MatchVerdicts(run, config),
        *FilterCandidates(run, config).steps(),
        CheckCellTypes(run, config),
        PublishSynapses(run, None),
    ]


class ProposeSynapses(GroupStep):
    """Proposes each block's synapses from the patches or sites around it, and gives them ids."""

    name = "proposals"
    inputs = table_paths("patches", "site_list")
    outputs = table_paths("proposals")

    def __init__(self, run: Run, config: SynapsesConfig) -> None:
        self._run, self._config, self.grid, self.groups = run, config, run.grid, run.groups

    def depends_on(self) -> Mapping[str, Any]:
        return self._config.model_dump(include={"method", "min_site_nm3", "pairing_nm"})

    def run_block(self, index: int, box: Box) -> None:
        from neuroloom.synapse_detector.proposals import (
            PROPOSALS,
            numbered,
            propose,
            reach_nm,
            within,
        )

        run, config, sampling = self._run, self._config, Sampling(self._run.frame)
        blocks = self.grid.overlapping(box.grown(run.frame.voxels_spanning(reach_nm(config))))
        patches, sites = (
            run.block_table(name).read(blocks).to_pylist() for name in ("patches", "site_list")
        )
        own = within(propose(patches, sites, config), sampling, sampling.share_of(box))
        rows = pa.Table.from_pylist(numbered(own, sampling), PROPOSALS)
        run.block_table(self.name).write(index, rows)


class ScoreProposals(BySegment):
    """Gathers the proposals, contacts and clouds of each pair of segments, and scores them."""

    name = "judged"
    outputs = table_paths("judged")

    def __init__(self, run: Run, config: SynapsesConfig) -> None:
        super().__init__(run)
        self._config = config
        pairs, partners = (queried(run, "proposals", sql) for sql in (_PAIRS, _PARTNERS))
        parts = parts_holding(run)
        self._proposals = by_segment(run, "proposals", "proposals", "lower_id", pairs, parts)
        # Clouds are grouped by their own segment, but proposals by their pair's lower id. So each
        # cloud is first joined to its patches' partners, and then regrouped by that id.
        self._partners = by_segment(run, "partners", "proposals", "segment_id", partners, parts)
        self._clouds = by_segment(
            run,
            "clouds",
            "clouds",
            "lower_id",
            self._paired_clouds,
            also_reads=self._partners.outputs,
        )
        self.inputs = (
            *table_paths("contacts"),
            *self._proposals.outputs,
            *self._clouds.outputs,
        )

    def steps(self) -> list[Step]:
        return [*self._proposals.steps(), *self._partners.steps(), *self._clouds.steps(), self]

    def _paired_clouds(self, parts: Sequence[int] | None) -> pa.Table:
        tables = self._run.tables
        partners = pa.concat_tables(map(self._partners.rows_for, parts or [0]))
        return tables.query(_CLOUDS, clouds=tables.read_parts("clouds", parts), partners=partners)

    def depends_on(self) -> Mapping[str, Any]:
        names = {"min_contact_nm2", "rescue_nm2", "min_cloud_nm3"}
        return self._config.model_dump(include=names)

    def run_task(self, index: int) -> Outcome:
        from neuroloom.synapse_detector.scoring import JUDGED, measured, score_proposals

        run, config = self._run, self._config
        contacts, clouds = run.tables.read("contacts", index), self._clouds.rows_for(index)
        proposals = measured(run.tables, self._proposals.rows_for(index), contacts, clouds, config)
        svm = planned_model(run, synapse_model(run, config), "synapses").card.contact_svm
        assert svm
        rows = score_proposals(proposals, svm, config)
        run.tables.write(self.name, pa.Table.from_pylist(rows, JUDGED), index)
        return Outcome()
