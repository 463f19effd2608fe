"""Excitatory or inhibitory, by logistic regression on two dendritic features."""

from __future__ import annotations

from scipy.special import expit

from neuroloom.classifier.dendrites import DendriteFeatures
from neuroloom.models.cards import Model


def cell_type(features: DendriteFeatures, model: Model) -> tuple[str, float]:
    """The likelier type and its probability."""
    values = (features.spines_per_um, features.shaft_synapses_per_um)
    inhibitory = float(expit(model.tensors["weights"] @ values + model.tensors["bias"][0]))
    return ("inhibitory", inhibitory) if inhibitory > 0.5 else ("excitatory", 1 - inhibitory)
