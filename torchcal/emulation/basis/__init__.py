"""Reducing runs to the coefficients of principal components."""
