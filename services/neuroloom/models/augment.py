"""Random training crops with the faults of serial sections."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.generic]


def draw_crop(
    rng: np.random.Generator,
    image: NDArray[np.float32],
    maps: Sequence[Array],
    centre: Sequence[int],
    shape: tuple[int, int, int],
) -> tuple[NDArray[np.float32], list[Array]]:
    """A turned, scaled, mirrored and degraded crop of a normalised image and of its label maps.

    The crop is moved to lie inside the volume in z; in y and x the volume is mirrored at its edge.
    """
    depth, height, width = shape
    first = int(np.clip(centre[0] - depth // 2, 0, len(image) - depth))
    sections = range(first, first + depth)[:: rng.choice([1, -1])]
    angle = rng.uniform(0, 2 * np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    linear = (
        turn * np.exp(rng.uniform(-0.2, 0.1) + rng.uniform(-0.1, 0.1, 2)) * [rng.choice([1, -1]), 1]
    )
    corner = np.array([centre[2], centre[1]]) - linear @ [width / 2, height / 2]
    corners = corner + _misalignment(rng, depth)

    def warp(volume: Array, interpolation: int) -> Array:
        return np.stack(
            [
                cv2.warpAffine(
                    volume[z],
                    np.column_stack([linear, shift]),
                    (width, height),
                    flags=interpolation | cv2.WARP_INVERSE_MAP,
                    borderMode=cv2.BORDER_REFLECT,
                )
                for z, shift in zip(sections, corners, strict=True)
            ]
        )

    crop = warp(image, cv2.INTER_LINEAR).astype(np.float32, copy=False)
    return _degrade(rng, crop), [warp(volume, cv2.INTER_NEAREST) for volume in maps]


def _misalignment(rng: np.random.Generator, depth: int) -> NDArray[np.float64]:
    """Each section's shift: mostly none, sometimes one slipped section or a step."""
    shifts = np.zeros((depth, 2))
    if rng.random() < 0.25:
        start = int(rng.integers(depth))
        shifts[start : rng.choice([start + 1, depth])] = rng.normal(0, 4, 2)
    return shifts


def _degrade(rng: np.random.Generator, crop: NDArray[np.float32]) -> NDArray[np.float32]:
    per_section = (len(crop), 1, 1)
    crop *= np.exp(rng.normal(0, 0.15) + rng.normal(0, 0.07, per_section))
    crop += rng.normal(0, 0.2) + rng.normal(0, 0.1, per_section)
    if rng.random() < 0.2:
        z = rng.integers(len(crop))
        crop[z] = cv2.GaussianBlur(crop[z], (0, 0), rng.uniform(0.5, 2.5))
    if rng.random() < 0.5:
        crop += rng.uniform(0, 0.35) * rng.standard_normal(crop.shape, np.float32)
    if rng.random() < 0.05:
        crop[rng.integers(len(crop))] = 0
    return crop
