"""Supervoxels by flood filling, as the base segmentation of Shapson-Coe et al. (2024)."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from neuroloom.blockwise.flooding import FloodModel
from neuroloom.core.boxes import Box, triple
from neuroloom.core.steps import GroupStep
from neuroloom.imaging.flood_field import FloodVolume
from neuroloom.imaging.normalised import MaskedImage
from neuroloom.models.flood.segmentation import (
    Labels,
    consensus,
    filled,
    flood_all,
    seeds_of,
    without_small,
)
from neuroloom.segmenter.config import SegmentConfig
from neuroloom.segmenter.supervoxels import WriteSupervoxels, ids_in_block
from neuroloom.store.run import SUPERVOXELS, Run
from neuroloom.store.schemas import table_path, table_paths
from neuroloom.store.volumes import volume_outputs

_DARKEST_SEED = -1.2
_GAP_NM = 50
_TRUSTED_COARSE_NM3 = 100_000 * 32 * 32 * 33
_LEAST_JACCARD = 0.5


class Flood(WriteSupervoxels):
    """Segments a block with each flood-filling network, and stores their consensus."""

    name = "flood"
    network = "large"
    cost = 2000
    inputs = FloodVolume.inputs
    outputs = (*WriteSupervoxels.outputs, table_path("flooded_faces"))

    def __init__(self, run: Run, config: SegmentConfig) -> None:
        super().__init__(run)
        self._config = config
        locations: tuple[str | None, ...] = config.flood_models or (None,)
        self._networks = [
            FloodModel(run, path, f"flood {number}") for number, path in enumerate(locations, 1)
        ]

    def depends_on(self) -> Mapping[str, Any]:
        return self._config.model_dump(include={"flood_both_orders", "flood_min_volume_nm3"})

    def models(self) -> Mapping[str, str]:
        return {role: sha for network in self._networks for role, sha in network.hashes().items()}

    def run_block(self, index: int, box: Box) -> None:
        run, frame = self._run, self._run.frame
        seen = box.grown((1, 1, 1), (0, 0, 0)).clipped(frame.box)
        fields = []
        for network in self._networks:
            margin = triple(size // 2 for size in network.planned().flood.field_of_view[::-1])
            fields.append((network.volume(seen, margin), network.location))
        fields.sort(key=lambda entry: -math.prod(entry[0].voxel_nm))
        results: list[Labels] = []
        for field, path in fields:
            taken = np.zeros(seen.shape, np.uint32)
            if results and field is fields[-1][0]:
                # The finest network floods only outside the coarsest network's large objects.
                taken = without_small(results[0], _TRUSTED_COARSE_NM3 / frame.voxel_nm3)
                edges = np.subtract([seen.start, field.held.stop], [field.held.start, seen.stop]).T
                field.allowed &= ~field.sampled(np.pad(taken > 0, edges, "edge"))
            labels = field.restored(self._flooded(field, path), seen)
            results.append(np.where(taken > 0, taken + labels.max(), labels))
        labels = consensus(results, self._config.flood_min_volume_nm3 / frame.voxel_nm3)
        labels = filled(labels, frame.voxel_nm, _GAP_NM) * ~MaskedImage(run).outside_tissue(seen)
        self._store(index, box, ids_in_block(index, labels[box.slices(seen)]))
        faces: Any = {str(axis): labels[face.slices(seen)] for axis, face in _faces(run, box)}
        np.savez_compressed(content := io.BytesIO(), **faces)
        run.block_table("flooded_faces").write(index, {"npz": [content.getvalue()]})

    def _flooded(self, field: FloodVolume, path: str | None) -> Labels:
        from neuroloom.models.flood.network import run_floods, updater  # torch is slow to import

        unfit = (ndimage.uniform_filter(field.image, (1, 7, 7)) < _DARKEST_SEED) | field.myelin
        seeds = seeds_of(field.image, field.voxel_nm, field.canvas().allowed & ~unfit)
        least = self._config.flood_min_volume_nm3 / math.prod(field.voxel_nm)
        orders = [seeds, seeds[::-1]] if self._config.flood_both_orders else [seeds]
        floods = (flood_all(field.canvas(), order, least) for order in orders)
        return consensus(run_floods(floods, updater(path, field.model.sha256)), least)


class MatchSeams(GroupStep):
    """Links supervoxels across block faces, by their overlap in the plane that both labelled."""

    name = "seams"
    inputs = (*volume_outputs(SUPERVOXELS), *table_paths("sizes", "flooded_faces"))
    outputs = (table_path("seams"),)

    def __init__(self, run: Run) -> None:
        self._run, self.grid, self.groups = run, run.grid, run.groups

    def run_block(self, index: int, box: Box) -> None:
        run = self._run
        own = run.block_table("sizes").read(index)["supervoxel_id"].to_numpy()
        pairs, scores, places = [np.empty((0, 2), np.uint64)], [np.empty(0)], [np.empty((0, 3))]
        content = run.block_table("flooded_faces").read(index)["npz"][0].as_py()
        with np.load(io.BytesIO(content)) as stored:
            for axis, face in _faces(run, box):
                ours = ids_in_block(index, stored[str(axis)])
                found, jaccard, voxels = matches(run.volume(SUPERVOXELS).read(face), ours)
                kept = np.isin(found[:, 1], own)
                pairs.append(found[kept])
                scores.append(0.9 + 0.1 * jaccard[kept])
                places.append(run.frame.centres_nm(voxels[kept] + face.start))
        names = ("a", "b", "score", "z_nm", "y_nm", "x_nm")
        values = [*np.concatenate(pairs).T, np.concatenate(scores), *np.concatenate(places).T]
        run.block_table("seams").write(index, dict(zip(names, values, strict=True)))


def matches(
    first: NDArray[np.uint64], second: NDArray[np.uint64]
) -> tuple[NDArray[np.uint64], NDArray[np.float64], NDArray[np.int64]]:
    """Returns the label pairs that mostly overlap, their Jaccard index, and a shared voxel."""
    both = np.column_stack([first.ravel(), second.ravel()])
    pairs, place, shared = np.unique(both, return_index=True, return_counts=True, axis=0)
    rows = (np.unique(ids, return_inverse=True)[1] for ids in pairs.T)
    jaccard = shared / (sum(np.bincount(row, shared)[row] for row in rows) - shared)
    kept = (jaccard > _LEAST_JACCARD) & pairs.all(axis=1)
    return pairs[kept], jaccard[kept], np.column_stack(np.unravel_index(place[kept], first.shape))


def _faces(run: Run, box: Box) -> list[tuple[int, Box]]:
    """Returns each axis with the plane just before the block, where that lies in the volume."""
    faces = []
    for axis, step in enumerate(np.eye(3, dtype=int)):
        face = Box(triple(box.start - step), triple(np.where(step, box.start, box.stop)))
        if face.clipped(run.frame.box).voxels:
            faces.append((axis, face))
    return faces
