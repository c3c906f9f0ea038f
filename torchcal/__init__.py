"""Multi-fidelity emulation and Bayesian calibration of flood simulators."""
