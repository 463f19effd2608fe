"""Cells' skeletons, with each node's compartment and whether its branch is done."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from neuroloom.core.arrays import FloatArray, IndexArray
from neuroloom.io.precomputed_shapes import encode_graph
from neuroloom.neurons.anatomy import PART_NAMED
from neuroloom.neurons.neuron import Neuron
from neuroloom.store.batches import rows_of_cells
from neuroloom.store.edit_log import DONE, Entry
from neuroloom.store.neurons import read_neurons
from neuroloom.viewer.imported_cuts import CUT_OFF
from neuroloom.viewer.moments import Moment
from neuroloom.viewer.shapes import Shape, Shapes

INFO = {
    "@type": "neuroglancer_skeletons",
    "vertex_attributes": [
        {"id": name, "data_type": "float32", "num_components": 1}
        for name in ("radius", "compartment", "done")
    ],
}
IN_PREVIEW = 2
"""The value of `done` that gives a node the colour of its part."""
# The columns of a skeleton's values. A node's branch is known by its number and its stored cell.
_RADIUS, _PART, _DONE, _BRANCH, _CELL = range(5)


class Skeletons(Shapes):
    def encoded(self, moment: Moment, cell: int) -> bytes:
        shape = self.of(moment, cell)
        values = _marked(moment, cell, shape) if len(shape.points_nm) else shape.values
        marks = values[:, [_PART, _DONE]].T.astype("<f4")
        if (split := moment.proposed) and cell in (*split.voxels, split.cell_id, CUT_OFF):
            marks[1] = IN_PREVIEW
        radii = values[:, _RADIUS].astype(np.float32)
        return encode_graph((shape.points_nm, radii, shape.elements)) + marks.tobytes()

    def stored(self, moment: Moment, cell: int) -> Shape:
        if (neuron := next(read_neurons(moment.run, [cell]), None)) is None:
            return _empty(moment.settled)
        nodes, branch = neuron.nodes, neuron.branch_of_node
        rows = rows_of_cells(moment.run, "branches", np.array([cell], np.uint64)).to_pydict()
        # An older run has no column for marks.
        done = [
            n
            for n, is_done in zip(rows["branch_id"], rows.get("done", ()), strict=False)
            if is_done
        ]
        children = np.flatnonzero(nodes["parent"] >= 0)
        edges = np.column_stack([nodes["parent"][children], children])
        own = np.full(len(branch), cell % 2**52)
        columns = [nodes["radius_nm"], nodes["part"], np.isin(branch, done), branch, own]
        return Shape(nodes["point_nm"], edges, np.column_stack(columns), moment.settled)

    def samples_nm(self, shape: Shape) -> FloatArray:
        return shape.points_nm[shape.elements.T[::-1]].astype(np.float64)

    def nodes_of(self, shape: Shape, neuron: Neuron) -> IndexArray:
        return shape.elements[:, 1]

    def made_anew(self, moment: Moment, cell: int) -> Shape:
        return _empty(moment.edit_id - 1)


def _empty(settled: int) -> Shape:
    return Shape(
        np.zeros((0, 3), np.float32), np.zeros((0, 2), np.int64), np.zeros((0, 5)), settled
    )


def _marked(moment: Moment, cell: int, shape: Shape) -> NDArray[np.float64]:
    """Returns the values with the marks of this moment, which the stored ones may not have."""
    values, latest = shape.values.copy(), moment.latest
    if latest is None:
        return values

    def mark(entry: Entry, is_in_force: bool) -> None:
        gaps = np.linalg.norm(shape.points_nm - entry.branch_nm[1], axis=1)
        if gaps.min() > 1 and cell not in entry.cells:
            return
        nearest = values[gaps.argmin(), _BRANCH:]
        nodes = (values[:, _BRANCH:] == nearest).all(axis=1)
        if entry.mark == DONE:
            values[nodes, _DONE] = is_in_force
        elif is_in_force and entry.mark in PART_NAMED:
            values[nodes, _PART] = PART_NAMED[entry.mark]

    # Marks that were made or undone between the stored skeleton's edit and this moment.
    first, last = min(shape.settled, moment.edit_id), max(moment.target, moment.edit_id)
    between = latest.at(last).since(first)
    undone = {entry.undoes for entry in between if entry.edit_id <= moment.edit_id}
    automatic = latest.base.automatic_edits
    ids = {entry.undoes or entry.edit_id for entry in between}
    entries = [latest.entries[n - automatic - 1] for n in sorted(ids) if n > automatic]
    marks = [(e, e.edit_id <= moment.edit_id and e.edit_id not in undone) for e in entries]
    for entry, is_in_force in sorted(marks, key=lambda pair: pair[1]):
        if entry.branch_nm:
            mark(entry, is_in_force)
    return values
