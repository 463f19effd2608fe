"""The steps that join fragments to their parents, and list the places that a person should see."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from neuroloom.agglomerator.graph.chunk_graph import graph_around, graph_of_blocks, open_faces_nm
from neuroloom.agglomerator.graph.region_graph import Edges, N, Nodes, rows_in
from neuroloom.agglomerator.merge.hierarchy import JOINS, Hierarchy
from neuroloom.blockwise.prediction import planned_model
from neuroloom.core.arrays import IdArray
from neuroloom.core.boxes import Box
from neuroloom.core.steps import BlockStep, Step
from neuroloom.models.cards import Tensors, load_model
from neuroloom.store.run import MERGE_SCORE
from neuroloom.store.schemas import table_paths
from neuroloom.store.supervoxels import from_leaves
from neuroloom.store.tables import Columns, columns

if TYPE_CHECKING:
    from neuroloom.agglomerator.merge.scores import Score

MARGIN_NM = 2000
"""A fragment that reaches further beyond its leaf chunk is left as it is."""
LEAST_CONFIDENCE = 0.2
SMALLEST_DOUBT_NM3, SMALLEST_FRAGMENT_NM3 = 5e6, 1e7
"""A smaller fragment seldom has a synapse, and its parent is less sure."""

_AXES = ("z_nm", "y_nm", "x_nm")
_DOUBTS = pa.schema(
    {"kind": pa.string()}
    | dict.fromkeys(["supervoxel_a", "supervoxel_b", "region_id", "parent_id"], pa.uint64())
    | dict.fromkeys(["confidence", "smaller_nm3", *_AXES], pa.float64())
)


def join_steps(hierarchy: Hierarchy) -> list[Step]:
    return [FindParents(hierarchy), JoinFragments(hierarchy)] if hierarchy.has_joins else []


class FindParents(BlockStep):
    """Lists each leaf's likely errors: the fragments with a parent, and the doubtful merges."""

    name = "find-parents"
    cost = 2
    outputs = table_paths("likely_errors")

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy, self._run, self.grid = hierarchy, hierarchy.run, hierarchy.leaves
        forests = [forest for forest in hierarchy.forests if forest != JOINS]
        self.inputs = (MERGE_SCORE, *table_paths("merged", "nodes", "edges", "classes", *forests))

    def models(self) -> Mapping[str, str]:
        return {"joins": load_model(None, "joins").sha256}

    def run_block(self, index: int, box: Box) -> None:
        rows = [_DOUBTS.empty_table()]
        own = self._run.tables.read("merged", index)
        rules, is_learned = self._hierarchy.rules()
        if is_learned and len(own):  # the model needs the learned merge score
            model = planned_model(self._run, None, "joins").tensors
            ids = own["supervoxel_id"].to_numpy()
            rows += [
                self._parents(box, ids, model, rules.score),
                self._doubtful_merges(box, ids, model),
            ]
        found = pa.concat_tables(rows)
        is_likely = found["confidence"].to_numpy() >= LEAST_CONFIDENCE
        self._run.tables.write("likely_errors", found.filter(is_likely), index)

    def _graph(self, box: Box, wider: Box) -> tuple[Nodes, Edges]:
        nodes, inner, outer, _ = graph_of_blocks(self._run, box, wider)
        if wider == box:
            return nodes, inner
        more_nodes, more_edges = graph_around(self._run, box, wider)
        nodes = Nodes.of([nodes.columns(), more_nodes.columns()])
        edges = Edges.of([part.columns() for part in (inner, outer, more_edges)])
        return nodes, edges.where(edges.is_among(nodes.ids))

    def _parents(self, box: Box, own: IdArray, model: Tensors, score: Score) -> pa.Table:
        from neuroloom.agglomerator.joins.candidates import GAP_NM, find_candidates  # needs numba
        from neuroloom.agglomerator.joins.parents import likeliest_parents

        run, frame = self._run, self._run.frame
        wider = box.grown(frame.voxels_spanning(MARGIN_NM)).clipped(frame.box)
        nodes, edges = self._graph(box, wider)
        merged = columns(from_leaves(run, "merged", nodes.ids).sort_by("supervoxel_id"))
        region_ids, regions = np.unique(merged["region_id"], return_inverse=True)
        # A region's id is one of its supervoxels', so just one leaf looks for its parent.
        low, high = open_faces_nm(run, wider)
        bounds = nodes.values[:, N.LOW_Z :]
        is_cut = ((bounds[:, :3] < low + GAP_NM) | (bounds[:, 3:] > high - GAP_NM)).any(axis=1)
        is_wanted = np.isin(region_ids, own) & (np.bincount(regions, is_cut) == 0)
        volumes = np.bincount(regions, nodes.values[:, N.VOLUME])
        is_wanted &= volumes >= SMALLEST_FRAGMENT_NM3
        faces = np.multiply([frame.box.start, frame.box.stop], frame.voxel_nm)
        candidates = find_candidates(nodes, edges, regions, score, faces, is_wanted)
        parents = likeliest_parents(candidates, model)
        pairs, ends = nodes.ids[candidates.pairs[parents.rows]], candidates.regions[parents.rows]
        rows = {
            "kind": ["merge"] * len(pairs),
            "supervoxel_a": pairs[:, 0],
            "supervoxel_b": pairs[:, 1],
            "region_id": region_ids[ends[:, 0]],
            "parent_id": region_ids[ends[:, 1]],
            "confidence": parents.probabilities.round(3),
            "smaller_nm3": volumes[ends[:, 0]],
        }
        return pa.table(
            rows | dict(zip(_AXES, candidates.points_nm[parents.rows].T, strict=True)), _DOUBTS
        )

    def _doubtful_merges(self, box: Box, own: IdArray, model: Tensors) -> pa.Table:
        from neuroloom.agglomerator.joins.parents import chance_of_error

        tables, parts = self._run.tables, self._hierarchy.forest_parts(box)
        del parts[JOINS]
        merges = pa.concat_tables(tables.rows_with(n, "supervoxel_a", own, parts[n]) for n in parts)
        found = columns(merges)
        is_listed = ~found["absorbed"] & (found["smaller_nm3"] >= SMALLEST_DOUBT_NM3)
        found["confidence"] = chance_of_error(found["score"].astype(float), model).round(3)
        rows: dict[str, Any] = {
            name: found[name][is_listed] for name in _DOUBTS.names if name in found
        }
        rows |= dict.fromkeys(["region_id", "parent_id"], np.zeros(is_listed.sum(), np.uint64))
        return pa.table(rows | {"kind": ["split"] * is_listed.sum()}, _DOUBTS)


