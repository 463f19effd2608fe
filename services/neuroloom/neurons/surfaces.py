"""A triangle mesh with its edges and areas, and cleaning one that a user brings."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from neuroloom.core.arrays import FloatArray, IndexArray, Mask
from neuroloom.neurons import trees


@dataclass(frozen=True)
class Surface:
    points: FloatArray
    faces: IndexArray

    @cached_property
    def _sides(self) -> tuple[IndexArray, IndexArray]:
        starts, ends = self.faces.T, self.faces.T[[1, 2, 0]]
        sides = np.minimum(starts, ends) * len(self.points) + np.maximum(starts, ends)
        keys, uses = np.unique(sides, return_counts=True)
        return keys, uses

    @cached_property
    def edges(self) -> IndexArray:
        return np.column_stack(np.divmod(self._sides[0], max(len(self.points), 1)))

    @property
    def rims(self) -> IndexArray:
        """The edges that border a hole."""
        keys, uses = self._sides
        return np.column_stack(np.divmod(keys[uses & 1 == 1], max(len(self.points), 1)))

    def edge_between(self, a: IndexArray, b: IndexArray) -> IndexArray:
        keys = np.minimum(a, b).astype(np.int64) * len(self.points) + np.maximum(a, b)
        return np.searchsorted(self._sides[0], keys)

    @cached_property
    def lengths(self) -> FloatArray:
        start, end = self.points.take(self.edges.T, axis=0)
        return _norms(end - start)

    @cached_property
    def graph(self) -> scipy.sparse.csr_array:
        return trees.graph_of(len(self.points), self.edges, self.lengths + 1e-6)

    @cached_property
    def pieces(self) -> IndexArray:
        return trees.parts_of(len(self.points), self.edges)

    @property
    def _corners(self) -> FloatArray:
        """The first, second and third corner of each face. `take` is far quicker than an index."""
        return self.points.take(self.faces.T, axis=0)

    @cached_property
    def normals(self) -> FloatArray:
        """Each face's normal, with a length equal to the face's area."""
        a, b, c = self._corners
        return np.cross(b - a, c - a) / 2

    @cached_property
    def areas(self) -> FloatArray:
        return _norms(self.normals)

    @cached_property
    def centres(self) -> FloatArray:
        a, b, c = self._corners
        return (a + b + c) / 3

    def cones(self, tips: Any) -> FloatArray:
        """The signed volume between each face and a point."""
        return np.sum((self.centres - tips) * self.normals, axis=1) / 3

    def volume(self) -> float | None:
        """Returns the enclosed volume, or None if there are holes or inconsistently wound faces."""
        closure = np.linalg.norm(self.normals.sum(axis=0)) / max(self.areas.sum(), 1e-9)
        if not len(self.faces) or len(self.rims) or closure > 1e-4:
            return None
        return abs(float(self.cones(self.points.mean(axis=0)).sum()))

    def only(self, chosen: Mask | IndexArray) -> tuple[Surface, IndexArray]:
        """Returns the chosen faces as a surface, and the indices of the vertices that they use."""
        used, corners = np.unique(self.faces[chosen], return_inverse=True)
        return Surface(self.points[used], corners.reshape(-1, 3)), used

    def samples(self, spacing: float) -> FloatArray:
        """Returns points that cover the surface, about `spacing` apart or closer."""
        corners = self.points[self.faces]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        splits, found = np.ceil(longest / spacing).clip(1, 64).astype(int), [np.zeros((0, 3))]
        for n in np.unique(splits):
            shares = [(i, j, n - i - j) for i in range(n + 1) for j in range(n + 1 - i)]
            weights = np.array(shares) / n if n > 1 else np.full((1, 3), 1 / 3)
            found.append((weights @ corners[splits == n]).reshape(-1, 3))
        return np.concatenate(found)

    def scattered(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Returns random points on the surface, spread evenly by area."""
        ends = np.cumsum(self.areas)
        faces = np.searchsorted(ends, (np.arange(count) + rng.random()) / count * ends[-1])
        weights = rng.dirichlet(np.ones(3), count)
        return np.einsum("nc,nca->na", weights, self.points[self.faces[faces]])


def _norms(vectors: FloatArray) -> FloatArray:
    """NumPy is slow to reduce an axis as short as this."""
    x, y, z = vectors.T
    return np.asarray(np.sqrt(x * x + y * y + z * z))


def cleaned(points: NDArray[Any], faces: NDArray[Any]) -> Surface:
    """Returns a surface without repeated or unused vertices, and repeated or degenerate faces."""
    firsts, merged = distinct_rows(points)
    faces = merged[faces]
    ranked = np.sort(faces, axis=1)
    chosen = np.zeros(len(faces), bool)
    chosen[distinct_rows(ranked)[0]] = True
    chosen &= np.diff(ranked, axis=1).all(axis=1)
    return Surface(points[firsts].astype(float), faces).only(chosen)[0]


def distinct_rows(rows: NDArray[Any]) -> tuple[IndexArray, IndexArray]:
    """Returns the index and the inverse of `np.unique(rows, axis=0)`, in a fifth of the time."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.append(True, np.diff(rows[order], axis=0).any(axis=1))[: len(rows)]
    inverse = np.empty(len(rows), np.int64)
    inverse[order] = np.cumsum(is_new) - 1
    return order[is_new], inverse
