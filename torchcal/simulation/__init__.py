"""Designs, simulators and the ensemble runner."""
