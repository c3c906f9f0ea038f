import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from torchcal.core.errors import InputError
from torchcal.formats.hydraulic.common import centres_and_areas
from torchcal.formats.hydraulic.sfincs import is_sfincs, read_sfincs

DRY = -99999.0


def write(path, cells, geometry, form="NETCDF3_CLASSIC", drop=(), bed=None):
    """Two snapshots of six cells: the first inactive, the last always dry."""
    shape = tuple(cells.values())
    levels = np.array([[DRY, 2.5, DRY, DRY, DRY, DRY], [DRY, 3, 3.5, 4.25, 5.5, DRY]])
    variables = {
        "zb": bed or (list(cells), np.arange(1.0, 7).reshape(shape)),
        "msk": (list(cells), np.array([0, 1, 1, 2, 3, 1]).reshape(shape)),
        "zs": (["time", *cells], levels.reshape(2, *shape), {"_FillValue": DRY}),
        "zsmax": (["timemax", *cells], levels.reshape(2, *shape), {"_FillValue": DRY}),
        "crs": ((), 0, {"EPSG": "-", "epsg_code": "EPSG:32633"}),
    }
    times = {"time": ("time", [0.0, 600], {"units": "seconds since 2010-02-01 00:00:00"})}
    xr.Dataset(variables | geometry, times).drop_vars(drop).to_netcdf(path, format=form)
    return path


def regular(angle=0.0):
    row, column = np.mgrid[:2, :3] + 0.5
    x = 1000 + np.cos(angle) * 50 * column - np.sin(angle) * 20 * row
    y = 2000 + np.sin(angle) * 50 * column + np.cos(angle) * 20 * row
    return {"n": 2, "m": 3}, {"x": (("n", "m"), x), "y": (("n", "m"), y)}


DEPTHS = [[np.nan, 0.5, 0, 0, 0, 0], [np.nan, 1, 0.5, 0.25, 0.5, 0]]


@pytest.mark.parametrize("angle", [0, 0.5])
def test_a_regular_grid_keeps_its_place(tmp_path, angle):
    cells, geometry = regular(angle)
    field = read_sfincs(write(tmp_path / "map.nc", cells, geometry))
    np.testing.assert_allclose(field.flat, DEPTHS)
    np.testing.assert_allclose(field.support.points.T, [geometry[k][1].ravel() for k in "xy"])
    assert field.support.rotated == bool(angle) and field.support.crs == "EPSG:32633"
    assert field.times.times[1] == np.datetime64("2010-02-01T00:10")


def test_a_quadtree_is_a_mesh(tmp_path):
    squares = np.array([(0, 0, 2), (2, 0, 1), (3, 0, 1), (2, 1, 1), (3, 1, 1), (4, 0, 2)]) * 10.0
    nodes = squares[:, None, :2] + squares[:, None, 2:] * [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = np.arange(1, 25).reshape(6, 4)
    geometry = {
        "mesh2d_face_nodes": (("nmesh2d_face", "corner"), corners, {"start_index": 1}),
        "mesh2d_node_x": ("nmesh2d_node", nodes[..., 0].ravel()),
        "mesh2d_node_y": ("nmesh2d_node", nodes[..., 1].ravel()),
    }
    path = write(tmp_path / "map.nc", {"nmesh2d_face": 6}, geometry, "NETCDF4")
    field = read_sfincs(path)
    assert is_sfincs(path)
    np.testing.assert_allclose(field.values, DEPTHS)
    np.testing.assert_allclose(field.support.areas, squares[:, 2] ** 2)
    np.testing.assert_allclose(field.support.points, nodes.mean(axis=1))


def test_a_moving_bed_is_followed(tmp_path):
    bed = (("time", "n", "m"), np.arange(1.0, 7).reshape(2, 3) - [[[0]], [[1]]])
    assert read_sfincs(write(tmp_path / "map.nc", *regular(), bed=bed)).flat[1, 1] == 2


def test_a_map_without_snapshots_gives_its_maximum(tmp_path):
    field = read_sfincs(write(tmp_path / "map.nc", *regular(), drop=["zs"]))
    assert field.times is None
    np.testing.assert_allclose(field.flat, DEPTHS[1])


def test_broken_maps_are_named(tmp_path):
    with pytest.raises(InputError, match="no water levels"):
        read_sfincs(write(tmp_path / "empty.nc", *regular(), drop=["zs", "zsmax"]))
    with netCDF4.Dataset(write(tmp_path / "map.nc", *regular()), "a") as file:
        file["zs"][1, 0, 1] = np.nan
    with pytest.raises(InputError, match="not finite"):
        read_sfincs(tmp_path / "map.nc")


@given(st.integers(3, 9), st.floats(0.5, 500))
def test_regular_polygons_have_their_known_area(sides, radius):
    angles = 2 * np.pi * np.arange(sides) / sides
    outline = (4e5, 5e6) + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    centre, area = centres_and_areas(np.vstack([outline, np.full((2, 2), np.nan)])[None])
    assert centre[0] == pytest.approx((4e5, 5e6), abs=1e-6)
    assert area[0] == pytest.approx(sides * radius**2 * np.sin(angles[1]) / 2)


def test_a_real_rotated_map(data, tmp_path):
    path = data / "sfincs/sfincs_map.nc"
    field, stored = read_sfincs(path), xr.load_dataset(path)
    depths = (stored["zs"] - stored["zb"]).fillna(0).where(stored["msk"] > 0)
    np.testing.assert_allclose(field.values, depths, atol=1e-6)
    np.testing.assert_allclose(field.support.points[:, 1], stored["y"].values.ravel(), 0, 0.5)
    for lost in (40, 40_000):
        (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:-lost])
        with pytest.raises(InputError, match="cut short"):
            read_sfincs(tmp_path / "cut.nc")
