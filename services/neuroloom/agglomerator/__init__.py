"""From supervoxels to segments."""
