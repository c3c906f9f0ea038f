"""Hydra commands, progress and exit codes."""
