import json
import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from torchcal.core.crs import crs_name, reproject
from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.core.observations import Extent, Marks, Measured
from torchcal.core.resampling import locate
from torchcal.core.study import Output
from torchcal.core.supports import Grid, Scalar, TimeAxis
from torchcal.formats.observations.kinds import read_observations
from torchcal.formats.outputs import read
from torchcal.formats.rasters.ascii_grid import write_ascii_grid
from torchcal.formats.rasters.geotiff import write_geotiff

# The first column of cells starts on the zone's central meridian, 75 degrees west.
GRID = Grid.north_up(2, 3, west=500_000, north=200, cell=100, crs="EPSG:32618")
DEPTH, FLOW = Output("depth", "m", 0), Output("flow", "m3/s")
DAYS = TimeAxis(np.datetime64("2011-09-11") + np.arange(4))
STEPS = TimeAxis(np.arange(4))
MAP = np.array([[0, 1.5, np.nan], [2, 0.25, 0]])


@pytest.fixture
def observe(tmp_path):
    def observe(text, support=GRID, output=DEPTH, **keys):
        (tmp_path / "seen.txt").write_text(text, encoding="utf-8")
        return read_observations(tmp_path / "seen.txt", support, output, **keys)[0]

    return observe


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("x,y,depth,sd\n500050,50,1.524,0.03048\n500150,150,0,\n", {}),
        ("Easting;Northing;Water Depth (ft);Error\n500050;50;5,0;0,1\n500150;150;dry;\n", {}),
        ("X (m),Y (m),depth_cm,sd_mm,dry\n500050,50,152.4,30.48,no\n500150,150,,,yes\n", {}),
        ("POINT_X,POINT_Y,depth,units,sd\n500050,50,5,ft,0.1\n500150,150,0,m,0\n", {}),
        ("x,y,h,sd,wet\n500050,50,5,0.1,1\n500150,150,,,0\n", {"quantity": "depth", "units": "ft"}),
        ("x,y,ground_elev,depth,sd\n500050,50,9,1.524,0.03048\n500150,150,9,0,\n", {}),
    ],
)
def test_marks_in_many_layouts(observe, text, keys):
    marks = observe(text, **keys)
    np.testing.assert_array_equal(marks.points, [[500050, 50], [500150, 150]])
    assert (marks.quantity, marks.crs, marks.is_dry.tolist()) == ("depth", None, [False, True])
    assert marks.values[0] == pytest.approx(1.524)
    np.testing.assert_allclose(marks.sd, [0.03048, np.nan])


@pytest.mark.parametrize(
    "position",
    ["0.001,-74.999", "0.001N,74.999W", "0° 0' 3.6 N,74°59'56.4\"W", "1e-3,\u221274.999"],
)
def test_survey_in_degrees_and_feet(observe, position):
    marks = observe(f"Site,Lat,Long,WSE_ft\nA,{position},100\n")
    assert (marks.quantity, marks.crs, marks.labels) == ("elevation", "EPSG:4326", ["A (line 2)"])
    np.testing.assert_allclose(marks.points, [[-74.999, 0.001]])
    np.testing.assert_allclose(marks.values, [30.48])


