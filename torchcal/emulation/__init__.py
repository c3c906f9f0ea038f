"""Basis, kernels, Gaussian processes and their fitting."""
