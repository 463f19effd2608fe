"""Settings of the classify stage."""

from __future__ import annotations

from pydantic import Field

from neuroloom.core.config import Config


class ClassifyConfig(Config):
    thin_radius_nm: float = Field(default=75.0, gt=0)
    """A long tube with a median radius below this is evidence of an axon."""
    thick_radius_nm: float = Field(default=200.0, gt=0)
    """A long segment with a median radius above this is evidence of a dendrite."""
    min_shaft_nm: float = Field(default=15000.0, gt=0)
    """The least dendritic shaft on which spine and synapse densities are measured."""
