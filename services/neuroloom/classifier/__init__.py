"""Compartments and cell types."""
