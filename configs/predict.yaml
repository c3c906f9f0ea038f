defaults:
  - common
  - _self_

emulator: ???  # the folder that 'torchcal train' wrote
design: ???  # a table with a column for each parameter and a row for each prediction
out: outputs/prediction  # gets prediction.nc, and report.html with the first rows
