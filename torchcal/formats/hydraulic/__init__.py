"""The native files of hydraulic models."""
