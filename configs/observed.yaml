kind: null  # map, extent, marks or series; recognised from the file by default
quantity: null  # depth or elevation
units: null  # of the observation, such as ft
crs: null  # of the observation, such as EPSG:4326
sd: null  # the measurement error, in the output's units; estimated by default
datum_offset: null  # added to marks or a gauge's readings, in the output's units; or infer
error_rate: null  # the share of an extent's pixels that are wrong; estimated by default
threshold: null  # the depth above which an extent image shows water
variable: null  # the observation's NetCDF variable, band, column or gauge series
date_format: null  # for dates such as 01/02/2011: '%d/%m/%Y'
wet: null  # an image's wet classes, such as [1,2]; the usual codings are recognised
dry: null  # and its dry ones, such as [0] or nodata
area: null  # a file of polygons: the ground that an outline or an image surveyed
layer: null  # of a GeoPackage, KML or zip file that has several
where: null  # the marks or polygons to use, such as where={hwm_environment:Riverine}
