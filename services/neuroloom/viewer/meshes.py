"""Cells' meshes in Neuroglancer's single-resolution format."""

from __future__ import annotations

import zlib

import numpy as np

from neuroloom.core.arrays import FloatArray, IndexArray
from neuroloom.core.boxes import Box, triple
from neuroloom.io.precomputed_shapes import encode_mesh
from neuroloom.neurons.neuron import Neuron
from neuroloom.neurons.skeletons import Mesh
from neuroloom.store.edited_volumes import read_segments
from neuroloom.store.shapes import read_meshes
from neuroloom.store.supervoxels import from_blocks
from neuroloom.viewer.caches import Cache
from neuroloom.viewer.moments import Moment
from neuroloom.viewer.shapes import Shape, Shapes, joined

# A simplified surface lies up to about 20 nm from the voxels.
_DEPTHS_NM = (30, 70)
_VOXEL_NM = 40
_CACHE_BYTES = 2**28
_EMPTY = Mesh(np.zeros((0, 3), np.float32), np.zeros((0, 3), np.uint32))


class Meshes(Shapes):
    def __init__(self) -> None:
        super().__init__()
        self._named = Cache[str, Shape](_CACHE_BYTES, lambda shape: shape.size)

    def fragments(self, moment: Moment, cell: int) -> list[str]:
        """Names a cell's mesh by its content, so that the page fetches only those that changed."""
        if not len((shape := self.of(moment, cell)).elements):
            return []
        name = f"{cell}-{zlib.crc32(shape.points_nm.tobytes())}-{len(shape.elements)}"
        self._named.put(name, shape)
        return [name]

    def encoded(self, moment: Moment, cell: int, name: str) -> bytes | None:
        """The page keeps a fragment under its name, so a later edit must not change its content."""
        if (shape := self._named.find(name)) is None:
            if name not in self.fragments(moment, cell):
                return None
            shape = self.of(moment, cell)
        return encode_mesh(Mesh(shape.points_nm, shape.elements.astype(np.uint32)))

    def stored(self, moment: Moment, cell: int) -> Shape:
        return _shape(read_meshes(moment.run, [cell]).get(cell, _EMPTY), moment.settled)

    def samples_nm(self, shape: Shape) -> FloatArray:
        a, b, c = shape.points_nm[shape.elements.T]
        normals = np.cross(b - a, c - a)
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-9)
        return np.stack([(a + b + c) / 3 - depth * normals for depth in _DEPTHS_NM])

    def nodes_of(self, shape: Shape, neuron: Neuron) -> IndexArray:
        return neuron.vertices["node"][shape.elements[:, 0]]

    def made_anew(self, moment: Moment, cell: int) -> Shape:
        """Meshes the cell's voxels, block by block."""
        from neuroloom.morphology.meshing.meshes import mesh_block  # zmesh is slow to import

        run, state, shapes = moment.run, moment.state, [_shape(_EMPTY, -1)]
        if not (bases := state.bases_of(cell)):
            return shapes[0]
        rows = run.tables.rows_with("unedited", "segment_id", np.array(bases, np.uint64))
        blocks = from_blocks(run, "sizes", rows["supervoxel_id"].to_numpy())["block"]
        frame = min(run.frame.pyramid(), key=lambda f: abs(min(f.voxel_nm) - _VOXEL_NM))
        factor = run.frame.factor_to(frame)
        for block in np.unique(blocks.to_numpy()).tolist():
            # The margin closes the surface, also where the cell ends at the block's face.
            box = run.grid[block].coarser(factor).grown((1, 1, 1))
            present = box.finer(factor).clipped(run.frame.box)
            first = triple(-(-np.array(present.start) // factor))
            present = Box(triple(np.multiply(first, factor)), present.stop)
            own = read_segments(run, state, present, factor) == cell
            mask = np.zeros(box.shape, np.uint8)
            mask[Box.of_shape(own.shape, first).slices(box)] = own
            meshes = mesh_block(mask, [1], frame.within(box), 0)
            shapes += [_shape(mesh, -1) for mesh in meshes.values()]
        return joined(shapes)


def _shape(mesh: Mesh, settled: int) -> Shape:
    points = mesh.vertices_nm.astype(np.float32)
    return Shape(points, mesh.faces.astype(np.int64), np.zeros((len(points), 0)), settled)
