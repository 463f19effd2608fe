"""The morphology stage: writes meshes, skeletons, SWC files and the `cells` table."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from neuroloom.blockwise.partitions import ByBatch, by_batch
from neuroloom.blockwise.publishing import Publish
from neuroloom.blockwise.shuffle import Subtotals, parts_holding, queried
from neuroloom.core.steps import Changes, Outcome, Step
from neuroloom.io.precomputed_shapes import decode_graph, decode_mesh
from neuroloom.morphology.config import MorphologyConfig
from neuroloom.morphology.meshing.blocks import MeshAndSkeletonizeBlocks
from neuroloom.morphology.meshing.meshes import join_meshes
from neuroloom.morphology.meshing.publishing import SHAPE_OUTPUTS, PublishShapes, ShapeWriter
from neuroloom.morphology.segment_neurons import AnnotateNeurons, has_cell_files
from neuroloom.morphology.subcompartments.render import RenderSubcompartments
from neuroloom.morphology.subcompartments.steps import node_steps
from neuroloom.morphology.suggestions import suggesting_steps
from neuroloom.neurons.skeleton_joining import join_skeletons
from neuroloom.store.batches import batch_count
from neuroloom.store.run import SEGMENTATION, Run
from neuroloom.store.schemas import table_paths
from neuroloom.store.volumes import PROPERTIES_FOLDER

BATCH_CELLS, BATCH_SEGMENTS, BATCH_NM3 = 250, 100_000, 2e12
"""A batch ends when it reaches any of these limits, so a few whole neurons can fill one."""
_FEWEST_BATCHES, _SMALLEST_BATCH_NM3 = 4, 2e10
_MOST_LISTED, _PIECE_BLOCKS_PER_TASK = 500_000, 16
_PROPERTIES = f"{SEGMENTATION}/{PROPERTIES_FOLDER}"
_JOINED = pa.schema(
    {"cell_id": pa.uint64(), "batch": pa.int64(), "digest": pa.int64(), "stamp": pa.string()}
)

_SIZES = "SELECT segment_id, sum(voxels)::BIGINT AS voxels FROM own GROUP BY ALL"
# There is always a first batch, which leaves an empty table with the right columns.
_BATCHES = """
    WITH sizes AS (SELECT segment_id, sum(voxels)::BIGINT AS voxels FROM size_sums GROUP BY ALL),
        placed AS (
            SELECT segment_id, voxels >= $least AS is_cell,
                greatest(sum((voxels >= $least)::INT) OVER so_far - 1, 0) // $most_cells
                    + (row_number() OVER so_far - 1) // $most_segments
                    + (sum(voxels) OVER so_far - voxels) // $most_voxels AS place
            FROM sizes WINDOW so_far AS (ORDER BY segment_id ROWS UNBOUNDED PRECEDING)
        )
    SELECT 0::UBIGINT AS first_id, 0::BIGINT AS batch,
        (SELECT count(*) FROM placed WHERE place = 0 AND is_cell) AS cells
    UNION ALL SELECT min(segment_id), row_number() OVER (ORDER BY place), count(*) FILTER (is_cell)
    FROM placed WHERE place > 0 GROUP BY place
    ORDER BY 1
"""
_PIECE_SUMS = """
    SELECT segment_id, bit_xor(digest) AS digest, bool_or(has_mesh) AS has_mesh,
        bool_or(has_skeleton) AS has_skeleton
    FROM own GROUP BY ALL
"""
_TRACED = """
    WITH whole AS (
        SELECT segment_id AS cell_id, bit_xor(digest) AS digest FROM piece_sums
        GROUP BY segment_id HAVING bool_or(has_mesh) AND bool_or(has_skeleton)
    )
    SELECT cell_id, batch, digest FROM whole ASOF JOIN batches ON cell_id >= first_id ORDER BY 1
"""
_CHANGED = """
    SELECT DISTINCT batch FROM traced FULL JOIN joined USING (cell_id, batch)
    WHERE traced.digest IS DISTINCT FROM joined.digest OR joined.digest IS NULL
