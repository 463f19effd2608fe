"""Settings of the agglomerate stage."""

from __future__ import annotations

from pydantic import Field

from neuroloom.core.config import Config


class AgglomerateConfig(Config):
    threshold: float = Field(default=0.5, gt=0, le=1)
    """Regions merge while the mean affinity between them is at least this. Lower merges more."""
    min_volume_nm3: float = Field(default=4e6, ge=0)
    """A smaller segment joins the neighbour to which it has the highest mean affinity."""
