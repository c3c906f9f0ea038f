defaults:
  - common
  - _self_

file: ???  # an output, table, observation, study or saved emulator; 'torchcal inspect FILE' also works
variable: null  # the NetCDF variable, array, band, column or gauge series to look at
output: null  # of a study with several, the one to describe; all by default
quantity: null  # depth or elevation, for marks
date_format: null  # for dates such as 01/02/2011: '%d/%m/%Y'
wet: null  # an image's wet classes, such as [1,2]; the usual codings are recognised
dry: null  # and its dry ones, such as [0]
layer: null  # of a GeoPackage, KML or zip file that has several
where: null  # the marks or polygons to use, such as where={hwm_environment:Riverine}
kernel: null  # as given to 'torchcal train', for an emulator with a kernel of your own
features: null  # the same for a network of your own
out: null  # a folder for preview.png; nothing is written without it
