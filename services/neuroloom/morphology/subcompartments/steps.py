"""The steps that run the networks at the nodes of each block's skeletons."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from neuroloom.blockwise.node_inference import (
    CLASSES,
    CheckAppearance,
    NodeClassifier,
    cutout_voxel_nm,
    sure_parts,
)
from neuroloom.core.boxes import Box
from neuroloom.core.frames import inside
from neuroloom.core.steps import Changes, GroupStep, Outcome, Step
from neuroloom.imaging.cutouts import Window, reach_nm
from neuroloom.io.precomputed_shapes import decode_graph
from neuroloom.models.cards import Kind
from neuroloom.morphology.config import MorphologyConfig
from neuroloom.morphology.meshing.blocks import MeshAndSkeletonizeBlocks
from neuroloom.morphology.subcompartments.predictions import (
    DetectMyelin,
    classified_nodes,
    myelin_rays,
)
from neuroloom.morphology.subcompartments.sampling import sampled_nodes
from neuroloom.neurons.neuron import rows_of
from neuroloom.store.features import feature_table
from neuroloom.store.run import SEGMENTATION, TISSUE, Run
from neuroloom.store.schemas import table_path, table_paths
from neuroloom.store.volumes import scale_path, volume_outputs

CHANCES = tuple(f"{part.name.lower()}_probability" for part in CLASSES)

_DIMENSIONS = [f"embedding_{number:02d}" for number in range(32)]
# The values have four decimals. Summed as such, their order does not matter.
_MEANS = f"""
    SELECT cell_id, {", ".join(f"avg({name}::DECIMAL(18, 4)) AS {name}" for name in _DIMENSIONS)}
    FROM embedded SEMI JOIN joined USING (cell_id) GROUP BY cell_id ORDER BY cell_id
"""


def node_steps(run: Run, config: MorphologyConfig) -> list[Step]:
    chosen: list[tuple[Kind, str | None]] = []
    if config.classifies_nodes:
        chosen.append(("subcompartments", config.subcompartment_model))
    if config.spine_model:
        chosen.append(("spines", config.spine_model))
    if config.embeds_nodes:
        chosen.append(("embedding", config.embedding_model))
    notes = []
    if config.classifies_nodes and not config.spine_model:
        notes.append(
            "No spine network is shipped, so spine_probability is null. Train one with `neuroloom "
            "train spines RUN --labels TABLE --out MODEL`, and set morphology.spine_model."
        )
    looks = CheckAppearance(run, "node-looks", chosen, notes)
    found: list[Step] = [looks, ClassifyNodes(run, config, looks)]
    if config.classifies_nodes:
        found += [*DetectMyelin(run).steps(), *classified_nodes(run).steps()]
    if config.embeds_nodes:
        found.append(AverageEmbeddings(run))
    return found


class ClassifyNodes(GroupStep):
    name = "judge-nodes"
    network = "small"
    cost = 8
    revision = 2
    outputs = (table_path("judged_nodes"), table_path("embedded"))

    def __init__(self, run: Run, config: MorphologyConfig, looks: CheckAppearance) -> None:
        self._run, self._config, self._looks = run, config, looks
        self._tracing = MeshAndSkeletonizeBlocks(run, config)
        self.grid, self.groups = self._tracing.grid, self._tracing.groups
        self.inputs = (
            *Window.inputs,
            f"{SEGMENTATION}/info",
            *(scale_path(SEGMENTATION, scale) for scale in range(len(run.frame.pyramid()))),
            *volume_outputs(TISSUE),
            *table_paths("pieces", "supervoxels", "sizes"),
            *looks.outputs,
        )

    def depends_on(self) -> Mapping[str, Any]:
        return self._config.model_dump(include={"node_spacing_nm"})

    def describe(self, index: int) -> str:
        return self._tracing.describe(index)

    def touched(self, changes: Changes) -> Sequence[int]:
        models = self._looks.trusted().values()
        reach = max((reach_nm(cutout_voxel_nm(model)) for model in models), default=0)
        boxes = [box.grown(self._run.frame.voxels_spanning(reach)) for box in changes.boxes]
        return self._tracing.touched(Changes(boxes, changes.sizes))

    def run_block(self, index: int, box: Box) -> None:
        run, config, frame = self._run, self._config, self._tracing.frame
        corners = np.multiply([box.start, box.stop], frame.voxel_nm) if config.spine_model else None
        pieces = run.block_table("pieces", self.grid).read(index, ["segment_id", "skeleton"])
        graphs = {
            piece["segment_id"]: decode_graph(piece["skeleton"])
            for piece in pieces.drop_null().to_pylist()
        }
        nodes = sampled_nodes(graphs, config.node_spacing_nm, corners)
        nodes = rows_of(nodes, inside(box, frame.voxels_at(nodes["point_nm"])))
        ids, points = nodes["cell_id"], nodes["point_nm"]
        classifier, models = (
            NodeClassifier(run, points, ids),
            self._looks.trusted() if len(ids) else {},
        )
        place = {"cell_id": ids} | dict(zip(("x_nm", "y_nm", "z_nm"), points.T[::-1], strict=True))
        if config.classifies_nodes:
            chances = np.full((len(ids), len(CLASSES) + 1), np.nan, np.float32)
            if model := models.get("subcompartments"):
                chances[:, :-1] = classifier.chances(model)
            if model := models.get("spines"):
                tips, spine = (
                    np.flatnonzero(nodes["is_tip"]),
                    (model.card.classes or ()).index("spine"),
                )
                chances[tips, -1] = classifier.outputs(model, tips)[:, spine]
            found = {"part": sure_parts(chances[:, :-1]), "myelin_rays": myelin_rays(run, nodes)}
            found |= _nullable([*CHANCES, "spine_probability"], chances)
            run.block_table("judged_nodes", self.grid).write(index, place | found)
        if config.embeds_nodes:
            vectors = np.full((len(ids), len(_DIMENSIONS)), np.nan, np.float32)
            if model := models.get("embedding"):
                vectors = classifier.outputs(model)
            table = pa.table(place | _nullable(_DIMENSIONS, vectors))
            run.block_table("embedded", self.grid).write(index, table.drop_null())


def _nullable(names: Sequence[str], values: np.ndarray) -> dict[str, Any]:
    columns = values.astype(float).round(4).T
    return {name: pa.array(c, from_pandas=True) for name, c in zip(names, columns, strict=True)}


class AverageEmbeddings(Step):
    name = "cell-embeddings"
    inputs = table_paths("embedded", "joined")
    outputs = (table_path(feature_table("embedding")),)

    def __init__(self, run: Run) -> None:
        self._run = run

    def run_task(self, index: int) -> Outcome:
        self._run.tables.write_query(feature_table("embedding"), _MEANS, ["embedded", "joined"])
        return Outcome()
