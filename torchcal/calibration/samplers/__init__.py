"""Samplers. Each takes a `Density` and returns its coordinates as `(chains, draws, size)`."""
