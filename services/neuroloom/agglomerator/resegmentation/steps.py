"""The steps in which a flood-filling network looks at pairs, endpoints or doubtful merges."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy import sparse

from neuroloom.agglomerator.config import AgglomerateConfig
from neuroloom.agglomerator.resegmentation.agreement import (
    LEAST_FOLLOWED_NM3,
    RECOVERED,
    endpoints,
    follow_end,
    is_parted,
    resegment_pair,
)
from neuroloom.blockwise.flooding import FloodModel
from neuroloom.core.boxes import Box, Triple, triple
from neuroloom.core.frames import inside
from neuroloom.core.steps import GroupStep
from neuroloom.imaging.flood_field import FloodVolume
from neuroloom.models.flood.canvas import Flooding, T
from neuroloom.store.run import SUPERVOXELS, Run
from neuroloom.store.schemas import table_path, table_paths
from neuroloom.store.supervoxels import classes_of, from_blocks, leaves_of
from neuroloom.store.tables import columns

_ROLE = "resegmenting"
_STEPS_AROUND = 2
_SMALLEST_DOUBT_NM3 = 1e7
_SIDES_NM = 3000
_PAIRS = {"a": pa.uint64(), "b": pa.uint64()} | dict.fromkeys(
    ("score", "z_nm", "y_nm", "x_nm"), pa.float64()
)
_DOUBTS = """
    FROM forest WHERE score < $score AND smaller_nm3 >= $volume AND NOT absorbed
        AND z_nm >= $z0 AND z_nm < $z1 AND y_nm >= $y0 AND y_nm < $y1 AND x_nm >= $x0 AND x_nm < $x1
