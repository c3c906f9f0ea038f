"""Spreading runs over workers and processes."""
