"""A cell's mesh or skeleton at any moment, whether or not the stored ones have caught up.

The shape of an edited cell is put together from the shapes that its parts had before the edit.
"""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import NDArray

from neuroloom.core.arrays import FloatArray, IdArray, IndexArray, Mask
from neuroloom.core.frames import inside
from neuroloom.neurons.neuron import Neuron
from neuroloom.store.divisions import NEW
from neuroloom.store.edit_log import Entry
from neuroloom.store.edit_state import EditState
from neuroloom.store.neurons import read_neuron
from neuroloom.store.run import SUPERVOXELS
from neuroloom.viewer.caches import Cache
from neuroloom.viewer.imported_cuts import CUT_OFF, nodes_beyond
from neuroloom.viewer.moments import Moment
from neuroloom.viewer.sections import Supervoxels

_CACHE_BYTES = 2**29
_MOST_EDITS_REDONE = 100


@dataclass(frozen=True)
class Shape:
    points_nm: NDArray[np.float32]
    elements: IndexArray
    """The three points of each triangle, or the two of each edge."""
    values: NDArray[np.float64]
    """A row for each point."""
    settled: int
    """The edit that the stored shapes which it comes from reflected."""

    @property
    def size(self) -> int:
        return self.points_nm.nbytes + self.elements.nbytes + self.values.nbytes + 1000

    def where(self, is_kept: Mask) -> Shape:
        used, elements = np.unique(self.elements[is_kept], return_inverse=True)
        elements = elements.reshape(-1, self.elements.shape[1])
        return Shape(self.points_nm[used], elements, self.values[used], self.settled)


def joined(shapes: Sequence[Shape]) -> Shape:
    starts = np.cumsum([0, *(len(shape.points_nm) for shape in shapes[:-1])])
    return Shape(
        np.concatenate([shape.points_nm for shape in shapes]),
        np.concatenate([s.elements + start for s, start in zip(shapes, starts, strict=True)]),
        np.concatenate([shape.values for shape in shapes]),
        min(shape.settled for shape in shapes),
    )


class Shapes(ABC):
    def __init__(self) -> None:
        self._known = Cache[tuple[int, str], Shape](_CACHE_BYTES, lambda shape: shape.size)
        self._sampled = Cache[tuple[int, int], Supervoxels](8)

    @abstractmethod
    def stored(self, moment: Moment, cell: int) -> Shape:
        """Reads a cell's stored shape, which is empty if it has none."""

    @abstractmethod
    def made_anew(self, moment: Moment, cell: int) -> Shape:
        """Returns the shape of a cell whose parts' shapes are no longer stored."""

    @abstractmethod
    def samples_nm(self, shape: Shape) -> FloatArray:
        """Returns (k, elements, 3) points that should lie in each element's cell, best first."""

    @abstractmethod
    def nodes_of(self, shape: Shape, neuron: Neuron) -> IndexArray:
        """Returns the skeleton node that each element of a neuron's stored shape belongs to."""

    def of(self, moment: Moment, cell: int, depth: int = 0) -> Shape:
        cut = moment.proposed
        if (
            cut
            and cut.cell_id is not None
            and moment.run.manifest.imported
            and cell in (cut.cell_id, CUT_OFF)
        ):
            whole, neuron = self.stored(moment, cut.cell_id), read_neuron(moment.run, cut.cell_id)
            is_beyond = nodes_beyond(neuron, cut)[self.nodes_of(whole, neuron)]
            return whole.where(is_beyond == (cell == CUT_OFF))
        entry = moment.last_change(cell)
        key = (cell, entry.token if entry else str(moment.edit_id) if moment.is_before_base else "")
        known = self._known.find(key)
        if cell not in moment.unsettled_cells:
            if known is None or known.settled != moment.settled:
                known = self.stored(moment, cell)
                moment.check_stored_output()
                self._known.put(key, known)
            return known
        return known or self._known.get(key, lambda: self._edited(moment, cell, entry, depth))

    def _edited(self, moment: Moment, cell: int, entry: Entry | None, depth: int) -> Shape:
        if entry is None or cell not in entry.segments_after or depth > _MOST_EDITS_REDONE:
            return self.made_anew(moment, cell)
        before = moment.at(entry.edit_id - 1)
        # Going further back would not lead to stored shapes.
        if entry.edit_id <= moment.settled and entry is not moment.proposed:
            return self.made_anew(moment, cell)
        after = moment.state if entry is moment.proposed else moment.at(entry.edit_id).state
        parts = []
        for parent in entry.segments_before:
            shape = self.of(before, parent, depth + 1)
            if len(entry.segments_after) > 1 and len(shape.elements):
                shape = shape.where(self._owners(shape, parent, entry, after) == cell)
            parts.append(shape)
        whole = joined(parts)
        # It must not pass for the stored shape, once the stored outputs have caught up.
        return replace(whole, settled=min(whole.settled, before.edit_id))

    def _owners(self, shape: Shape, parent: int, entry: Entry, after: EditState) -> IdArray:
        """Returns the segment that each element of a parent's shape is in after an edit."""
        frame, grid = after.run.frame, after.run.grid
        samples = self.samples_nm(shape)
        last = np.subtract(frame.box.stop, 1)
        voxels = np.clip(frame.voxels_at(samples[..., ::-1]), frame.box.start, last)
        places = np.moveaxis((voxels - frame.box.start) // grid.block, -1, 0)
        may_have_moved = np.isin(np.ravel_multi_index(tuple(places), grid.counts), entry.blocks)
        found = np.full(may_have_moved.shape, parent, np.uint64)
        found[may_have_moved] = self._segments_at(after, voxels[may_have_moved])

        is_part = np.isin(found, np.array(entry.segments_after, np.uint64))
        owners = found[is_part.argmax(axis=0), np.arange(len(shape.elements))]
        is_known = is_part.any(axis=0)
        if not is_known.any():
            return np.full(len(owners), parent, np.uint64)
        tree = scipy.spatial.KDTree(samples[0, is_known], balanced_tree=False, compact_nodes=False)
        owners[~is_known] = owners[is_known][tree.query(samples[0, ~is_known])[1]]
        return np.asarray(owners)

    def _segments_at(self, state: EditState, voxels: NDArray[np.int64]) -> IdArray:
        if not len(voxels):
            return np.zeros(0, np.uint64)
        # Both parts of a split, in its preview and once it is made, ask for the same voxels.
        run, key = state.run, (len(voxels), zlib.crc32(voxels.tobytes()))
        found = self._sampled.get(
            key, lambda: Supervoxels.of(run, run.volume(SUPERVOXELS).at(voxels))
        )
        labels, present = found.labels.copy(), set(found.ids.tolist())
        for division in state.divisions:
            if division.supervoxel_id in present:
                present.add(division.new_id)
                rows = np.flatnonzero(inside(division.box, voxels))
                is_new = division.decoded()[*(voxels[rows] - division.box.start).T] == NEW
                labels[rows[is_new]] = division.new_id
        return found.segments(state, labels)
