"""Grids and arrays."""
