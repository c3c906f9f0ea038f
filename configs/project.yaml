defaults:
  - common
  - observed
  - runner: local
  - _self_

posterior: ???  # the folder that 'torchcal calibrate' wrote
emulator: null  # of the calibrated event, or of another with the same parameters
draws: 1000  # posterior draws behind the emulator's maps
thinned: 100  # rows of draws.csv, and runs of the simulator
exceed: [0.1, 0.5, 1.0]  # map the probability of exceeding each of these, in the output's units
model_error: true  # map the real flood, with the model's error; false maps the simulator's output
fixed: null  # values that are not taken from the posterior, such as fixed={inflow:12000}
flood: null  # which of several calibrated floods, by its name or number
simulate: false  # run the simulator of study= at the thinned draws, in place of an emulator
study: null  # with simulate: the study whose last level declares the simulator
output: null  # with simulate: which of the study's outputs; the first by default
discharge: null  # with simulate: another inflow, in m3/s
observation: null  # a file, or a list of files, to score the maps against
wet_depth: 0.03  # ground counts as flooded under more than this depth
kernel: null  # as given to 'torchcal train', for an emulator with a kernel of your own
features: null  # the same for a network of your own
out: outputs/projection
