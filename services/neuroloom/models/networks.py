"""Between a U-Net and its model file."""

from __future__ import annotations

import torch

from neuroloom.core.errors import InputError, first_line
from neuroloom.models.cards import Model, Tensors
from neuroloom.models.unet import UNet


def tensors_of(network: UNet) -> Tensors:
    return {name: values.cpu().numpy() for name, values in network.state_dict().items()}


def network_of(model: Model) -> UNet:
    try:
        network = UNet(len(model.tensors["head.bias"]) // 4, model.card.widths or ())
        network.load_state_dict({name: torch.tensor(v) for name, v in model.tensors.items()})
    except (KeyError, IndexError, RuntimeError) as error:
        raise InputError(
            f"{model.path} does not hold the network that its card describes "
            f"({first_line(error)}). Train it again."
        ) from error
    return network.eval()
