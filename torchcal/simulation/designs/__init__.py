"""Choosing the settings to run."""
