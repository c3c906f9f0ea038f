defaults:
  - common
  - _self_

file: ???  # an output, table, observation, study or saved emulator; 'torchcal inspect FILE' also works
variable: null  # the NetCDF variable, array, band or column to look at
kernel: null  # as given to 'torchcal train', for an emulator with a kernel of your own
features: null  # the same for a network of your own
out: null  # a folder for preview.png; nothing is written without it