"""


class _Scene:
    """A block with its surroundings, from which small subvolumes are cut."""

    def __init__(self, run: Run, network: FloodModel, box: Box) -> None:
        self._location, shape = network.location, network.planned().flood
        self._reach = triple(
            (np.floor_divide(shape.field_of_view, 2) + np.multiply(shape.step, _STEPS_AROUND))[::-1]
        )
        self.field = network.volume(box, self._reach)
        self.labels = self.field.sampled(run.volume(SUPERVOXELS).read(self.field.held))

    def around(self, voxel: Triple) -> Box:
        box = Box.of_shape((1, 1, 1), voxel).grown(self._reach)
        return box.clipped(Box.of_shape(self.labels.shape))

    def run(self, floods: Iterable[Flooding[T]]) -> list[T]:
        from neuroloom.models.flood.network import run_floods, updater  # torch is slow to import

        return run_floods(floods, updater(self._location, self.field.model.sha256))


class _Resegment(GroupStep):
    cost = 500
    network = "large"
    inputs = (SUPERVOXELS, *FloodVolume.inputs, *table_paths("classes", "edges", "forest", "sizes"))

    def __init__(self, run: Run, config: AgglomerateConfig) -> None:
        self._run, self._config, self.grid, self.groups = run, config, run.grid, run.groups
        used = run.manifest.settings["segment"].get("flood_models") or [None]
        self._network = FloodModel(run, config.flood_model or used[0], _ROLE)

    def models(self) -> Mapping[str, str]:
        return self._network.hashes()

    def _myelinated(self, labels: NDArray[np.uint64]) -> set[int]:
        if not self._run.tables.exists("classes"):
            return set()
        known = columns(classes_of(self._run, np.unique(labels)))
        return set(known["supervoxel_id"][2 * known["myelin"] > known["voxels"]].tolist())

    def _write(self, name: str, rows: list[dict[str, Any]], index: int, *flags: str) -> None:
        schema = pa.schema(_PAIRS | dict.fromkeys(flags, pa.bool_()))
        self._run.block_table(name).write(index, pa.Table.from_pylist(rows, schema))


class ResegmentPairs(_Resegment):
    """Floods from both supervoxels of each edge, and keeps the pairs whose floods agree."""

    name = "resegment-pairs"
    outputs = (table_path("judged-pairs"),)

    def run_block(self, index: int, box: Box) -> None:
        scene = _Scene(self._run, self._network, box)
        field, spared = scene.field, self._myelinated(scene.labels)

        def judge(edge: dict[str, Any]) -> Flooding[dict[str, Any] | None]:
            within = scene.around(field.voxel_at([edge[axis] for axis in "zyx"]))
            a, b = (scene.labels[within.slices()] == edge[end] for end in "ab")
            if field.affinities is not None and is_parted(
                field.affinities[:, *within.slices()], a, b
            ):
                return None
            found = yield from resegment_pair(
                field.canvas(within), a, b, field.voxel_nm, lambda share: share < RECOVERED
            )
            if not (found and found.is_relaxed):
                return None
            is_bridged = bool(field.bridged[within.slices()].any())
            row = edge | {f"{axis}_nm": edge[axis] for axis in "zyx"}
            return row | {
                "score": found.most_other,
                "strict": found.is_strict,
                "bridged": is_bridged,
            }

        edges = self._run.block_table("edges").read(index, list("abzyx")).to_pylist()
        rows = scene.run(judge(edge) for edge in edges if not spared & {edge["a"], edge["b"]})
        self._write("judged-pairs", list(filter(None, rows)), index, "strict", "bridged")


class ResegmentEndpoints(_Resegment):
    """Floods from each skeleton endpoint, and lists the other supervoxels that the flood covers."""

    name = "resegment-ends"
    outputs = (table_path("followed-ends"),)

    def run_block(self, index: int, box: Box) -> None:
        scene = _Scene(self._run, self._network, box)
        field, spared = scene.field, self._myelinated(scene.labels)
        sizes = columns(from_blocks(self._run, "sizes", np.unique(scene.labels)))
        is_small = sizes["voxels"] * self._run.frame.voxel_nm3 < LEAST_FOLLOWED_NM3
        spared.update(sizes["supervoxel_id"][is_small].tolist())

        def follow(label: int, voxel: Triple) -> Flooding[list[dict[str, Any]]]:
            within = scene.around(voxel)
            labels = scene.labels[within.slices()]
            shares = yield from follow_end(field.canvas(within), labels, label, field.voxel_nm)
            place = dict(zip(("z_nm", "y_nm", "x_nm"), field.point_nm(voxel), strict=True))
            return [{"a": label, "b": b, "score": share} | place for b, share in shares.items()]

        def is_wanted(label: int, voxel: Triple) -> bool:
            own = self._run.frame.voxels_at([field.point_nm(voxel)])
            if label in spared or not inside(box, own)[0]:
                return False
            if field.affinities is None:
                return True
            near = Box.of_shape((1, 1, 1), voxel).grown(field.model.flood.step[::-1])
            labels = scene.labels[near.slices()]
            others = (labels != label) & (labels != 0)
            return not is_parted(field.affinities[:, *near.slices()], labels == label, others)

        ends = [end for end in endpoints(scene.labels, field.voxel_nm) if is_wanted(*end)]
        rows = scene.run(follow(*end) for end in ends)
        self._write("followed-ends", [row for found in rows for row in found], index)


class VerifyMerges(_Resegment):
    """Floods from both sides of each low-scoring merge, and lists the refuted ones in `vetoes`."""

    name = "resegment-doubts"
    cost = 20
    outputs = (table_path("vetoes"),)

    def depends_on(self) -> Mapping[str, Any]:
        return {"doubtful_score": self._config.doubtful_score}

    def run_block(self, index: int, box: Box) -> None:
        corners = np.multiply([box.start, box.stop], self._run.frame.voxel_nm).ravel().tolist()
        limits = dict(zip(("z0", "y0", "x0", "z1", "y1", "x1"), corners, strict=True))
        limits |= {"score": self._config.doubtful_score, "volume": _SMALLEST_DOUBT_NM3}
        forest = self._forest_around(box)
        doubts = self._run.tables.query(_DOUBTS, forest=forest, **limits)
        refuted = []
        if len(doubts):
            scene = _Scene(self._run, self._network, box)
            refuted = scene.run(
                map(partial(_is_refuted, scene, columns(forest)), doubts.to_pylist())
            )
        self._run.block_table("vetoes").write(index, doubts.filter(pa.array(refuted, pa.bool_())))

    def _forest_around(self, box: Box) -> pa.Table:
        """Reads the merges of the nearby leaf chunks."""
        run, near = self._run, box.grown(self._run.frame.voxels_spanning(_SIDES_NM))
        leaves = leaves_of(run, self._config.leaf_voxels).overlapping(near)
        return run.tables.read_parts("forest", leaves)


def _is_refuted(scene: _Scene, forest: Mapping[str, Any], merge: dict[str, Any]) -> Flooding[bool]:
    """Floods from the two parts that the region would fall into without this merge."""
    pair = np.array([merge["supervoxel_a"], merge["supervoxel_b"]], np.uint64)
    pairs = np.column_stack([forest["supervoxel_a"], forest["supervoxel_b"]])
    pairs = pairs[forest["region_id"] == merge["region_id"]]
    ids = np.unique(pairs)
    others = np.searchsorted(ids, pairs[(pairs != pair).any(axis=1)])
    graph = sparse.coo_array((np.ones(len(others)), tuple(others.T)), (len(ids), len(ids)))
    sides = sparse.csgraph.connected_components(graph, directed=False)[1]
    field = scene.field
    within = scene.around(field.voxel_at([merge[f"{axis}_nm"] for axis in "zyx"]))
    labels = scene.labels[within.slices()]
    a, b = (np.isin(labels, ids[sides == side]) for side in sides[np.searchsorted(ids, pair)])
    found = yield from resegment_pair(
        field.canvas(within), a, b, field.voxel_nm, lambda s: s >= 0.1
    )
    return bool(found and found.is_refuted)
