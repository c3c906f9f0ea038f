# Owen and Liuzzo's mixture emulator, with the bounds of the kriging package that they used.
defaults:
  - default
  - _self_

name: owen
components: 2
basis: fine
signed: false
kernel: rbf  # auto repeats their comparison of four kernels
separable: true
robust: false
input_map: {warp: false, mix: false, hidden: 0}
trend: raw
priors:
  noise_variance: {a: 1.0e-7}  # with this estimator, a fixed nugget
fit: {restarts: 8, runs: null, joint: true, estimator: likelihood}
