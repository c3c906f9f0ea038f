defaults:
  - common
  - sampler: smc
  - discrepancy: auto
  - _self_

emulator: ???  # the folder that 'torchcal train' wrote
observation: ???  # a file, a number, or a list such as [marks.csv,{file:image.tif,error_rate:0.05}]
likelihood: auto  # local or reduced; auto is the one that the emulator's model names
kind: null  # map, extent, marks or series; recognised from the file by default
quantity: null  # depth or elevation
units: null  # of the observation, such as ft
crs: null  # of the observation, such as EPSG:4326
sd: null  # the measurement error, in the output's units; estimated by default
error_rate: null  # the share of an extent's pixels that are wrong; estimated by default
threshold: null  # the depth above which an extent image shows water
variable: null  # the observation's NetCDF variable, band or column
date_format: null  # for dates such as 01/02/2011: '%d/%m/%Y'
kernel: null  # as given to 'torchcal train', for an emulator with a kernel of your own
features: null  # the same for a network of your own
out: outputs/posterior
