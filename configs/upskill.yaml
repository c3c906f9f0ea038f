defaults:
  - common
  - _self_

emulator: ???  # the folder that 'torchcal train model=lsg' wrote
coarse: ???  # coarse events: a file, a pattern such as 'A1/A1-*.wd' or '*/*.wd', or a list of them
variable: null  # the variable that holds depth, if a file has several
out: outputs/upskilled  # gets prediction.nc, peak.tif and probability.tif; a folder each if several
