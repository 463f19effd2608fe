"""The shift and rotation between two sections, by correlation.

A search over angles on thumbnails gives a first estimate. Patches at a finer scale refine it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from neuroloom.core.intensity import no_data
from neuroloom.core.rigid import Rigid

Plane = NDArray[np.float32]

_THUMBNAIL_SIDE = 256
_PATCHES_ACROSS = 6


@dataclass(frozen=True)
class Match:
    transform: Rigid
    """Lays the moving section on the fixed one."""
    correlation: float
    """Of the band-passed sections where they overlap."""
    chance: float
    """What the best of so many tries can reach between unrelated sections of this size."""


@dataclass(frozen=True)
class Texture:
    """A band-passed section, which is 0 where it has no data."""

    values: Plane
    pixel_nm: NDArray[np.float64]
    """x, y"""

    @classmethod
    def of(cls, section: NDArray[Any], pixel_nm: NDArray[np.float64]) -> Texture:
        present = (~no_data(section[None])[0]).astype(np.float32)
        # Membranes move between sections, so the finest detail is noise; the coarsest is shading.
        fine_nm = max(10.0, 0.8 * pixel_nm.max())
        fine, coarse = (
            _blur(section.astype(np.float32), sigma / pixel_nm)
            / _blur(present, sigma / pixel_nm).clip(1e-3)
            for sigma in (fine_nm, 6 * fine_nm)
        )
        values = (fine - coarse) * present
        if values.std() <= 1e-5 * np.abs(fine).max():
            return cls(np.zeros_like(values), pixel_nm)
        # Clipping keeps dirt and myelin from outvoting the neuropil.
        return cls((values / values.std()).clip(-2.5, 2.5), pixel_nm)

    def thumbnail(self) -> Texture:
        size = np.array(self.values.shape[::-1])
        small = np.maximum(np.rint(size / max(size.max() / _THUMBNAIL_SIDE, 1)), 1).astype(int)
        values = cv2.resize(self.values, small.tolist(), interpolation=cv2.INTER_AREA)
        return Texture(values.astype(np.float32), self.pixel_nm * size / small)

    def from_centre_nm(self, xy_px: NDArray[Any]) -> NDArray[np.float64]:
        return (xy_px - self._centre_px) * self.pixel_nm

    def moved(self, transform: Rigid) -> Plane:
        corners = np.array([[0, 0], [1, 0], [0, 1]])
        origin, right, down = (
            transform.apply(self.from_centre_nm(corners)) / self.pixel_nm + self._centre_px
        )
        matrix = np.column_stack([right - origin, down - origin, origin])
        return np.asarray(cv2.warpAffine(self.values, matrix, self.values.shape[::-1]), np.float32)

    @property
    def _centre_px(self) -> NDArray[np.float64]:
        return (np.array(self.values.shape[::-1]) - 1) / 2


def match(fixed: Texture, moving: Texture, max_rotation_deg: float) -> Match:
    transform = _search(fixed.thumbnail(), moving.thumbnail(), max_rotation_deg)
    for _ in range(2):
        transform = transform.then(_refine(fixed, moving.moved(transform), max_rotation_deg > 0))
    # Unrelated tissue decorrelates over about 60 nm, or a few pixels where those are larger.
    samples = fixed.values.size * np.prod(np.minimum(fixed.pixel_nm / 60, 1 / 3))
    correlation = _correlation(fixed.values, moving.moved(transform))
    return Match(transform, correlation, 7 / math.sqrt(samples))


def _blur(values: Plane, sigma_px: NDArray[np.float64]) -> Plane:
    return np.asarray(cv2.GaussianBlur(values, (0, 0), sigma_px[0], sigmaY=sigma_px[1]), np.float32)


def _search(fixed: Texture, moving: Texture, max_rotation_deg: float) -> Rigid:
    """The best whole-pixel shift, of up to half the section, at the best of a fan of angles."""
    padded = [fft.next_fast_len(size + size // 2, real=True) for size in fixed.values.shape]
    spectrum = fft.rfft2(fixed.values, padded)
    angles = np.linspace(-1, 1, 2 * math.ceil(max_rotation_deg) + 1) * max_rotation_deg
    best = (0.0, Rigid())
    for angle in angles.tolist():
        turned = fft.rfft2(moving.moved(Rigid(angle)), padded)
        surface = fft.fftshift(fft.irfft2(spectrum * turned.conj(), padded))
        y, x = np.unravel_index(surface.argmax(), padded)
        if surface[y, x] > best[0]:
            shift_nm = np.array([x - padded[1] // 2, y - padded[0] // 2]) * fixed.pixel_nm
            best = (surface[y, x], Rigid(angle, *shift_nm.tolist()))
    return best[1]


def _refine(fixed: Texture, moved: Plane, may_rotate: bool) -> Rigid:
    height, width = moved.shape
    side = min(height, width) // 4
    reach = max(4, max(height, width) // 60)
    if side < 12 or min(height, width) < side + 2 * reach:
        return Rigid()
    starts, shifts = [], []
    for y in np.linspace(reach, height - side - reach, _PATCHES_ACROSS).astype(int):
        for x in np.linspace(reach, width - side - reach, _PATCHES_ACROSS).astype(int):
            patch = moved[y : y + side, x : x + side]
            window = fixed.values[y - reach : y + side + reach, x - reach : x + side + reach]
            if min(np.count_nonzero(part) / part.size for part in (patch, window)) < 0.6:
                continue
            peak = _peak(cv2.matchTemplate(window, patch, cv2.TM_CCOEFF_NORMED))
            if peak is not None:
                starts.append((x + (side - 1) / 2, y + (side - 1) / 2))
                shifts.append(peak - reach)
    if len(starts) < 4:
        return Rigid()
    before = fixed.from_centre_nm(np.array(starts))
    return fit_rigid(before, before + np.array(shifts) * fixed.pixel_nm, may_rotate)


def _peak(surface: NDArray[Any]) -> NDArray[np.float64] | None:
    """The maximum's x and y, refined by a parabola. None where it lies on the rim."""
    y, x = np.unravel_index(surface.argmax(), surface.shape)
    if not (0 < y < len(surface) - 1 and 0 < x < surface.shape[1] - 1):
        return None
    low, top, high = np.array([surface[y, x - 1 : x + 2], surface[y - 1 : y + 2, x]], float).T
    return np.array([x, y]) + (high - low) / (2 * (2 * top - low - high) + 1e-12)


def fit_rigid(before: NDArray[np.float64], after: NDArray[np.float64], may_rotate: bool) -> Rigid:
    """The least-squares fit to (n, 2) points, reweighted so that outliers count for little."""
    source, target = (points[:, 0] + 1j * points[:, 1] for points in (before, after))
    weights = np.ones(len(source))
    for _ in range(8):
        source_mean, target_mean = (np.average(p, weights=weights) for p in (source, target))
        spin = np.sum(weights * (target - target_mean) * np.conj(source - source_mean))
        angle = np.angle(spin) if may_rotate else 0.0
        shift = target_mean - np.exp(1j * angle) * source_mean
        errors = np.abs(np.exp(1j * angle) * source + shift - target)
        weights = 1 / (1 + (errors / (2 * np.median(errors) + 1e-9)) ** 2)
    return Rigid(math.degrees(angle), float(shift.real), float(shift.imag))


def _correlation(first: Plane, second: Plane) -> float:
    both = (first != 0) & (second != 0)
    a, b = first[both].astype(np.float64), second[both].astype(np.float64)
    return float((a * b).sum() / math.sqrt((a * a).sum() * (b * b).sum())) if both.any() else 0.0
