# Roth et al. (2023), with the choices of the authors' code where the paper is silent.
defaults:
  - default
  - _self_

name: paper
components: 18
basis: joint
signed: false
resample: bilinear
kernel: rbf
robust: false
input_map: {warp: false, mix: false, hidden: 0}
trend: raw
priors:
  # Their kernel is exp(-(d / l)^2) with l ~ Gamma(2, 2); ours has l / sqrt(2) as its lengthscale.
  lengthscale: {kind: gamma, a: 2.0, b: 2.8284271247461903}
  signal_sd: {kind: inverse-gamma, a: 2.0, b: 2.0}
  noise_variance: {kind: inverse-gamma, a: 2.0, b: 2.0}
  rho: {kind: normal, a: 1.0, b: 0.3333333333333333}
fit: {restarts: 3, runs: null, joint: true}
likelihood: reduced
