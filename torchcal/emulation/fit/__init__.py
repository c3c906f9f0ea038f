"""Fitting its hyperparameters with Lightning."""