@pytest.mark.parametrize(
    ("point", "name", "crs"),
    [
        ([-74.999, 0.001], None, "EPSG:4326"),
        ([-74.999, 0.001], "urn:ogc:def:crs:OGC:1.3:CRS84", "EPSG:4326"),
        ([500050, 50], "urn:ogc:def:crs:EPSG::32618", "EPSG:32618"),
    ],
)
def test_geojson(observe, point, name, crs):
    geometry = {"type": "Point", "coordinates": point}
    document = {"features": [{"geometry": geometry, "properties": {"Depth": 1.234, "x": 7}}]}
    document["crs"] = name and {"properties": {"name": name}}
    marks = observe(json.dumps(document))
    assert (marks.points.tolist(), marks.values.tolist(), marks.crs) == ([point], [1.234], crs)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,height\n500050,50,1\n", "quantity=depth or quantity=elevation"),
        ("x,y,depth,elevation\n500050,50,1,9\n", "key 'quantity'"),
        ("x,y,depth_a,depth_b\n500050,50,1,9\n", "key 'variable'"),
        ("x,y,depth\n-74.999,0.001,1\n", "crs=EPSG:4326"),
        ("x,y,depth\n50,500050,1\n", "order of x and y"),
        ("lon,lat,depth\n500050,50,1\n", "line 2.*no longitude"),
        ("x,y,depth\n500050,50,-9999\n", "line 2.*not possible"),
        ("x,y,depth\n500050,50,1\n500050,50,\n", "line 3 lacks"),
        ("x,y,elevation\n500050,50,400\n", "units=ft"),
        ("date,flow\n2011-09-01,1\n", "cannot be used as a series"),
        ("a,b\n1,2\n", "columns x and y"),
        ('{"features": [{"geometry": {"type": "Polygon"}}]}', "feature 1 is not one point"),
        ('{"features": 3}', "not GeoJSON"),
    ],
)
def test_unclear_marks_name_the_remedy(observe, text, message):
    with pytest.raises(InputError, match=message):
        observe(text, terrain=np.full(6, 120.0))


def test_degrees_need_an_emulator_with_a_crs(observe):
    with pytest.raises(InputError, match="add 'crs' to the study"):
        observe("lon,lat,depth\n-74.999,0.001,1\n", Grid(2, 3, GRID.transform))


def test_assumptions_are_stated(tmp_path, caplog):
    write_ascii_grid(tmp_path / "a.asc", MAP, Grid(2, 3, GRID.transform))
    with caplog.at_level(logging.INFO, "torchcal"):
        (seen,) = read_observations(tmp_path / "a.asc", GRID, DEPTH)
    assert crs_name(seen.field.support.crs) == "EPSG:32618"
    assert "no CRS is stated" in caplog.text
    assert "no units are stated; taken as m" in caplog.text


def test_extents(tmp_path):
    wet, path = np.sign(MAP), tmp_path / "a.tif"
    write_geotiff(path, wet, GRID)
    (seen,) = read_observations(path, GRID, DEPTH, error_rate=0.1, threshold=0.2)
    assert (type(seen), seen.error_rate, seen.threshold) == (Extent, 0.1, 0.2)
    assert isinstance(read_observations(path, GRID, DEPTH, kind="map")[0], Measured)
    write_geotiff(path, wet * 255, GRID)
    with pytest.raises(InputError, match="kind=extent or kind=map"):
        read_observations(path, GRID, DEPTH)
    (seen,) = read_observations(path, GRID, DEPTH, kind="extent")
    np.testing.assert_array_equal(seen.field.values, wet)


def test_water_surface_becomes_depth(tmp_path):
    write_geotiff(tmp_path / "a.tif", MAP + 119.5, GRID)
    keys = {"quantity": "elevation", "terrain": np.full(6, 120.0)}
    (seen,) = read_observations(tmp_path / "a.tif", GRID, DEPTH, **keys)
    np.testing.assert_array_equal(seen.field.values, [[0, 1, np.nan], [1.5, 0, 0]])


def test_shared_keys_fill_in_and_own_keys_overrule(tmp_path):
    write_geotiff(tmp_path / "a.tif", MAP, GRID, units="m")
    (tmp_path / "b.csv").write_text("x,y,depth\n-74.999,0.001,10\n")
    spec = [tmp_path / "a.tif", {"file": tmp_path / "b.csv", "sd": 0.2}]
    depths, marks = read_observations(spec, GRID, DEPTH, units="ft", crs=4326, sd=0.1, kind=None)
    np.testing.assert_array_equal(depths.field.values, MAP)
    assert (crs_name(depths.field.support.crs), depths.sd) == ("EPSG:32618", 0.1)
    assert (marks.values[0], marks.crs, marks.sd) == (3.048, "EPSG:4326", 0.2)
    with pytest.warns(TorchcalWarning, match="'error_rate' does not apply"):
        read_observations(spec[0], GRID, DEPTH, error_rate=0.1)
    with pytest.raises(InputError, match="listed twice"):
        read_observations(spec[:1] * 2, GRID, DEPTH)


