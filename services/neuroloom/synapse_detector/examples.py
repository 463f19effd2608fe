"""Training examples for the site network, drawn from synapse points and neuron labels."""

from __future__ import annotations

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from neuroloom.core.boxes import Box, triple
from neuroloom.core.frames import Frame
from neuroloom.models.augment import draw_crop
from neuroloom.models.training import Example
from neuroloom.storage.points import SynapsePoints

CROP = (8, 96, 96)

# A point says nothing of a synapse's extent. The contact is taken as synaptic close to the point,
# and as unknown out to where the largest synapses end.
_SURE_NM, _UNSURE_NM = 180.0, 450.0
_DEPTH_NM = 66.0
_POSITIVE_WEIGHT = 4.0


class Zone(IntEnum):
    NONE = 0
    UNKNOWN = 1
    PRE = 2
    POST = 3


def draw_zones(
    frame: Frame, labels: NDArray[np.uint64], synapses: SynapsePoints, complete: NDArray[np.bool_]
) -> tuple[NDArray[np.uint8], int]:
    """Each voxel's `Zone`, and the number of synapses that got sites.

    A site is the part of one partner that lies close to the other.
    """
    drawn = 0
    zones = np.where(complete, np.uint8(Zone.NONE), np.uint8(Zone.UNKNOWN))
    for point, pre_id, post_id in zip(
        synapses.points_nm, synapses.pre_ids, synapses.post_ids, strict=True
    ):
        voxel = Box.of_shape((1, 1, 1), triple(frame.voxels_at(point)))
        box = voxel.grown(frame.voxels_spanning(_UNSURE_NM)).clipped(frame.box)
        if not box.voxels:
            continue
        around, local = zones[box.slices(frame.box)], labels[box.slices(frame.box)]
        voxels = np.moveaxis(np.mgrid[box.slices()], 0, -1)
        distance = np.linalg.norm(frame.centres_nm(voxels) - point, axis=-1)
        pre, post = (local == pre_id), (local == post_id)
        if not (pre_id and post_id and pre.any() and post.any()):
            np.maximum(around, distance < 0.75 * _UNSURE_NM, out=around)
            continue
        for zone, own, other in ((Zone.PRE, pre, post), (Zone.POST, post, pre)):
            depth = ndimage.distance_transform_edt(~other, frame.voxel_nm)
            near = (own | (local == 0)) & (depth < 1.5 * _DEPTH_NM) & (distance < _UNSURE_NM)
            np.maximum(around, near, out=around)
            site = own & (depth < _DEPTH_NM) & (distance < _SURE_NM)
            around[site] = zone
        drawn += bool(site.any())
    return zones, drawn


class ExampleSource:
    """Crops around synapses, around dark membranes that are none, and anywhere."""

    def __init__(self, image: NDArray[np.float32], zones: NDArray[np.uint8]) -> None:
        self._image, self._zones = image, zones
        sparse = zones[:, ::8, ::8]
        negative = sparse == Zone.NONE
        darkness = ndimage.uniform_filter(image[:, ::4, ::4], (1, 3, 3))[:, ::2, ::2]
        dark = negative & (darkness < np.quantile(darkness, 0.05))
        pools = [np.argwhere(kind) * (1, 8, 8) for kind in (sparse >= Zone.PRE, dark, negative)]
        shares = np.array([0.5, 0.3, 0.2]) * [len(pool) > 0 for pool in pools]
        self._pools, self._shares = pools, shares / shares.sum()

    def draw(self, rng: np.random.Generator) -> Example:
        pool = self._pools[rng.choice(len(self._pools), p=self._shares)]
        centre = pool[rng.integers(len(pool))] + rng.integers((-2, -24, -24), (3, 25, 25))
        crop, (zones,) = draw_crop(rng, self._image, [self._zones], centre, CROP)
        target = np.stack([zones == Zone.PRE, zones == Zone.POST])
        weight = np.where(target, _POSITIVE_WEIGHT, zones != Zone.UNKNOWN).astype(np.float32)
        return Example(crop, target, weight)
