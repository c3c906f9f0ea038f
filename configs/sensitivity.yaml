defaults:
  - common
  - _self_

emulator: ???  # the folder that 'torchcal train' wrote
samples: null  # 128 to 65536; by default 16384, and down to 1024 for large maps
out: outputs/sensitivity  # gets sensitivity.csv, sensitivity.nc and report.html
