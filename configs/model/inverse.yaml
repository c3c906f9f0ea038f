name: inverse
method: inverse
noise:  # what may separate an observation from the simulator; each is [low, high], or null
  nugget_sd: null  # independent error, in the output's units; null is 0.1% to 10% of the runs' spread
  sill_sd: null  # smooth error; null is 1% to 50% of the runs' spread
  range: null  # its reach in time steps or map cells; null is 2% to 60% of the output's length
holdout: 0.2  # share of the runs kept out of training, to validate and to adjust the intervals
draws: 32  # noisy copies of each setting in an epoch
width: 64
layers: 4
epochs: 24
batch: 1024
learning_rate: 0.015
