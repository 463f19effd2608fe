"""The tasks, files and bytes of a run that is planned but never made."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from neuroloom.agglomerator.merge.hierarchy import SEAM_FOREST, SEAM_REGIONS
from neuroloom.blockwise.publishing import Publish
from neuroloom.blockwise.shuffle import Regroup
from neuroloom.connectome import synapse_annotations
from neuroloom.morphology import segment_neurons
from neuroloom.morphology import stages as morphology
from neuroloom.pipeline.estimate.pixels import coarser
from neuroloom.pipeline.estimate.sample import Sample, filled_voxels
from neuroloom.pipeline.graph import Node, graph_of, readers_of
from neuroloom.pipeline.ledger import MOST_MARKS
from neuroloom.pipeline.stages import STAGES
from neuroloom.store.manifest import Manifest
from neuroloom.store.run import CELLS, DAMAGE, IMAGE, LEDGER, Run, is_intermediate
from neuroloom.store.schemas import table_path
from neuroloom.store.shapes import MESHES, SKELETONS

OTHERS = "others"
"""Stands for the files that no step owns."""
_RECORD_WRITES = 4
"""A step's record is written as it begins, once it is prepared, as it ends, and at its release."""
_LEDGER_FILE_BYTES = 200


class Simulation:
    """The real steps of a run without voxels, told the counts that earlier steps would leave.

    They write their volumes' metadata into the empty folder `root`. `pixels` are windows of the
    images, which otherwise compress as the sample's did. `more_bytes` gives, by step, what the
    sample is too small for.
    """

    def __init__(
        self,
        sample: Sample,
        root: Path,
        manifest: Manifest,
        pixels: NDArray[Any] | None = None,
        more_bytes: Mapping[str, float] | None = None,
    ) -> None:
        self.sample, self.run, self._pixels = sample, Run(root, manifest), pixels
        self.run.save()
        self.times = math.prod(sample.sides_in(self.run.frame))
        """How much more tissue it has than the sample."""
        self._segment_times = sample.segments_in(self.run.frame)
        # These three are by output.
        self.files = Counter({OTHERS: sample.others.files})
        # The report shows only so many cells and synapses, so it stops growing.
        unreported = round(sample.report_bytes * max(1 - self.times, 0))
        self.bytes = Counter({OTHERS: sample.others.size - unreported})
        self.chunks: Counter[str] = Counter()
        self.tasks: Counter[Node] = Counter()
        self.written: Counter[Node] = Counter()
        self.written_bytes: Counter[Node] = Counter()
        self.released: set[str] = set()
        self.ledger_writes = self.peak_files = self.peak_bytes = 0
        self.peak_step = ""
        # The steps ask these two how much there is to do.
        vars(self.run.tables)["row_count"] = self.rows
        vars(self.run.files)["count"] = lambda name, most=None: self.files[name]
        self.graph = graph_of(self.run, STAGES)
        self._readers = {node: readers_of(node, self.graph) for node in self.graph}
        for place, node in enumerate(self.graph):
            self._add(node, (more_bytes or {}).get(node.name, 0))
            self.peak_files = max(self.peak_files, self.stored(self.files))
            if self.stored(self.bytes) > self.peak_bytes:
                self.peak_bytes, self.peak_step = self.stored(self.bytes), node.name
            self._release(self.graph[: place + 1])

    def stored(self, amounts: Mapping[str, int]) -> int:
        return sum(amount for output, amount in amounts.items() if output not in self.released)

    def rows(self, table: str) -> int:
        if table == "batches":  # a batch ends at each multiple of each of the three limits
            volume_nm3 = self.run.frame.box.voxels * self.run.frame.voxel_nm3
            return 1 + int(
                max(self.rows("cells") - 1, 0) // morphology.BATCH_CELLS
                + max(self.rows("segments") - 1, 0) // morphology.BATCH_SEGMENTS
                + max(volume_nm3 - 1, 0) // morphology.batch_nm3(self.run)
            )
        times = self._segment_times if table in ("segments", "cells") else self.times
        return round(self.sample.rows.get(table, 0) * times)

    def _add(self, node: Node, more_bytes: float) -> None:
        step = node.step
        if isinstance(step, synapse_annotations.WriteSynapseAnnotations):
            far = np.multiply(self.run.frame.box.shape, self.run.frame.voxel_nm)[::-1]
            info = synapse_annotations._info(max(self.rows("synapses"), 1), [0, 0, 0], far.tolist())
            self.run.files.write(f"{step.outputs[0]}/info", json.dumps(info))
        else:
            step.prepare()
        self.tasks[node] = tasks = step.task_count()
        for output in step.outputs:
            if self.run.manifest.aligned and output.startswith(f"{DAMAGE}/"):
                continue
            self.files[output], size = self._output(step, output, tasks)
            self.bytes[output] = round(size + more_bytes / len(step.outputs))
            # Grounds are blanked first, in case of a kill.
            self.written[node] += self.files[output] * (1 + output.startswith("work/grounds"))
            self.written_bytes[node] += self.bytes[output]
        marks = tasks if tasks <= MOST_MARKS else 1
        self.files[f"{LEDGER}/{node.name}"] = 1 + marks
        self.bytes[f"{LEDGER}/{node.name}"] = (1 + marks) * _LEDGER_FILE_BYTES
        self.ledger_writes += _RECORD_WRITES + marks

    def _release(self, finished: Sequence[Node]) -> None:
        """As the driver does."""
        done = set(finished)
        for node in finished:
            readers = self._readers[node]
            is_for_edits = not node.follows_edits and any(r.follows_edits for r in readers)
            if done.issuperset(readers) and not (is_for_edits or node.step.keeps_work):
                self.released.update(filter(is_intermediate, node.step.outputs))

    def _output(self, step: Any, output: str, tasks: int) -> tuple[int, float]:
        """Returns its files and its bytes."""
        volume, _, key = output.rpartition("/")
        sampled = self.sample.stored(output)
        size = sampled.size * self.times
        if self.run.files.exists(f"{output}/zarr.json"):
            shards, size = self._volume(step, output, output, 0)
            return 1 + shards, size
        if key[:1] == "s" and key[1:].isdigit():
            return self._volume(step, output, volume, int(key[1:]))
        if output.endswith(".parquet"):
            parts = self._parts(step, output, tasks)
            of_rows = (sampled.size - sampled.footer * sampled.files) * self.times
            return parts, of_rows + sampled.footer * parts if parts else 0
        if isinstance(step, Regroup):  # each round moves all the rows
            first = step.shuffle.folder(0)
            return tasks + (output == first), self.sample.stored(first).size * self.times
        if isinstance(step, synapse_annotations.WriteSynapseAnnotations):
            indexes = synapse_annotations._indexes(step._stored_info())
            return 1 + sum(2 ** index["sharding"]["shard_bits"] for index in indexes), size
        if step.name == "publish-shapes":
            return tasks + (output in (MESHES, SKELETONS)), size
        if output == CELLS:
            return (self.rows("cells"), size) if self._has_cell_files() else (0, 0)
        if step.name == "second-opinions":
            return tasks, sampled.size / max(sampled.files, 1) * tasks
        return sampled.files or int(key == "info"), sampled.size

    def _has_cell_files(self) -> bool:
        return self.rows("cells") <= segment_neurons.MOST_CELL_FILES

    def _parts(self, step: Any, output: str, tasks: int) -> int:
        if isinstance(step, Publish):
            return self.files[step.inputs[0]]
        if output == table_path("typed_cells"):
            return self.files[table_path("described_cells")]
        if output == table_path("described") and not self._has_cell_files():
            return 0
        if output == table_path(SEAM_FOREST):
            return sum(map(len, step._hierarchy.windows))
        if output == table_path(SEAM_REGIONS):
            return len(step._hierarchy.levels[-1])
        if output == table_path("classes"):
            return tasks if self.run.files.exists("tissue/info") else 0
        is_optional = step.name in self.sample.seconds and not self.sample.stored(output).files
        return 0 if is_optional else tasks

    def _volume(self, step: Any, output: str, name: str, scale: int) -> tuple[int, float]:
        """A scale that the sample lacks is like its coarsest. A mask that it lacks is empty."""
        own: Any = self.run.volume(name, scale)
        layout = own._layout
        holds_images = name == IMAGE or step.name == "read-images"
        if holds_images and self._pixels is not None and own.dtype == self._pixels.dtype:
            factors = np.divide(self.run.frame.box.shape, own.box.shape).round().astype(int)
            per_voxel = _bytes_per_voxel(layout, coarser(self._pixels, *factors[1:]))
        elif measured := self.sample.bytes_per_voxel.get(name):
            per_voxel = measured[min(scale, len(measured) - 1)]
            per_voxel *= own.dtype.itemsize if holds_images else 1
        else:
            per_voxel = _bytes_per_voxel(layout, np.zeros(layout.chunks.block, own.dtype))
        self.chunks[output] = len(layout.chunks)
        return len(layout.shards), per_voxel * filled_voxels(self.run, name, scale)


def _bytes_per_voxel(layout: Any, values: NDArray[Any]) -> float:
    return sum(map(len, layout.encode(values[None]))) / values.size
