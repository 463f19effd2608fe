"""Decides which candidates are synapses, by score, cell type, duplicates and verdicts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from neuroloom.blockwise.prediction import planned_model
from neuroloom.io.tables.cell_types import EXCITATORY, INHIBITORY, CellTypes, read_cell_types
from neuroloom.models.cards import Card
from neuroloom.store.edit_log import REJECT
from neuroloom.store.run import Run
from neuroloom.store.synapses import BY_CELL_TYPES, BY_SCORE
from neuroloom.synapse_detector.calibration import Calibration, probability_of
from neuroloom.synapse_detector.config import SynapsesConfig
from neuroloom.synapse_detector.probabilities import synapse_model
from neuroloom.synapse_detector.reasons import DUPLICATE, SAME_CELL

CRITERIA = "detections/criteria.json"

_SURE_OF_TYPE = 0.75


def cell_types_of(config: SynapsesConfig) -> CellTypes:
    is_cerebellar = config.allowed_preset == "cerebellum"
    return read_cell_types(config.cell_types, config.allowed_pairs, is_cerebellar)


class Criteria(BaseModel):
    """A run stores these, so that its readers need neither the model nor the user's tables."""

    min_score: float
    calibration: Calibration | None
    duplicate_distance_nm: float
    types: dict[int, str]
    signs: dict[int, str]
    pairs: list[tuple[str, str]] | None

    @classmethod
    def planned(cls, run: Run, config: SynapsesConfig) -> Criteria:
        return cls.of(planned_model(run, synapse_model(run, config), "synapses").card, config)

    @classmethod
    def of(cls, card: Card, config: SynapsesConfig) -> Criteria:
        cells, fitted = cell_types_of(config), card.min_scores or {}
        return cls(
            min_score=fitted[config.method] if config.min_score is None else config.min_score,
            calibration=(card.calibrations or {}).get(config.method),
            duplicate_distance_nm=config.duplicate_distance_nm,
            types=dict(sorted(cells.types.items())),
            signs=dict(sorted(cells.signs.items())),
            pairs=None if cells.pairs is None else sorted(cells.pairs),
        )

    def judge(self, rows: list[dict[str, Any]], marks: Mapping[int, str]) -> None:
        """Adds the columns of `candidates` and `accepted` to relabelled candidates.

        The rows are in the order of their ids, and hold all the candidates of their pairs of cells.
        """
        self._combine(rows, marks)
        pairs = None if self.pairs is None else frozenset(self.pairs)
        cells = CellTypes(self.types, self.signs, pairs)
        for row in rows:
            pre, post, is_low = row["pre_id"], row["post_id"], row["score"] < self.min_score
            row["rescued"] = bool(is_low and row["has_sure_area"])
            reasons = [row["fault"]] if row["fault"] else []
            if not cells.allows(pre, post):
                reasons.append(BY_CELL_TYPES)
            if is_low and not row["rescued"]:
                reasons.append(BY_SCORE)
            row["rejected"] = ", ".join(reasons) or None
            if pre == post:
                row["rejected"] = SAME_CELL
            elif row["accepted"] is False:
                row["rejected"] = "proofreader"
            elif row["accepted"] and row["fault"] != DUPLICATE:
                row["rejected"] = None
            if self.calibration and not row["fault"]:
                chance = probability_of(row["score"], self.calibration)
                row["probability"] = round(float(chance), 4)
            row["is_reversible"] = cells.allows(post, pre)
            row["pre_sign"], row["post_sign"] = cells.signs.get(pre), cells.signs.get(post)
            row["pre_type"], row["post_type"] = cells.types.get(pre), cells.types.get(post)
            if max(row["inhibitory"], 1 - row["inhibitory"]) >= _SURE_OF_TYPE:
                row["image_type"] = INHIBITORY if row["inhibitory"] > 0.5 else EXCITATORY

    def _combine(self, rows: list[dict[str, Any]], marks: Mapping[int, str]) -> None:
        """Adds the verdicts, and merges duplicates."""
        from neuroloom.synapse_detector.duplicates import merge_duplicates
        from neuroloom.synapse_detector.proposals import grouped
        from neuroloom.synapse_detector.verdicts import kind_of

        for row in rows:
            row["mark"] = mark = marks.get(row["synapse_id"])
            row["accepted"] = None if mark is None else mark != REJECT
        between_cells = (row for row in rows if row["pre_id"] != row["post_id"])
        for own in grouped(between_cells, lambda row: kind_of(row["synapse_id"], row["mark"])):
            merge_duplicates(own, self.duplicate_distance_nm)
