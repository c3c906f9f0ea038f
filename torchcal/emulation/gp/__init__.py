"""The multi-fidelity Gaussian process, in GPyTorch."""
