"""Settings of the segment stage."""

from __future__ import annotations

from pydantic import Field

from neuroloom.core.config import Config, ModelPath


class SegmentConfig(Config):
    model: ModelPath = None
    """A model from `neuroloom train segmenter`. The default is the shipped one."""
    interior_threshold: float = Field(default=0.8, gt=0, lt=1)
    """Seeds lie where the in-plane affinity is above this. Higher makes more supervoxels."""
    seed_spacing_nm: float = Field(default=60.0, gt=0, le=1000)
    """A seed is the deepest interior point within this distance."""
