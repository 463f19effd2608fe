"""From the image to supervoxels."""
