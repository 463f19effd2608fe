"""Adds the predicted classes and the myelin to a batch's neurons, and to `subcompartments`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from neuroloom.blockwise.partitions import by_batch
from neuroloom.blockwise.shuffle import Shuffle, Subtotals, queried
from neuroloom.core.arrays import Mask
from neuroloom.core.frames import inside
from neuroloom.core.steps import Outcome, Step
from neuroloom.core.tissue import Tissue, is_any
from neuroloom.neurons import trees
from neuroloom.neurons.anatomy import Part
from neuroloom.neurons.neuron import Neuron, edges_of, with_nodes
from neuroloom.store.run import TISSUE, Run
from neuroloom.store.schemas import table_path
from neuroloom.store.tables import Columns

_LEAST_DENDRITE_NODES = 5
_MOST_RAYS = "SELECT max(myelin_rays) AS myelin_rays FROM {}"

_RAYS, _LEAST_RAYS, _BEYOND_NM = 8, 6, (30, 60, 100, 160)
_LEAST_LENGTH_NM = 3000


def classified_nodes(run: Run) -> Shuffle:
    """Returns the shuffle that regroups the classified nodes from blocks into batches of cells."""
    return by_batch(run, "nodes", "judged_nodes", "cell_id")


class DetectMyelin(Step):
    """Records whether any node is near myelin. If none is, the run may lack that tissue class."""

    name = "myelin-seen"
    outputs = (table_path("myelin_seen"),)

    def __init__(self, run: Run) -> None:
        most = queried(run, "judged_nodes", _MOST_RAYS.format("own"))
        self._most = Subtotals(run, "most_rays", "judged_nodes", most)
        self.inputs = (table_path("judged_nodes"), *self._most.outputs)

    def steps(self) -> list[Step]:
        return [self._most, self]

    def run_task(self, index: int) -> Outcome:
        self._most.write_query("myelin_seen", _MOST_RAYS.format("most_rays"))
        return Outcome()


class Predictions:
    """The classified nodes of one batch. `rows` collects the rows of `subcompartments`."""

    def __init__(self, run: Run, batch: int) -> None:
        self._of_cell: dict[int, list[dict[str, Any]]] = {}
        own = classified_nodes(run).rows_for(batch)
        for row in run.tables.query("FROM own ORDER BY ALL", own=own).to_pylist():
            self._of_cell.setdefault(row["cell_id"], []).append(row)
        self._knows_myelin = bool(run.tables.read("myelin_seen")[0][0].as_py())
        self.rows: list[dict[str, Any]] = []

    def inputs_of(self, cell_id: int) -> tuple[list[dict[str, Any]], bool]:
        """Returns all that decides what `annotated` does with a cell."""
        return self._of_cell.get(cell_id, []), self._knows_myelin

    def annotated(self, neuron: Neuron) -> Neuron:
        """Adds the predictions to a neuron. Only sampled nodes get a class, so each votes once."""
        if not (rows := self._of_cell.get(neuron.cell_id)):
            return neuron
        points, nodes = [[row[f"{axis}_nm"] for axis in "xyz"] for row in rows], neuron.nodes
        parts, rays = (np.array([row[name] for row in rows]) for name in ("part", "myelin_rays"))
        at = scipy.spatial.KDTree(nodes["point_nm"]).query(points)[1]
        predicted = nodes["predicted"].copy()
        in_myelin = myelinated(
            neuron, rays[scipy.spatial.KDTree(points).query(nodes["point_nm"])[1]]
        )
        # A thick myelinated axon looks like a dendrite once its sheath is masked away.
        predicted[at] = parts = np.where(in_myelin[at] & (parts == Part.DENDRITE), 0, parts)
        has_spines = np.sum(parts == Part.DENDRITE) >= _LEAST_DENDRITE_NODES
        for row, node, part in zip(rows, at, parts.tolist(), strict=True):
            row["compartment"] = Part(part).text
            row["myelinated"] = bool(in_myelin[node]) if self._knows_myelin else None
            row["spine_probability"] = row["spine_probability"] if has_spines else None
        self.rows += rows
        neuron = with_nodes(neuron, predicted=predicted, is_myelinated=in_myelin)
        return (
            replace(neuron, evidence=neuron.evidence | {"predictions"}) if parts.any() else neuron
        )


def myelin_rays(run: Run, nodes: Columns) -> NDArray[np.int64]:
    """Counts, for each node, how many of eight rays across the neurite meet myelin.

    The tissue class may cover the whole axon or only the ring of its sheath. Both are detected.
    """
    if not run.files.is_file(f"{TISSUE}/info") or not len(nodes["cell_id"]):
        return np.zeros(len(nodes["cell_id"]), np.int64)
    across = np.linalg.svd(nodes["course"][:, None])[2][:, 1:]
    angles = np.arange(_RAYS) * 2 * np.pi / _RAYS
    ways = np.column_stack([np.cos(angles), np.sin(angles)]) @ across
    radii = nodes["radius_nm"][:, None]
    # The radius is the distance to the nearest surface, and a cross-section is seldom round.
    lengths = np.column_stack([0 * radii, radii + _BEYOND_NM, 1.5 * radii + _BEYOND_NM[-1]])
    points = nodes["point_nm"][:, None, None] + ways[:, :, None] * lengths[:, None, :, None]
    voxels = run.frame.voxels_at(points.reshape(-1, 3))
    is_myelin = inside(run.frame.box, voxels)
    is_myelin[is_myelin] = is_any(run.volume(TISSUE).at(voxels[is_myelin]), Tissue.MYELIN)
    return is_myelin.reshape(points.shape[:3]).any(axis=2).sum(axis=1)


def myelinated(neuron: Neuron, rays: NDArray[np.int64]) -> Mask:
    """Marks the nodes of each stretch that stays in a sheath for 3 µm, as in the H01 paper."""
    edges, is_sheathed = edges_of(neuron), rays >= _LEAST_RAYS
    edges = edges[is_sheathed[edges].all(axis=1)]
    stretch = trees.parts_of(len(rays), edges)
    lengths = np.bincount(stretch[edges[:, 1]], neuron.lengths_nm[edges[:, 1]], len(rays))
    return lengths[stretch] > _LEAST_LENGTH_NM
