"""Geometry, errors and the stage contract."""
