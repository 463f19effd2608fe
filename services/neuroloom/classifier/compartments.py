"""Axon or dendrite, from a segment's synapses and calibre."""

from __future__ import annotations

import math
from dataclasses import dataclass

from neuroloom.classifier.config import ClassifyConfig

_MIN_CABLE_NM = 2000
_AGREEMENT = 0.75


@dataclass(frozen=True)
class Segment:
    inputs: int
    outputs: int
    volume_nm3: float
    cable_nm: float | None = None
    radius_nm: float | None = None
    has_soma: bool = False


def compartment(segment: Segment, config: ClassifyConfig) -> tuple[str | None, str | None]:
    """The compartment and the evidence for it, or two Nones where it is unknown.

    Each synapse is a vote and the calibre is one more. Three in four must agree.
    """
    if segment.has_soma:  # a whole cell has both compartments
        return None, None
    synapses = {"axon": segment.outputs, "dendrite": segment.inputs}
    calibre = _calibre_vote(segment, config)
    total = sum(synapses.values()) + (calibre is not None)
    for name, count in synapses.items():
        if total and count + (calibre == name) >= _AGREEMENT * total:
            evidence = ["synapses"] * (count > 0) + ["calibre"] * (calibre == name)
            return name, " and ".join(evidence)
    return None, None


def _calibre_vote(segment: Segment, config: ClassifyConfig) -> str | None:
    if segment.radius_nm is None or (segment.cable_nm or 0) < _MIN_CABLE_NM:
        return None
    # Glia and myelinated axons are thick too, but have no synapses.
    if segment.radius_nm > config.thick_radius_nm:
        return "dendrite" if segment.inputs or segment.outputs else None
    # Glial sheets are thin too, but hold far more volume than a tube of their thickness.
    tube_radius_nm = math.sqrt(segment.volume_nm3 / (math.pi * (segment.cable_nm or 0)))
    is_tube = tube_radius_nm < 1.75 * segment.radius_nm
    # A thin segment that receives is likely a spine, so its calibre says nothing.
    is_thin = segment.radius_nm < config.thin_radius_nm and not segment.inputs
    return "axon" if is_thin and is_tube else None
