"""From segments to meshes and skeletons."""
