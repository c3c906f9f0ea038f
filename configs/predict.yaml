defaults:
  - common
  - _self_

emulator: ???  # the folder that 'torchcal train' wrote
design: ???  # a table with a column for each parameter and a row for each prediction
kernel: null  # as given to 'torchcal train', for an emulator with a kernel of your own
features: null  # the same for a network of your own
out: outputs/prediction  # gets prediction.nc, and report.html with the first rows
