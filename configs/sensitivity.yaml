defaults:
  - common
  - _self_

emulator: ???  # the folder that 'torchcal train' wrote
samples: null  # 128 to 65536; by default 16384, and down to 1024 for large maps
kernel: null  # as given to 'torchcal train', for an emulator with a kernel of your own
features: null  # the same for a network of your own
out: outputs/sensitivity  # gets sensitivity.csv, sensitivity.nc and report.html
