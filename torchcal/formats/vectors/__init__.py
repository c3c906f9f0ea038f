"""Geometries with attributes."""
