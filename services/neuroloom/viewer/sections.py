"""The segmentation at any moment, as a precomputed volume whose chunks are made on request.

The finest scale is relabelled from `supervoxels/`, which edits do not change. A coarser scale is
read from `segmentation/`, and relabelled only in the blocks where that may differ from the moment.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import fastremap
import numpy as np

from neuroloom.core.arrays import IdArray
from neuroloom.core.boxes import Box, Triple, triple
from neuroloom.store.edit_state import EditState
from neuroloom.store.run import SEGMENTATION, SUPERVOXELS, Run
from neuroloom.store.supervoxels import segments_in
from neuroloom.viewer.caches import Cache
from neuroloom.viewer.chunks import box_named
from neuroloom.viewer.moments import Moment

# One voxel thick, so that an edit reloads only what is in view. Neuroglancer picks the best shape.
_SHAPES = [(1, 256, 256), (64, 1, 256), (64, 256, 1)]
_CACHE_BYTES = 2**28


@dataclass(frozen=True)
class Supervoxels:
    """Some voxels of `supervoxels/`, with the base segment of each id among them."""

    labels: IdArray
    ids: IdArray
    bases: IdArray

    @classmethod
    def of(cls, run: Run, labels: IdArray) -> Supervoxels:
        labels = np.ascontiguousarray(labels, np.uint64)
        ids = fastremap.unique(labels)
        ids = ids[ids != 0]
        return cls(labels, ids, segments_in(run, "unedited", ids) if len(ids) else ids)

    def segments(self, state: EditState, divided: IdArray) -> IdArray:
        """`divided` is a copy of `labels` in which divided supervoxels have their parts' ids."""
        ids = fastremap.unique(divided)
        ids = ids[ids != 0]
        bases = self.bases[np.searchsorted(self.ids, state.undivided(ids))]
        segments = dict(zip(ids.tolist(), state.segments_of(ids, bases).tolist(), strict=True))
        return np.asarray(fastremap.remap(divided, segments | {0: 0}, in_place=True), np.uint64)


class Sections:
    def __init__(self) -> None:
        self._read = Cache[tuple[Box, Triple], Supervoxels](
            _CACHE_BYTES, lambda found: found.labels.nbytes
        )
        self._blocks = Cache[Moment, frozenset[int]](8)

    def info(self, moment: Moment) -> dict[str, Any]:
        stored = json.loads(moment.run.files.read(f"{SEGMENTATION}/info"))
        layout = {"encoding": "raw", "chunk_sizes": [shape[::-1] for shape in _SHAPES]}
        scales = [
            {name: scale[name] for name in ("key", "size", "voxel_offset", "resolution")} | layout
            for scale in stored["scales"]
        ]
        info = {"@type": stored["@type"], "type": "segmentation", "data_type": "uint64"}
        info |= {"num_channels": 1, "scales": scales}
        return info | {"mesh": "mesh"} if "cells" in moment.stored.tables else info

    def chunk(self, moment: Moment, scale: int, name: str) -> bytes | None:
        frames = moment.run.frame.pyramid()
        if scale >= len(frames) or not (box := box_named(name, _SHAPES, frames[scale].box)):
            return None
        if scale == 0:
            return self.finest(moment, box).tobytes()
        return self._coarse(moment, scale, box, frames[0].factor_to(frames[scale])).tobytes()

    def finest(self, moment: Moment, box: Box) -> IdArray:
        if moment.latest is None:
            return moment.run.volume(SEGMENTATION).read(box).astype(np.uint64)
        return self.segments(moment.state, box)

    def segments(self, state: EditState, box: Box, every: Triple = (1, 1, 1)) -> IdArray:
        """Returns the segments at every so many voxels of a box."""
        run = state.run
        found = self._read.get(
            (box, every), lambda: Supervoxels.of(run, run.volume(SUPERVOXELS).read(box, every))
        )
        return found.segments(state, state.divided(found.labels.copy(), box, every))

    def _coarse(self, moment: Moment, scale: int, box: Box, factor: Triple) -> IdArray:
        run = moment.run
        labels = run.volume(SEGMENTATION, scale).read(box).astype(np.uint64)
        moment.check_stored_output()
        covered = box.finer(factor).clipped(run.frame.box)
        regions = [run.grid[n].clipped(covered) for n in self._unsettled(moment, covered)]
        for region in regions:
            labels[region.coarser(factor).slices(box)] = 0
        for region in regions:
            # Each coarse voxel takes the label of its first fine voxel.
            first = triple(-(-np.array(region.start) // factor))
            start = triple(np.multiply(first, factor))
            if np.less(start, region.stop).all():
                own = self.segments(moment.state, Box(start, region.stop), factor)
                labels[Box.of_shape(own.shape, first).slices(box)] = own
        return labels

    def _unsettled(self, moment: Moment, box: Box) -> list[int]:
        """Returns the blocks within a box in which the stored segmentation may be another."""
        grid = moment.run.grid
        if moment.is_before_base:
            return grid.overlapping(box)
        entries = moment.unsettled_entries
        blocks = self._blocks.get(
            moment, lambda: frozenset(n for entry in entries if entry.voxels for n in entry.blocks)
        )
        return [n for n in grid.overlapping(box) if n in blocks] if blocks else []
