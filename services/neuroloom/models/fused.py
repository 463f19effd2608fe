"""The U-Net rewritten for inference: the same function, with less memory traffic."""

from __future__ import annotations

import copy

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from neuroloom.models.device import Backend
from neuroloom.models.unet import UNet, Unit


class FusedUnit(nn.Module):
    """A unit with its batch norm folded in. On a CPU its shortcut and ReLU join the kernel too."""

    def __init__(self, unit: Unit, backend: Backend) -> None:
        super().__init__()
        self.conv = fuse_conv_bn_eval(unit.conv, unit.norm)
        self._one_kernel = backend.device == "cpu" and torch.backends.mkldnn.is_available()

    def forward(self, features: Tensor, shortcut: Tensor | None = None) -> Tensor:
        conv = self.conv
        if not self._one_kernel:
            result = conv(features)
            return torch.relu_(result if shortcut is None else result.add_(shortcut))
        layer = (conv.weight, conv.bias, conv.padding, conv.stride, conv.dilation, 1)
        if shortcut is None:
            return torch.ops.mkldnn._convolution_pointwise(features, *layer, "relu", [], "")
        # The sum is written over the shortcut, which nothing reads again.
        return torch.ops.mkldnn._convolution_pointwise_.binary(
            shortcut, features, *layer, "add", None, "relu", [], ""
        )


def fuse(network: UNet, backend: Backend, outputs: int) -> UNet:
    """A copy that infers the first `outputs`, on the backend's device and with channels last."""
    fused = copy.deepcopy(network).eval().requires_grad_(False)
    for values in fused.head.parameters():
        values.data = values.data[: 4 * outputs]
    for parent in list(fused.modules()):
        for name, child in parent.named_children():
            if isinstance(child, Unit):
                setattr(parent, name, FusedUnit(child, backend))
    return fused.to(backend.device, backend.dtype, memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
