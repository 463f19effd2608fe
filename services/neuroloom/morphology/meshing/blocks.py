"""The step that meshes and skeletonizes each block."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import fastremap
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from neuroloom.core.boxes import BlockGrid, Box, triple
from neuroloom.core.frames import Frame
from neuroloom.core.steps import Changes, GroupStep
from neuroloom.io.precomputed_shapes import decode_graph, encode_graph, encode_mesh
from neuroloom.morphology.config import MorphologyConfig
from neuroloom.store.edit_state import STATE_INPUTS, applied_state
from neuroloom.store.edited_volumes import supervoxels_at
from neuroloom.store.run import SEGMENTATION, SUPERVOXELS, Run
from neuroloom.store.schemas import table_paths
from neuroloom.store.volumes import scale_path, volume_outputs

_LARGEST_BLOCK = (128, 256, 256)
_PIECES = pa.schema(
    {"segment_id": pa.uint64(), "block": pa.int64(), "digest": pa.int64()}
    | dict.fromkeys(["has_mesh", "has_skeleton"], pa.bool_())
    | dict.fromkeys(["mesh", "skeleton"], pa.large_binary())
)


class MeshAndSkeletonizeBlocks(GroupStep):
    name = "trace-blocks"
    cost = 20
    revision = 5
    outputs = table_paths("pieces", "spots")
    keeps_work = True

    def __init__(self, run: Run, config: MorphologyConfig) -> None:
        self._run, self._config = run, config
        scales = run.frame.pyramid()
        misfits = [abs(math.log(min(s.voxel_nm) / config.voxel_nm)) for s in scales]
        self._scale = int(np.argmin(misfits))
        self.frame = scales[self._scale]
        self.grid = BlockGrid(self.frame.box, triple(map(min, run.grid.block, _LARGEST_BLOCK)))
        self.groups = run.groups_of(self.grid)
        self.inputs = (
            f"{SEGMENTATION}/info",
            scale_path(SEGMENTATION, self._scale),
            *volume_outputs(SUPERVOXELS),
            *STATE_INPUTS,
            *table_paths("segments", "supervoxels", "sizes"),
        )

    def depends_on(self) -> Mapping[str, Any]:
        return self._config.model_dump(
            include={"voxel_nm", "min_volume_nm3", "mesh_error_nm", "skeleton_margin_nm"}
        )

    def describe(self, index: int) -> str:
        box = self.groups[index].finer(self._run.frame.factor_to(self.frame))
        return f"box {box.clipped(self._run.frame.box)}"

    def touched(self, changes: Changes) -> Sequence[int]:
        run, least = self._run, self._config.min_volume_nm3
        crossing = [
            segment
            for segment, *voxels in changes.sizes
            if min(voxels) * run.frame.voxel_nm3 < least <= max(voxels) * run.frame.voxel_nm3
        ]
        # A segment that crosses the minimum volume gains or loses its shape in all of its blocks.
        rows = run.tables.rows_with("supervoxels", "segment_id", np.array(crossing, np.uint64))
        ids = applied_state(run).undivided(rows["supervoxel_id"].to_numpy())
        rows = run.tables.rows_with("sizes", "supervoxel_id", ids)
        boxes = [*changes.boxes, *(run.grid[block] for block in set(rows["block"].to_pylist()))]
        factor = run.frame.factor_to(self.frame)
        return self.overlapping(box.coarser(factor).grown((1, 1, 1), (0, 0, 0)) for box in boxes)

    def run_block(self, index: int, box: Box) -> None:
        from neuroloom.morphology.meshing.meshes import mesh_block  # numba is slow to import
        from neuroloom.neurons.voxel_skeleton import skeletonize_block

        config, whole, voxel_nm = self._config, self.frame.box, self.frame.voxel_nm
        # Blocks share a plane with the next. Background around the volume closes the meshes.
        meshed = box.grown(triple(np.equal(box.start, whole.start)), (1, 1, 1))
        traced = meshed.clipped(whole)
        segments = self._run.volume(SEGMENTATION, self._scale).read_padded(meshed)
        labels, label_of = fastremap.renumber(segments, in_place=False)
        rows = self._run.tables.rows_with(
            "segments", "segment_id", np.fromiter(label_of, np.uint64)
        )
        wanted = {
            row["segment_id"]: int(label_of[row["segment_id"]])
            for row in rows.to_pylist()
            if row["volume_nm3"] >= config.min_volume_nm3
        }
        digests = _digests(labels, index)
        table = self._run.block_table("pieces", self.grid)
        stored = table.read(index).to_pylist() if table.exists(index) else []
        before = {piece["segment_id"]: piece for piece in stored}
        pieces = {
            s: before[s]
            for s, label in wanted.items()
            if before.get(s, {}).get("digest") == digests[label]
        }
        ids = [label for segment, label in wanted.items() if segment not in pieces]
        meshes = mesh_block(labels, ids, Frame(meshed, voxel_nm), config.mesh_error_nm)
        graphs = skeletonize_block(
            labels[traced.slices(meshed)],
            ids,
            Frame(traced, voxel_nm),
            config.skeleton_margin_nm,
            whole,
        )
        found = [
            pieces.get(segment)
            or {
                "segment_id": segment,
                "block": index,
                "digest": digests[label],
                "has_mesh": label in meshes,
                "has_skeleton": label in graphs,
                "mesh": encode_mesh(meshes[label]) if label in meshes else None,
                "skeleton": encode_graph(graphs[label]) if label in graphs else None,
            }
            for segment, label in wanted.items()
        ]
        table.write(index, pa.Table.from_pylist(found, _PIECES))
        self._run.block_table("spots", self.grid).write(index, self._spots(found))

    def _spots(self, pieces: Sequence[Mapping[str, Any]]) -> dict[str, NDArray[Any]]:
        """Looks up the supervoxel at each node. At a coarse scale it may be another segment's."""
        frame, traced = self._run.frame, [piece for piece in pieces if piece["skeleton"]]
        nodes = [decode_graph(piece["skeleton"])[0] for piece in traced]
        points = np.concatenate([np.zeros((0, 3)), *nodes])
        voxels = frame.voxels_at(points[:, ::-1]).clip(
            frame.box.start, np.subtract(frame.box.stop, 1)
        )
        ids = np.array([piece["segment_id"] for piece in traced], np.uint64)
        return {
            "segment_id": np.repeat(ids, list(map(len, nodes))),
            "supervoxel_id": supervoxels_at(self._run, applied_state(self._run), voxels),
            **dict(zip(("x_nm", "y_nm", "z_nm"), points.T, strict=True)),
        }


def _digests(labels: NDArray[Any], block: int) -> list[int]:
    """Returns a checksum of each label's voxels, so that an edit redoes only the changed labels."""
    weights = np.random.default_rng(block).integers(2**29, size=labels.size)
    return np.bincount(labels.ravel().astype(np.intp), weights).astype(np.int64).tolist()
