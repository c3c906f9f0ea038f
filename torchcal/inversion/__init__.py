"""Inverse networks: parameters straight from an observation."""
