"""Fitting a GP's hyperparameters with Lightning."""
