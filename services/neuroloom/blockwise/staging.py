"""The step that makes a user's volume cheap to read in blocks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

from neuroloom.core.boxes import Box, Grid
from neuroloom.core.steps import BlockStep
from neuroloom.storage.aligned import Readable
from neuroloom.storage.runs import Run
from neuroloom.storage.sources.opening import Images, Labels, Placed, open_source
from neuroloom.storage.volumes import Volume, create_volume, volume_outputs


class StageInput(BlockStep):
    """Copies an input into chunks one section deep, so that each file is decoded once.

    It has no tasks where blocks can be read straight from the input.
    """

    def __init__(self, run: Run, kind: Literal["images", "labels"]) -> None:
        self.name = f"read-{kind}"
        self._run, self._kind, self._volume = run, kind, f"work/input-{kind}"
        self._input = getattr(run.manifest, kind)
        self.outputs = volume_outputs(self._volume)
        block = run.frame.box.shape if self._input.by_section else run.grid.block
        self.grid = Grid(run.frame.box, (1 if self._input.by_section else block[0], *block[1:]))
        self._needed = self._input.by_section or not run.manifest.aligned

    def depends_on(self) -> Mapping[str, Any]:
        manifest = self._run.manifest
        geometry = manifest.model_dump(
            include={"size", "voxel_offset", "voxel_size_nm", "block_size", "aligned"}
        )
        return {self._kind: self._input.fingerprint, **geometry}

    def prepare(self) -> None:
        if not self._needed:
            return
        run, is_labels = self._run, self._kind == "labels"
        create_volume(
            run.files,
            self._volume,
            [run.frame],
            (1, *run.grid.block[1:]),
            "uint64" if is_labels else run.manifest.data_type,
            kind="segmentation" if is_labels else "image",
        )

    def task_count(self) -> int:
        return len(self.grid) if self._needed else 0

    def run_block(self, index: int, box: Box) -> None:
        self.copy().write(box, self._original().read(box))

    def _original(self) -> Placed:
        reader = Labels if self._kind == "labels" else Images
        return reader(open_source(self._input.path), self._run.frame)

    def copy(self) -> Volume:
        return self._run.volume(self._volume)

    def staged(self) -> Readable:
        """The input, unaligned, from wherever blocks of it are cheapest to read."""
        return self.copy() if self._needed else self._original()
