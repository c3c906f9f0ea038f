"""The CF conventions, as other programs write them and as they read ours."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr

from torchcal.core.crs import reproject, same_crs
from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.core.supports import Grid, Mesh
from torchcal.formats.outputs import as_field, read
from torchcal.formats.rasters.netcdf import write_netcdf, write_netcdf_runs
from torchcal.formats.results.posterior import read_posterior, write_posterior

NAN = np.nan
UTM = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": -75.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_easting": 500_000.0,
    "false_northing": 0.0,
}
WGS84 = {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}
GRS80 = WGS84 | {"inverse_flattening": 298.257222101}
BRITISH = UTM | {
    "longitude_of_central_meridian": -2.0,
    "latitude_of_projection_origin": 49.0,
    "scale_factor_at_central_meridian": 0.9996012717,
    "false_easting": 400_000.0,
    "false_northing": -100_000.0,
    "semi_major_axis": 6377563.396,
    "inverse_flattening": 299.3249646,
}
LONG_ISLAND = GRS80 | {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [41 + 2 / 60, 40 + 40 / 60],
    "latitude_of_projection_origin": 40 + 10 / 60,
    "longitude_of_central_meridian": -74.0,
    "false_easting": 984_250.0,
    "false_northing": 0.0,
}


def write(path, values, attrs, mappings=None, corner=(0, 0), units="m", form="NETCDF4"):
    """Two by two raw values; the first cell's centre is at `corner`."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        for axis, start, step in zip("xy", corner, (1, -1), strict=True):
            file.createDimension(axis, 2)
            file.createVariable(axis, "f8", axis)[:] = [start, start + step]
            file[axis].units = units
        file.createVariable("depth", values.dtype, ("y", "x"))[:] = values.reshape(2, 2)
        file["depth"].setncatts(attrs)
        for name, mapping in (mappings or {}).items():
            file.createVariable(name, "i4").setncatts(mapping)
    return path


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("values", "attrs", "expected"),
    [
        (np.float32([-9999, 0, 0.1, 7]), {"valid_min": 0}, [NAN, 0, 0.1, 7]),
        (np.float32([-1, 0, 0.1, 0.11]), {"valid_max": 0.1}, [-1, 0, 0.1, NAN]),
        (np.int8([-1, 0, 1, 2]), {"valid_range": np.int8([0, 1])}, [NAN, 0, 1, NAN]),
        (np.float64([-1, 0, 1, 2]), {"valid_range": "0, 1"}, [NAN, 0, 1, NAN]),
        (
            np.int16([-1, 0, 300, 301]),
            {
                "valid_range": np.int16([0, 300]),
                "scale_factor": np.float32(0.01),
                "add_offset": 1.0,
            },
            [NAN, 1, 4, NAN],
        ),
        (np.int16([-1, 0, 30, 31]), {"valid_max": 3.0, "scale_factor": 0.1}, [-0.1, 0, 3, NAN]),
        (
            np.int8([0, 100, -6, -5]),
            {"valid_range": np.int8([0, -6]), "_Unsigned": "true"},
            [0, 100, 250, NAN],
        ),
    ],
)
def test_values_outside_the_valid_range_are_no_data(tmp_path, form, values, attrs, expected):
    path = write(tmp_path / "a.nc", values, attrs, form=form)
    for field in (read(path), as_field(xr.load_dataset(path)["depth"], "array")):
        np.testing.assert_allclose(field.flat, expected, rtol=1e-6)


@pytest.mark.parametrize("limits", [[1.0, 0.0], [1.0], "none"])
def test_a_senseless_valid_range_is_named(tmp_path, limits):
    with pytest.raises(InputError, match="valid"):
        read(write(tmp_path / "a.nc", np.ones(4), {"valid_range": limits}))


@pytest.mark.parametrize(
    ("mapping", "units", "corner", "code", "place"),
    [
        (UTM | WGS84, "m", (343e3, 4518e3), 32618, (343e3, 4518e3)),
        (UTM | {"false_easting": 500.0}, "km", (343, 4518), 32618, (343e3, 4518e3)),
        (UTM | GRS80, "m", (343e3, 4518e3), 26918, (343e3, 4518e3)),
        (BRITISH, "m", (423e3, 198e3), 27700, (423e3, 198e3)),
        (LONG_ISLAND, "US_survey_foot", (1e6, 2e5), 2263, (1e6, 2e5)),
        ({"grid_mapping_name": "latitude_longitude"}, "degrees", (8, 50), 4326, (8, 50)),
    ],
)
def test_a_grid_mapping_without_wkt(tmp_path, mapping, units, corner, code, place):
    mappings = {"other": {"epsg": 3857}, "crs": mapping}
    attrs = {"grid_mapping": "other: a b crs: x y" if code == 27700 else "crs"}
    grid = read(write(tmp_path / "a.nc", np.ones(4), attrs, mappings, corner, units)).support
    assert same_crs(grid.crs, f"EPSG:{code}") and not same_crs(grid.crs, "EPSG:32617")
    expected = reproject(np.array([place], float), f"EPSG:{code}", "EPSG:4326")
    np.testing.assert_allclose(reproject(grid.points[:1], grid.crs, "EPSG:4326"), expected, 0, 2e-5)


