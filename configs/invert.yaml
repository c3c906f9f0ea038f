defaults:
  - common
  - _self_

emulator: ???  # the folder that 'torchcal train model=inverse' wrote
observation: ???  # a file with one series or map, or one series per row; or a list of files
variable: null  # the column or variable to read, where a file has several
units: null  # the observation's units, where they differ from the study's, such as cfs
crs: null  # a map's coordinate system, where the file lacks one
date_format: null  # such as %d/%m/%Y, for a time column whose dates are ambiguous
out: outputs/estimates  # gets estimates.csv
