"""Draws generated neurites as an electron microscope would show them."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from neuroloom.synthetic.neurites import Neurites, PlantedSynapse, smooth_noise

Plane = NDArray[np.float32]

_CYTOPLASM, _CLEFT, _MEMBRANE, _DENSITY = 172.0, 178.0, 92.0, 112.0
_MITOCHONDRION = 60.0
_SYNAPSE_RADIUS_PX, _CLOUD_RADIUS_PX = 26, 42
_FADING_PX_PER_SECTION = 8


def stain(rng: np.random.Generator, neurites: Neurites) -> NDArray[np.uint8]:
    labels = neurites.labels
    tones = _CYTOPLASM + rng.normal(0, 7, labels.max() + 1)
    tones[[label for label in neurites.dendrites if label < len(tones)]] += 10
    tones[0] = _CLEFT
    # Cut across, a microtubule is a dot that keeps its place from section to section.
    tubules = _blur((rng.random(labels.shape[1:]) < 0.003).astype(np.float32), 1.5) * 14
    image = np.empty(labels.shape, np.uint8)
    for z, section in enumerate(labels):
        depth = _distance_from(section == 0)
        picture = tones[section].astype(np.float32) - 45 * tubules.clip(0, 1) * (depth > 5)
        picture += 6 * smooth_noise(rng, section.shape, (2, 2))
        core = np.isin(section, list(neurites.dendrites)) & (depth > 30)
        cristae = _MITOCHONDRION + 14 * smooth_noise(rng, section.shape, (1.5, 1.5))
        picture += (cristae - picture) * _blur(core.astype(np.float32), 1)
        for synapse in neurites.synapses:
            _draw_synapse(rng, picture, section, depth, z, synapse)
        membrane = _MEMBRANE + 13 * smooth_noise(rng, section.shape, (4, 4))
        picture = np.where((depth > 0) & (depth < 2), np.minimum(picture, membrane), picture)
        picture = _blur(picture, 0.9) + 7 * smooth_noise(rng, section.shape, (0.7, 0.7))
        image[z] = (picture * rng.normal(1, 0.03)).clip(1, 255)
    return image


def _draw_synapse(
    rng: np.random.Generator,
    picture: Plane,
    section: NDArray[np.uint16],
    depth: Plane,
    z: int,
    synapse: PlantedSynapse,
) -> None:
    """A cloud of vesicles on one side of the cleft, and a dense band on the other."""
    away = (z - synapse.voxel[0]) * _FADING_PX_PER_SECTION
    if abs(away) > _CLOUD_RADIUS_PX:
        return
    y, x = np.ogrid[: len(picture), : picture.shape[1]]
    distance = np.sqrt((y - synapse.voxel[1]) ** 2 + (x - synapse.voxel[2]) ** 2 + away**2)
    pre = section == synapse.pre_id
    cloud = pre & (distance < _CLOUD_RADIUS_PX)
    picture -= 20 * (1 - distance / _CLOUD_RADIUS_PX) * cloud
    free = (cloud & (depth > 4)).view(np.uint8)
    for row, column in rng.permutation(np.argwhere(free))[::8].tolist():
        if free[row, column]:
            cv2.circle(free, (column, row), 8, (0,), -1)
            cv2.circle(picture, (column, row), 4, (rng.normal(110, 12),), -1)
            cv2.circle(picture, (column, row), 2, (rng.normal(160, 15),), -1)
    fading = np.where(pre, 0, (1.3 - _distance_from(pre) / 11).clip(0, 1))
    weight = _blur((fading * (distance < _SYNAPSE_RADIUS_PX)).astype(np.float32), 1.3)
    picture += (_DENSITY - picture) * weight


def _distance_from(mask: NDArray[np.bool_]) -> Plane:
    return np.asarray(cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, 5), np.float32)


def _blur(values: Plane, sigma: float) -> Plane:
    return np.asarray(cv2.GaussianBlur(values, (0, 0), sigma), np.float32)
