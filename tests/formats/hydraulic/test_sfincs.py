import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.hydraulic.maps import DEPTHS, NODES, SQUARES, quadtree, regular, write
from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.formats.hydraulic.common import centres_and_areas
from torchcal.formats.hydraulic.sfincs import is_sfincs, read_sfincs
from torchcal.formats.outputs import read
from torchcal.formats.study.levels import read_study


@pytest.mark.parametrize("angle", [0, 0.5])
def test_a_regular_grid_keeps_its_place(tmp_path, angle):
    cells, geometry = regular(angle)
    field = read_sfincs(write(tmp_path / "map.nc", cells, geometry))
    np.testing.assert_allclose(field.flat, DEPTHS)
    np.testing.assert_allclose(field.support.points.T, [geometry[k][1].ravel() for k in "xy"])
    assert field.support.rotated == bool(angle) and field.support.crs == "EPSG:32633"
    assert field.times.times[1] == np.datetime64("2010-02-01T00:10")


def test_a_quadtree_is_a_mesh(tmp_path):
    path = write(tmp_path / "map.nc", *quadtree(), "NETCDF4")
    field = read_sfincs(path)
    assert is_sfincs(path)
    np.testing.assert_allclose(field.values, DEPTHS)
    np.testing.assert_allclose(field.support.areas, SQUARES[:, 2] ** 2)
    np.testing.assert_allclose(field.support.points, NODES.mean(axis=1))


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


def closed(path, name="status", value=0.0, stop="20100201 001000"):
    cells, geometry = regular()
    inputs = {"tref": "20100201 000000", "tstop": stop, "t0out": 0.0, "dtout": 600.0}
    geometry |= {name: ("runtime", [value]), "inp": ((), 0, inputs)}
    with netCDF4.Dataset(write(path, cells, geometry), "a") as file:
        file.Producer = "SFINCS model"
    return path


@pytest.mark.parametrize("variable", [None, "zs"])
@pytest.mark.parametrize(
    ("ending", "message"),
    [
        (("status", 1.0), "unstable or stopped, with status 1"),
        (("status", np.nan), "before it closed the file"),
        (("total_runtime", np.nan), "before it closed the file"),
        (("total_runtime", 2.0, "20100201 002000"), "stopped at 600 s"),
    ],
)
def test_a_run_that_stopped_is_refused(tmp_path, ending, message, variable):
    with pytest.raises(InputError, match=message):
        read(closed(tmp_path / "map.nc", *ending), variable=variable)


def test_a_whole_run_may_end_between_snapshots(tmp_path):
    path = closed(tmp_path / "map.nc", "total_runtime", 2.0, "20100201 001959")
    np.testing.assert_allclose(read(path).flat, DEPTHS)


def test_a_study_leaves_out_an_unstable_run_when_told_to(tmp_path):
    for run, status in enumerate([0.0, 1.0, 0.0]):
        closed(tmp_path / f"{run}.nc", value=status)
    (tmp_path / "d.csv").write_text("run,n\n0,0.1\n1,0.2\n2,0.3\n")
    study = tmp_path / "study.yaml"
    study.write_text(
        "parameters: {n: [0, 1]}\nlevels: [{name: a, design: d.csv, outputs: '{run}.nc'}]"
    )
    with pytest.raises(InputError, match=r"1\.nc is not a whole run"):
        read_study(study).fine.matrix()
    with pytest.warns(TorchcalWarning, match="status 1"):
        assert len(read_study(study, skip_failed=True).fine.matrix()) == 2


def test_a_real_quadtree(data):
    path = data / "sfincs/sfincs_quadtree_map.nc"
    stored = xr.load_dataset(path)
    depths = (stored["zs"] - stored["zb"]).fillna(0).clip(0).where(stored["msk"] > 0)
    np.testing.assert_allclose(read(path).values, depths, atol=1e-6)
