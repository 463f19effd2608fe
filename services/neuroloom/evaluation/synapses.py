"""Precision and recall of synapses, matched one to one by distance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from neuroloom.storage.points import SynapsePoints

MATCH_NM = 400.0


@dataclass(frozen=True)
class SynapseScores:
    """A share is None where there is nothing to take it of."""

    f1: float | None
    precision: float | None
    recall: float | None
    true_positives: int
    false_positives: int
    false_negatives: int
    partner_accuracy: float | None
    """Of the matches whose true partners are known, those with both right, in the right order."""


def match_points(
    truth_nm: NDArray[np.float64], found_nm: NDArray[np.float64]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """As many pairs within `MATCH_NM` as there can be, and of those the closest."""
    count = len(truth_nm)
    if not count or not len(found_nm):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    near = KDTree(truth_nm).sparse_distance_matrix(
        KDTree(found_nm), MATCH_NM, output_type="ndarray"
    )
    costs = sparse.coo_array((near["v"] + 1, (near["i"], near["j"])), (count, len(found_nm)))
    # Each true point may also stay alone, at a cost above any sum of distances.
    alone = sparse.eye_array(count) * (MATCH_NM + 1) * (count + 1)
    rows, columns = min_weight_full_bipartite_matching(sparse.hstack([costs, alone]).tocsr())
    paired = columns < len(found_nm)
    return rows[paired], columns[paired]


def score_synapses(
    truth: SynapsePoints, found: SynapsePoints, true_label_of: Mapping[int, int] | None
) -> SynapseScores:
    """`true_label_of` gives each of the result's segments its label in the truth, if known."""
    rows, columns = match_points(truth.points_nm, found.points_nm)
    hits = len(rows)
    right = [
        [true_label_of.get(int(ids[column])) for ids in (found.pre_ids, found.post_ids)]
        == [int(truth.pre_ids[row]), int(truth.post_ids[row])]
        for row, column in zip(rows, columns, strict=True)
        if true_label_of is not None and truth.pre_ids[row] and truth.post_ids[row]
    ]
    return SynapseScores(
        f1=_share(2 * hits, len(truth) + len(found)),
        precision=_share(hits, len(found)),
        recall=_share(hits, len(truth)),
        true_positives=hits,
        false_positives=len(found) - hits,
        false_negatives=len(truth) - hits,
        partner_accuracy=_share(sum(right), len(right)),
    )


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None
