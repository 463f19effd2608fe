"""Settings of the morphology stage."""

from __future__ import annotations

from pydantic import Field

from neuroloom.core.config import Config


class MorphologyConfig(Config):
    voxel_nm: float = Field(default=32.0, gt=0)
    """Meshes and skeletons are made at the scale of the segmentation nearest to this size."""
    min_volume_nm3: float = Field(default=2e6, ge=0)
    """Smaller segments get no mesh, no skeleton and no row in `cells`."""
    mesh_error_nm: float = Field(default=20.0, ge=0)
    """How far simplification may move a surface. 0 keeps every triangle."""
    skeleton_margin_nm: float = Field(default=200.0, gt=0)
    """A protrusion gets a branch if it reaches this far beyond 1.5 radii of its parent."""
    soma_radius_nm: float = Field(default=2500.0, gt=0)
    """A cell has a soma at its thickest point if it is at least this thick there."""
