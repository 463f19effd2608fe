"""Settings of the align stage."""

from __future__ import annotations

from pydantic import Field

from neuroloom.core.config import Config


class AlignConfig(Config):
    max_rotation_deg: float = Field(default=6.0, ge=0, le=180)
    """The largest turn between neighbouring sections that is searched for."""
    min_correlation: float = Field(default=0.08, gt=0, lt=1)
    """A section that correlates less with each of the three before it is `unmatched`."""
