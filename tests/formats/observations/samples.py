"""Small made-up files in the layouts that agencies publish."""

import io
import json
import zipfile

import numpy as np
import pyogrio
import rasterio
import shapely

from torchcal.core.crs import reproject
from torchcal.core.study import Output
from torchcal.core.supports import Grid, TimeAxis
from torchcal.formats.observations.kinds import read_observations

UTM = "EPSG:32618"
GRID = Grid.north_up(4, 5, west=500_000, north=4_500_400, cell=100, crs=UTM)
DEPTH, FLOW = Output("depth", "m", 0), Output("flow", "m3/s")
DAYS = TimeAxis(np.datetime64("2011-09-01") + np.arange(5))
GROUND = np.full(GRID.size, 30.0)

RDB = """\
# Data provided for site 01000001
#    TS   parameter     Description
# 62614       00060     Discharge, cubic feet per second
# 70002       00065     Gage height, feet
# 70003       00010     Temperature, water, degrees Celsius
#
agency_cd\tsite_no\tdatetime\ttz_cd\t62614_00060\t62614_00060_cd\t70002_00065\t70003_00010
5s\t15s\t20d\t6s\t14n\t10s\t14n\t14n
USGS\t01000001\t2011-11-06 01:00\tEDT\t100\tA\t10.00\t9.5
USGS\t01000001\t2011-11-06 01:30\tEDT\tIce\tP\t11.00\t9.5
USGS\t01000001\t2011-11-06 01:00\tEST\t-999999\tP\t\t9.5
USGS\t01000001\t2011-11-06 01:30\tEST\t1250\tA:e\t12.50\t9.0
"""
PEAKS = """\
agency_cd\tsite_no\tpeak_dt\tpeak_tm\tpeak_va\tpeak_cd\tgage_ht\tag_gage_ht
5s\t15s\t10d\t6s\t8s\t33s\t8s\t8s
USGS\t01000001\t1889-06-00\t\t9000\t7,Bd\t\t
USGS\t01000001\t2010-03-14\t13:00\t1000\t2,5\t10.00\t10.50
USGS\t01000001\t2011-09-08\t\t2000\t\t20.00\t
"""
GRDC = """\
# Title:                 GRDC STATION DATA FILE
# missing values are indicated by -999.000
# GRDC-No.:              1234567
# Unit of measure:       m³/s
# Data lines: 3
# DATA
YYYY-MM-DD;hh:mm; Value
2011-09-01;--:--;      1.500
2011-09-02;--:--;   -999.000
2011-09-03;--:--;   1234.250
"""
OLD_GRDC = """\
# Unit:                  m³/s
YYYY-MM-DD;hh:mm; Original; Calculated; Flag
2011-09-01;--:--;      1.500;   -999.000; -999
2011-09-02;--:--;      7.000;      7.000;   99
2011-09-03;--:--;   1200.000;   1234.250;    1
"""
NRFA = """\
file,timestamp,2020-01-01T00:00:00
station,id,12345
station,name,"Upper Weir, left bank"
dataType,id,gdf
dataType,parameter,Flow
dataType,units,m3/s
data,last,2011-09-03
2011-09-01,1.500
2011-09-02,,M
2011-09-03,1234.250,E
"""
TIMES = ["01:00:00.000-04:00", "01:30:00.000-04:00", "01:00:00.000-05:00", "01:30:00.000-05:00"]
READINGS = {"00060": [100, -999999, -999999, 1250], "00065": [10, 11, -999999, 12.5]}
UNITS = {"00060": "ft3/s", "00065": "ft"}


def waterml(sites=("01000001",)):
    def series(site, code):
        values = zip(TIMES, READINGS[code], strict=True)
        return {
            "sourceInfo": {"siteCode": [{"value": site}]},
            "variable": {
                "variableCode": [{"value": code}],
                "unit": {"unitCode": UNITS[code]},
                "noDataValue": -999999.0,
            },
            "values": [
                {"value": [{"dateTime": f"2011-11-06T{t}", "value": str(v)} for t, v in values]}
            ],
        }

    every = [series(site, code) for site in sites for code in ("00065", "00060")]
    return json.dumps({"value": {"timeSeries": every}})


