# DNN-Q of Bhatnagar, Chang, Kim and Wang; docs/inversion.md says which values are theirs.
defaults:
  - inverse
  - _self_

name: dnnq
method: inverse
draws: 30  # noisy copies of each run, drawn once
width: 64
layers: 4
epochs: 1000  # at most
batch: 100
learning_rate: 0.001
lstm:
  lags: 5  # the present step and those before it
  units: 8  # in each direction
  dropout: 0.04
  ridge: 1.0e-6  # times the sum of squared weights, added to the mean squared error
  patience: 50  # epochs without a better validation loss before training stops