class JoinFragments(BlockStep):
    """Makes the sure joins, and writes each leaf's final regions."""

    name = "join-fragments"
    inputs = table_paths("merged", "likely_errors")
    outputs = table_paths("regions", JOINS)

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._run, self.grid, self._least = (
            hierarchy.run,
            hierarchy.leaves,
            hierarchy.join_confidence,
        )

    def depends_on(self) -> Mapping[str, Any]:
        return {"join_confidence": self._least}

    def _sure_joins(self, leaves: list[int]) -> Columns:
        found = columns(self._run.tables.read_parts("likely_errors", leaves).sort_by("region_id"))
        is_sure = (found["kind"] == "merge") & (found["confidence"] > self._least)
        return {name: values[is_sure] for name, values in found.items()}

    def _leaves_of(self, region_ids: IdArray) -> set[int]:
        blocks = np.unique(region_ids >> np.uint64(32)).tolist()
        return {leaf for block in blocks for leaf in self.grid.overlapping(self._run.grid[block])}

    def run_block(self, index: int, box: Box) -> None:
        run, rows = self._run, columns(self._run.tables.read("merged", index))
        ids, regions = np.unique(rows["region_id"], return_inverse=True)
        near = box.grown(run.frame.voxels_spanning(MARGIN_NM))
        joins = self._sure_joins(leaves := self.grid.overlapping(near))
        own = np.isin(joins["supervoxel_a"], rows["supervoxel_id"])
        run.tables.write(JOINS, _as_merges({name: of[own] for name, of in joins.items()}), index)
        # A parent may have a parent too. Each is larger than the last, so this ends.
        while (is_joined := (found := rows_in(joins["region_id"], ids)) >= 0).any():
            ids[is_joined] = joins["parent_id"][found[is_joined]]
            if further := self._leaves_of(ids[is_joined]) - {*leaves}:
                joins = self._sure_joins(leaves := sorted({*leaves, *further}))
        run.tables.write("regions", rows | {"region_id": ids[regions]}, index)


def _as_merges(joins: Columns) -> Columns:
    """Returns joins with the columns of a forest. They have no affinity."""
    count = len(joins["confidence"])
    return {
        "supervoxel_a": joins["supervoxel_a"],
        "supervoxel_b": joins["supervoxel_b"],
        "affinity": np.full(count, np.nan, np.float32),
        "score": joins["confidence"].astype(np.float32),
        "absorbed": np.zeros(count, bool),
        "smaller_nm3": joins["smaller_nm3"],
        **{axis: joins[axis].astype(np.float32) for axis in _AXES[::-1]},
    }