@pytest.mark.parametrize(
    "spec",
    [
        MAP,
        MAP.ravel(),
        MAP.tolist(),
        np.nan_to_num(MAP, nan=-9999),
        np.ma.masked_equal(np.nan_to_num(MAP, nan=7), 7),
        xr.DataArray(MAP, GRID.coords()).sortby("y"),
    ],
)
def test_maps_in_memory(spec):
    (seen,) = read_observations(spec, GRID, DEPTH)
    assert seen.field.support.matches(GRID)
    np.testing.assert_array_equal(seen.field.values, MAP)


def test_tables_numbers_and_observations_in_memory():
    table = pd.DataFrame({"x": [500050.0], "y": [50], "depth": [1.234]})
    (marks,) = read_observations(table, GRID, DEPTH)
    assert marks.values[0] == 1.234
    assert read_observations([marks], GRID, DEPTH) == [marks]
    numbers = read_observations([2.5, "3.5"], Scalar(), FLOW, sd=0.1)
    assert [(float(each.field.values), each.sd) for each in numbers] == [(2.5, 0.1), (3.5, 0.1)]
    (series,) = read_observations(pd.Series([1.0, 2], DAYS.times[1:3]), DAYS, FLOW)
    np.testing.assert_array_equal(series.field.support.times, DAYS.times[1:3])


@pytest.mark.parametrize("support", [DAYS, STEPS])
@pytest.mark.parametrize(
    "text",
    [
        "1\nNA\n3\n4\n",
        "flow\n1\n-9999\n3\n4\n",
        "step,flow\n0,1\n2,3\n3,4\n",
        "day,flow\n1,1\n3,3\n4,4\n",
        "date,flow,stage\n14/09/2011,4,9\n13/09/2011,3,9\n11/09/2011,1,9\n",
        "Date;Flow [l/s]\n11.09.2011;1000\n12.09.2011;\n13.09.2011;3000\n14.09.2011;4000\n",
    ],
)
def test_series_with_gaps(observe, support, text):
    field = observe(text, support, FLOW).field
    known = ~np.isnan(field.values)
    np.testing.assert_array_equal(field.support.times[known], support.times[[0, 2, 3]])
    np.testing.assert_allclose(field.values[known], [1, 3, 4])


def test_a_rate_is_not_taken_for_a_length(observe):
    seen = observe("day,runoff (mm/day)\n0,7\n1,8\n", STEPS, Output("runoff", "mm/day"))
    np.testing.assert_array_equal(seen.field.values, [7, 8])


def test_spreadsheet_day_numbers(observe):
    assert (
        observe("date,flow\n40797,1\n40798,2\n", DAYS, FLOW).field.support.times[0] == DAYS.times[0]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2\n3\n", "3 values and no times"),
        ("date,flow\n2011-09-11,1\n2011-09-12,2\n", "'start' and 'step'"),
        ("step,flow\n0,1\n1,2\n1,3\n", "line 4 repeats"),
        ("step,a,b\n0,1,2\n1,2,3\n", "key 'variable'"),
        ("step,level_ft\n0,1\n1,2\n", "cannot be converted"),
        ("x,y,depth\n1,2,3\n", "cannot be used as marks"),
    ],
)
def test_unclear_series_name_the_remedy(observe, text, message):
    with pytest.raises(InputError, match=message):
        observe(text, STEPS, FLOW)


def test_reference_observations_need_no_keys(data):
    terrain = read(data / "selinsgrove/dem10.asc")
    files = sorted((data / "selinsgrove/observations").iterdir())
    seen = read_observations(files, terrain.support, DEPTH, terrain=terrain.flat)
    assert [type(each) for each in seen] == [Measured, Measured, Extent, Marks, Marks]
    plain, survey = seen[3:]
    points = reproject(survey.points, survey.crs, terrain.support.crs)
    np.testing.assert_allclose(points, plain.points, rtol=0, atol=0.1)
    depths = survey.values - terrain.flat[locate(terrain.support, points)]
    np.testing.assert_allclose(depths, plain.values, atol=0.01)