def test_a_rotated_pole(tmp_path):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    mappings = {"pole": pole | {"grid_mapping_name": "rotated_latitude_longitude"}}
    path = write(tmp_path / "a.nc", np.ones(4), {"grid_mapping": "pole"}, mappings, units="degrees")
    grid = read(path).support
    np.testing.assert_allclose(reproject(grid.points[:1], grid.crs, "EPSG:4326"), [(10, 50)])
    with netCDF4.Dataset(ours(tmp_path / "b.nc", grid)) as file:
        assert file["x"].standard_name == "grid_longitude"


def test_an_unknown_mapping_is_named(tmp_path):
    path = write(tmp_path / "a.nc", np.ones(4), {}, {"crs": {"grid_mapping_name": "flat_earth"}})
    with pytest.warns(TorchcalWarning, match="flat_earth"):
        assert read(path).support.crs is None


def ours(path, support):
    times = np.array(["2011-09-08T01:02:03.004", "2011-09-09"], "M8[ms]")
    values = np.arange(2.0 * support.size).reshape(2, *support.shape)
    variables = {"depth": (("time", *support.dims), values, {"units": "m"}), "count": ((), 3)}
    write_netcdf(path, xr.Dataset(variables, support.coords() | {"time": times}), support)
    field = read(path)
    assert field.support.matches(support) and (field.times.times == times).all()
    np.testing.assert_array_equal(field.values, values)
    return path


def assert_conforms(group):
    for name, variable in group.variables.items():
        attrs = vars(variable)
        assert variable.dtype in ("i1", "i2", "i4", "f4", "f8", str)
        assert "units" in attrs or "standard_name" not in attrs
        assert "_FillValue" not in attrs or name not in group.dimensions
        assert set(attrs.get("coordinates", "").split()) <= set(group.variables)


@pytest.mark.parametrize(
    ("crs", "name", "units", "corner"),
    [
        ("EPSG:32618", "transverse_mercator", "m", (343e3, 4518e3)),
        ("EPSG:2263", "lambert_conformal_conic", "US_survey_foot", (1e6, 2e5)),
        ("EPSG:4326", "latitude_longitude", "degrees_east", (8, 50)),
        ("EPSG:3857", None, "m", (1e6, 6e6)),
    ],
)
@pytest.mark.parametrize("kind", ["grid", "rotated", "mesh"])
def test_what_we_write(tmp_path, kind, crs, name, units, corner):
    turn = 0.5 * (kind == "rotated")
    grid = Grid(2, 3, (1, turn, corner[0], turn, -1, corner[1]), crs)
    support = Mesh(grid.points, grid.areas, crs=crs) if kind == "mesh" else grid
    path = ours(tmp_path / "a.nc", support)
    with netCDF4.Dataset(path, "a") as file:
        assert_conforms(file)
        assert all(each.long_name for each in file.variables.values())
        assert file.Conventions == "CF-1.8" and file["time"].standard_name == "time"
        assert file["xc" if turn else "x"].units == units
        mapping = file[file["depth"].grid_mapping]
        assert getattr(mapping, "grid_mapping_name", None) == name
        if name is None:
            degrees = reproject(support.points, crs, "EPSG:4326")
            np.testing.assert_allclose(file["latitude"][:].ravel(), degrees[:, 1])
            return
        for key in ("crs_wkt", "spatial_ref"):
            mapping.delncattr(key)
    assert same_crs(read(path).support.crs, crs)


@pytest.mark.parametrize("crs", [None, "EPSG:32618", "EPSG:28992"])
def test_gdal_places_what_we_write(tmp_path, crs):
    grid = Grid.north_up(2, 3, west=2e5, north=4e5, cell=10, crs=crs)
    with rasterio.open(f"netcdf:{ours(tmp_path / 'a.nc', grid)}:depth") as file:
        assert file.transform[:6] == pytest.approx(grid.transform) and file.crs == crs


def test_runs_in_blocks_and_posteriors_conform(tmp_path):
    grid = Grid(1, 2)
    blocks = [
        xr.Dataset(
            {"mean": (("run", "y", "x"), np.ones((1, 1, 2))), "id": ("run", [n])}, {"run": [1]}
        )
        for n in (1, 2**40)
    ]
    write_netcdf_runs(tmp_path / "runs.nc", blocks, grid)
    draws = xr.Dataset({"n": (("chain", "draw"), [[0.5, 1]])}, {"chain": [0], "draw": [0, 1]})
    write_posterior(tmp_path / "p.nc", draws, draws, {}, {"cells": np.arange(3), "sd": 0.5})
    with netCDF4.Dataset(tmp_path / "runs.nc") as runs, netCDF4.Dataset(tmp_path / "p.nc") as file:
        assert list(runs["id"][:]) == [1, 2**40] and file.Conventions == "CF-1.8"
        for group in (runs, *file.groups.values()):
            assert_conforms(group)
    loaded, _, _, error = read_posterior(tmp_path / "p.nc")
    assert loaded.equals(draws) and error["cells"].dtype == np.int64 and error["sd"] == 0.5
