"""The U-Net's encoder in 8-bit integers, which a CPU with VNNI multiplies twice as fast as bf16.

Features are bytes with a scale for each channel. The scales follow from the batch norms, so any
model can be quantized without sample images, and a result does not depend on the rest of its tile.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from neuroloom.models.unet import Residual, UNet, Unit

DEVIATIONS = 8.0
"""A channel's range ends this many standard deviations above its mean."""


class QuantizedUnit:
    """Takes bytes with the scales `before`, and gives bytes with the scales `after`."""

    def __init__(self, unit: Unit, before: Tensor, after: Tensor) -> None:
        conv = fuse_conv_bn_eval(unit.conv, unit.norm)
        assert conv.bias is not None
        weights = conv.weight * before.view(1, -1, 1, 1, 1) / after.view(-1, 1, 1, 1, 1)
        self._scales = weights.abs().amax(dim=(1, 2, 3, 4)).clamp(min=1e-12) / 127
        rounded = _rounded(weights / self._scales.view(-1, 1, 1, 1, 1))
        self._is_flat = conv.kernel_size[0] == 1
        axes = slice(1 if self._is_flat else 0, None)
        stride, padding = list(conv.stride[axes]), list(conv.padding[axes])
        self._geometry = (stride, padding, [1] * len(stride), 1)
        self._weights = torch.ops.onednn.qconv_prepack(
            rounded[:, :, 0] if self._is_flat else rounded, self._scales, 1.0, 0, *self._geometry
        )
        self._zeros, self._bias = torch.zeros(len(after), dtype=torch.int64), conv.bias / after

    def __call__(self, features: Tensor, shortcut: Tensor | None = None) -> Tensor:
        """Both are (z, y, x, channels). The result may be written over the shortcut."""
        weights = (1.0, 0, self._weights, self._scales, self._zeros)
        layer = (self._bias, *self._geometry, 1.0, 0)
        planes = features.permute(0, 3, 1, 2)
        if self._is_flat and shortcut is not None:
            summed: tuple[object, ...] = (1.0, 0, "sum", None, "relu", [], "")
            return torch.ops.onednn.qconv2d_pointwise.binary(
                planes, *weights, shortcut.permute(0, 3, 1, 2), *layer, None, *summed
            ).permute(0, 2, 3, 1)
        # Bytes end at 0, so storing a result as bytes is also its ReLU.
        kind = None if shortcut is None else torch.float32
        given = planes if self._is_flat else features[None].permute(0, 4, 1, 2, 3)
        found = torch.ops.onednn.qconv_pointwise(given, *weights, *layer, kind, "none", [], "")
        found = found.permute(0, 2, 3, 1) if self._is_flat else found[0].permute(1, 2, 3, 0)
        if shortcut is None:
            return found
        for own, section in zip(found, shortcut, strict=True):  # a section fits the cache
            section.copy_(own.add_(section).round_().clamp_(0, 255))
        return shortcut


class QuantizedLevel:
    """One level of the encoder: a unit that halves y and x, and then residual blocks."""

    def __init__(self, level: nn.Sequential, before: Tensor) -> None:
        first, blocks = cast(Unit, level[0]), cast(Sequence[Residual], level[1:])
        self.scales = scales_of(first, *(block.second for block in blocks))
        self._first, self._blocks = QuantizedUnit(first, before, self.scales), []
        for block in blocks:
            inner = scales_of(block.first)
            self._blocks.append(
                (
                    QuantizedUnit(block.first, self.scales, inner),
                    QuantizedUnit(block.second, inner, self.scales),
                )
            )

    def __call__(self, features: Tensor) -> Tensor:
        features = self._first(features)
        for first, second in self._blocks:
            features = second(first(features), features)
        return features


def _rounded(weights: Tensor) -> Tensor:
    """Rounds so that each kernel keeps its sum, since neighbouring features are alike.

    The weights nearest to a half are rounded the other way, as in SQuant (Guo et al., 2022).
    """
    exact = weights.flatten(2)
    rounded = exact.round()
    excess = (rounded - exact).sum(dim=2, keepdim=True).round()
    ranks = ((exact - rounded) * excess.sign()).argsort(dim=2, stable=True).argsort(dim=2)
    rounded -= excess.sign() * (ranks < excess.abs())
    return rounded.clamp(-127, 127).to(torch.int8).view(weights.shape)


def scales_of(*units: Unit) -> Tensor:
    """Returns the value of one step of a byte, for each channel of the sum of some units."""
    means = torch.stack([unit.norm.bias for unit in units]).sum(dim=0)
    deviations = torch.stack([unit.norm.weight for unit in units]).norm(dim=0)
    return (means.clamp(min=0) + DEVIATIONS * deviations).clamp(min=1e-6) / 255


class QuantizedEncoder:
    """The levels below the stem. Features come and go as (1, channels, z, y, x) in bf16."""

    def __init__(self, network: UNet) -> None:
        self._levels: list[QuantizedLevel] = []
        with torch.no_grad():
            self._scales = scales = scales_of(cast(Unit, network.stem[1]))
            for level in network.down:
                self._levels.append(QuantizedLevel(cast(nn.Sequential, level), scales))
                scales = self._levels[-1].scales

    def __call__(self, stem: Tensor) -> list[Tensor]:
        planes = stem[0].permute(1, 2, 3, 0)
        features = torch.empty(planes.shape, dtype=torch.uint8)
        factors = _along_a_row(1 / self._scales, planes)
        for own, section in zip(features.flatten(2), planes.flatten(2), strict=True):
            own.copy_(section.float().mul_(factors).round_().clamp_(max=255))
        found = []
        for level in self._levels:
            features = level(features)
            values = torch.empty(features.shape, dtype=stem.dtype)
            factors = _along_a_row(level.scales, features)
            for own, section in zip(values.flatten(2), features.flatten(2), strict=True):
                own.copy_(section.float().mul_(factors))
            found.append(values[None].permute(0, 4, 1, 2, 3))
        return found


def _along_a_row(scales: Tensor, features: Tensor) -> Tensor:
    """Repeats the channels' scales, since torch multiplies long rows faster than short ones."""
    return scales.repeat(features.shape[2])