"""


def steps(run: Run, config: MorphologyConfig) -> list[Step]:
    found: list[Step] = [*ListBatches(run, config).steps(), MeshAndSkeletonizeBlocks(run, config)]
    found += [*ListCells(run).steps(), *JoinCells(run, config).steps()]
    found += PublishShapes(run, partial(batch_count, run)).steps()
    if config.classifies_nodes or config.embeds_nodes:
        found += node_steps(run, config)
    found += AnnotateNeurons(run, config).steps()
    if config.render_subcompartments:
        found += RenderSubcompartments(run).steps()
    return [*found, *final_steps(run, config)]


def final_steps(run: Run, config: MorphologyConfig) -> list[Step]:
    """The steps that follow once there are neurons, whether from segments or from files."""
    return [
        Publish(run, "described_cells"),
        *suggesting_steps(run, config),
        WriteSegmentProperties(run),
    ]


def batch_nm3(run: Run) -> float:
    """A small run is still divided by volume, or one worker would get all its large cells."""
    whole_nm3 = run.frame.box.voxels * run.frame.voxel_nm3
    return min(BATCH_NM3, max(whole_nm3 / _FEWEST_BATCHES, _SMALLEST_BATCH_NM3))


class ListBatches(Step):
    """Puts the unedited segments in batches, so that edits do not shift these."""

    name = "list-batches"
    outputs = table_paths("batches")

    def __init__(self, run: Run, config: MorphologyConfig) -> None:
        self._run, self._config = run, config
        self._sizes = Subtotals(run, "size_sums", "unedited", queried(run, "unedited", _SIZES))
        self.inputs = self._sizes.outputs

    def steps(self) -> list[Step]:
        return [self._sizes, self]

    def depends_on(self) -> Mapping[str, Any]:
        return self._config.model_dump(include={"min_volume_nm3"})

    def run_task(self, index: int) -> Outcome:
        voxel_nm3 = self._run.frame.voxel_nm3
        self._sizes.write_query(
            "batches",
            _BATCHES,
            least=self._config.min_volume_nm3 / voxel_nm3,
            most_cells=BATCH_CELLS,
            most_segments=BATCH_SEGMENTS,
            most_voxels=math.ceil(batch_nm3(self._run) / voxel_nm3),
        )
        if has_cell_files(self._run):
            return Outcome()
        warning = (
            "The run has too many cells for an SWC file each in cells/. "
            "Write one with `neuroloom export RUN CELL_ID FILE.swc`."
        )
        return Outcome(warnings=[warning])


class ListCells(Step):
    """Lists the segments that have a shape, each with a checksum of its voxels."""

    name = "list-cells"
    revision = 3
    outputs = table_paths("traced")

    def __init__(self, run: Run) -> None:
        self._run, self._pieces = run, Subtotals(run, "piece_sums", "pieces", self._sums)
        self.inputs = (*table_paths("batches"), *self._pieces.outputs)

    def steps(self) -> list[Step]:
        return [self._pieces, self]

    def _sums(self, parts: Sequence[int] | None) -> pa.Table:
        columns = ["segment_id", "digest", "has_mesh", "has_skeleton"]
        own = self._run.tables.read_parts("pieces", parts, columns)
        return self._run.tables.query(_PIECE_SUMS, own=own)

    def run_task(self, index: int) -> Outcome:
        self._pieces.write_query("traced", _TRACED, ["batches"])
        return Outcome()


class JoinCells(ByBatch):
    """Joins the blocks' pieces of each cell into one mesh and one skeleton."""

    name = "join-cells"
    cost = 5
    revision = 3
    outputs = (*SHAPE_OUTPUTS, *table_paths("joined"))
    keeps_work = True

    def __init__(self, run: Run, config: MorphologyConfig) -> None:
        super().__init__(run)
        self._config, parts = config, parts_holding(run, _PIECE_BLOCKS_PER_TASK)
        self._pieces = by_batch(run, "pieces", "pieces", "segment_id", None, parts)
        self.inputs = (*table_paths("batches", "traced"), *self._pieces.outputs)

    def depends_on(self) -> Mapping[str, Any]:
        return self._config.model_dump(include={"skeleton_margin_nm", "soma_radius_nm"})

    def steps(self) -> list[Step]:
        return [*self._pieces.steps(), self]

    def touched(self, changes: Changes) -> Sequence[int] | None:
        tables = self._run.tables
        return (
            tables.query(_CHANGED, ["traced", "joined"])[0].to_pylist()
            if tables.exists("joined")
            else None
        )

    def run_task(self, index: int) -> Outcome:
        tables = self._run.tables
        cells = tables.rows_between("traced", "batch", index, index).to_pylist()
        joined = tables.rows_of_part("joined", index, "cell_id")
        kept = {
            c["cell_id"] for c in cells if joined.get(c["cell_id"], {}).get("digest") == c["digest"]
        }
        stamp = self._run.manifest.edits
        cells = [
            joined[c["cell_id"]] if c["cell_id"] in kept else c | {"stamp": stamp} for c in cells
        ]
        if joined:
            # List the cells as unfinished before writing them, so that a retry after a kill redoes
            # them.
            listed = joined | {cell["cell_id"]: cell for cell in cells}
            unfinished = [c if i in kept else c | {"digest": None} for i, c in listed.items()]
            tables.write("joined", pa.Table.from_pylist(unfinished, _JOINED), index)
        writer = ShapeWriter(self._run, index)
        writer.keep(kept)
        self._join(writer, index, [c["cell_id"] for c in cells if c["cell_id"] not in kept])
        writer.write()
        tables.write("joined", pa.Table.from_pylist(cells, _JOINED), index)
        return Outcome()

    def _join(self, writer: ShapeWriter, index: int, ids: list[int]) -> None:
        meshes, graphs = defaultdict(list), defaultdict(list)
        pieces = self._pieces.rows_for(index)
        is_new = np.isin(pieces["segment_id"].to_numpy(), np.array(ids, np.uint64))
        # The order of the rows depends on how blocks are grouped, and the shapes must not.
        for piece in pieces.filter(is_new).sort_by("block").to_pylist():
            if piece["mesh"]:
                meshes[piece["segment_id"]].append(decode_mesh(piece["mesh"]))
            if piece["skeleton"]:
                graphs[piece["segment_id"]].append(decode_graph(piece["skeleton"]))
        for cell_id in ids:
            skeleton = join_skeletons(
                graphs.pop(cell_id), self._config.skeleton_margin_nm, self._config.soma_radius_nm
            )
            writer.add(cell_id, join_meshes(meshes.pop(cell_id)), skeleton)


class WriteSegmentProperties(Step):
    """Lets Neuroglancer list, sort and filter the longest cells."""

    name = "segment-properties"
    inputs = table_paths("described_cells")
    outputs = (_PROPERTIES,)

    def __init__(self, run: Run) -> None:
        self._run = run

    def run_task(self, index: int) -> Outcome:
        query = """
            SELECT cell_id::VARCHAR AS id, cable_nm / 1e3 AS cable_um,
                coalesce(volume_nm3, 0) / 1e9 AS volume_um3
            FROM described_cells ORDER BY cable_nm DESC, cell_id LIMIT $most
        """
        query = f"FROM ({query}) ORDER BY id::UBIGINT"
        values = self._run.tables.query(query, ["described_cells"], most=_MOST_LISTED).to_pydict()
        ids = values.pop("id")
        properties = [
            {"id": name, "type": "number", "data_type": "float32", "values": numbers}
            for name, numbers in values.items()
        ]
        info = {
            "@type": "neuroglancer_segment_properties",
            "inline": {"ids": ids, "properties": properties},
        }
        self._run.files.write(f"{_PROPERTIES}/info", json.dumps(info))
        return Outcome()