def water_data():
    """The rows of the USGS's newer API."""
    return [
        {
            "monitoring_location_id": "USGS-01000001",
            "parameter_code": code,
            "time": f"2011-11-06T{time}",
            "value": None if value < 0 else str(value),
            "unit_of_measure": UNITS[code].replace("3", "^3"),
        }
        for code in READINGS
        for time, value in zip(TIMES, READINGS[code], strict=True)
    ]


def degrees(points):
    return reproject(np.array(points, dtype=float), UTM, "EPSG:4326")


def stn_rows():
    """Three good marks in the first cells, and one for each reason to leave a mark out."""
    places = [*degrees(GRID.points[:6]), (-91.0, 30.4), (15.0, 0.0), (None, None)]
    levels = [100, 105, 110, None, -1000, 101, None, 12, 12]
    qualities = ["Excellent: +/- 0.05 ft", "VP: > 0.40 ft", "Unknown/Historical"]
    return [
        {
            "hwm_id": 500 + row,
            "eventName": "Example",
            "site_latitude": 41.0,
            "site_longitude": -76.0,
            "latitude_dd": lat,
            "longitude_dd": lon,
            "elev_ft": levels[row],
            "height_above_gnd": [1.0, None, 0.0, 4.0][row] if row < 4 else None,
            "hwmQualityName": qualities[row] if row < 3 else "Fair: +/- 0.20 ft",
            "verticalDatumName": "NGVD29" if row == 5 else "NAVD88",
            "horizontalDatumName": "NAD83",
            "uncertainty": 0.01,
            "hwm_uncertainty": None,
        }
        for row, (lon, lat) in enumerate(places)
    ]


def cells(rows, columns):
    """The box around a block of `GRID`'s cells, given as first and last."""
    (west, north), (east, south) = GRID.to_world(np.add(np.transpose([columns, rows]), [[0], [1]]))
    return shapely.box(west, south, east, north)


FLOOD = [cells((0, 2), (0, 2)) - cells((1, 1), (1, 1)), cells((3, 3), (4, 4))]
WET = np.array([[1, 1, 1, 0, 0], [1, 0, 1, 0, 0], [1, 1, 1, 0, 0], [0, 0, 0, 0, 1.0]])
DRIVERS = {".shp": "ESRI Shapefile", ".gpkg": "GPKG", ".geojson": "GeoJSON", ".kml": "LIBKML"}


def write_vectors(path, shapes, columns=None, crs="EPSG:4326", layer=None):
    """Write shapes given in `GRID`'s coordinates. A .zip or .kmz holds a shapefile or KML."""
    if path.suffix in (".zip", ".kmz"):
        inner = path.parent / f"{path.name}.parts" / f"{layer or 'doc'}.shp"
        inner.parent.mkdir(exist_ok=True)
        write_vectors(
            inner if path.suffix == ".zip" else inner.with_suffix(".kml"), shapes, columns
        )
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for part in sorted(inner.parent.iterdir()):
                archive.writestr(zipfile.ZipInfo(f"package/{part.name}"), part.read_bytes())
        return path
    moved = shapely.transform(np.array(shapes), lambda points: reproject(points, UTM, crs))
    columns = columns or {}
    pyogrio.raw.write(
        path,
        shapely.to_wkb(moved),
        [np.array(values) for values in columns.values()],
        list(columns),
        layer=layer,
        driver=DRIVERS[path.suffix],
        geometry_type=shapes[0].geom_type,
        crs=crs,
    )
    return path


def image(values, grid=GRID, nodata=None, name="", dtype="int16", **options):
    """The bytes of a GeoTIFF."""
    data = io.BytesIO()
    place = {"crs": grid.crs, "transform": rasterio.Affine(*grid.transform), "nodata": nodata}
    size = {"height": grid.rows, "width": grid.columns, "count": 1, "dtype": dtype}
    with rasterio.open(data, "w", "GTiff", **place, **size, **options) as raster:
        raster.write(np.asarray(values).astype(dtype), 1)
        raster.descriptions = (name,)
    return data.getvalue()


def on_map(spec, support=GRID, **keys):
    return read_observations(spec, support, DEPTH, **{"terrain": GROUND} | keys)[0]


def in_time(spec, output=FLOW, **keys):
    return read_observations(spec, DAYS, output, **keys)[0].field
