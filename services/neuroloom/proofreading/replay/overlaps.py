"""Which cells of the old run the voxels of a new segment lie in, over several µm."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import fastremap
import numpy as np
from numpy.typing import NDArray

from neuroloom.core.arrays import IdArray
from neuroloom.core.boxes import BlockGrid, Box, Triple, triple
from neuroloom.core.frames import Frame
from neuroloom.store.edit_state import EditState
from neuroloom.store.edited_volumes import read_segments
from neuroloom.store.run import SUPERVOXELS, Run
from neuroloom.store.supervoxels import segments_in

_SPACING_NM = 36.0
_BLOCK = (64, 512, 512)
_MOST_BLOCKS = 12
"""A segment is followed through this many blocks, so that a whole neuron costs no more."""


def steps_of(frame: Frame, spacing_nm: float) -> Triple:
    """Returns how many voxels apart samples lie along each axis."""
    return triple(max(round(spacing_nm / size), 1) for size in frame.voxel_nm)


@dataclass(frozen=True)
class Sample:
    """Evenly spaced voxels of some base segments of the new run, and their labels in both runs."""

    voxels: NDArray[np.int64]
    supervoxels: IdArray
    segments: IdArray
    old_cells: IdArray


class Overlaps:
    def __init__(self, old: EditState, new: Run, shared: Box) -> None:
        self._old, self._new, self._grid = old, new, BlockGrid(shared, _BLOCK)
        self._every = steps_of(new.frame, _SPACING_NM)
        self._labels = lru_cache(3 * _MOST_BLOCKS)(self._read)

    def sample(self, state: EditState, bases: Sequence[int], start: NDArray[np.int64]) -> Sample:
        """Follows some base segments outwards from a voxel z, y, x."""
        waiting = deque(self._grid.overlapping(Box.of_shape((1, 1, 1), triple(start))))
        seen, parts = set(waiting), list[tuple[np.ndarray, ...]]()
        while waiting and len(parts) < _MOST_BLOCKS:
            box = self._grid[block := waiting.popleft()]
            undivided, base_labels, old_cells = self._labels(block)
            chosen = np.isin(base_labels, bases)
            voxels = np.argwhere(chosen) * self._every + box.start
            supervoxels = state.divided(undivided.copy(), box, self._every)[chosen]
            parts.append((voxels, supervoxels, base_labels[chosen], old_cells[chosen]))
            reached = np.vstack([voxels, start])
            bounds = Box(triple(reached.min(axis=0)), triple(reached.max(axis=0) + 1))
            beside = self._grid.overlapping(bounds.grown(self._every))
            waiting.extend(number for number in beside if number not in seen)
            seen.update(beside)
        voxels, supervoxels, own_bases, old_cells = map(np.concatenate, zip(*parts, strict=True))
        ids, first, rows = np.unique(supervoxels, return_index=True, return_inverse=True)
        segments = state.segments_of(ids, own_bases[first].astype(np.uint64))[rows]
        return Sample(voxels, supervoxels, segments, old_cells.astype(np.uint64))

    def _read(self, block: int) -> tuple[IdArray, IdArray, IdArray]:
        """Returns a block's supervoxels and base segments in the new run, and its old cells."""
        box = self._grid[block]
        supervoxels = self._new.volume(SUPERVOXELS).read(box, self._every)
        ids = fastremap.unique(supervoxels)
        ids = ids[ids > 0]
        bases = segments_in(self._new, "unedited", ids)
        base_of = {0: 0} | dict(zip(ids.tolist(), bases.tolist(), strict=True))
        return (
            supervoxels,
            fastremap.refit(fastremap.remap(supervoxels, base_of)),
            fastremap.refit(read_segments(self._old.run, self._old, box, self._every)),
        )
