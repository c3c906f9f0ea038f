# Roth et al. (2022) with constant noise. Add model.distance_to=FILE to emulate their distance;
# levels= makes it their fine-only or coarse-only emulator.
defaults:
  - paper
  - _self_

name: scalar
resample: nearest
priors:
  lengthscale: {kind: gamma, a: 2.0, b: 1.4142135623730951}  # their Gamma(2, 1); see paper.yaml
