import shutil

import h5py
import numpy as np
import pytest

from tests.formats.hydraulic.plans import LEVELS, SERIES, write_plan
from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.formats.hydraulic.hecras import is_hecras, read_hecras
from torchcal.formats.rasters.rasterising import painter


@pytest.fixture
def plan(tmp_path):
    return write_plan(tmp_path / "a.p01.hdf")


def test_areas_are_joined_in_metres_without_ghost_cells(plan):
    field = read_hecras(plan)
    np.testing.assert_allclose(field.values, [[0, 0], [3.048, 1.524]])
    np.testing.assert_allclose(field.terrain, [6.096, 3.048])
    np.testing.assert_allclose(field.support.areas, [36, 18])
    assert list(field.times.times) == list(np.array(["2000-01-01", "2000-01-01T00:30"], "M8[ms]"))


def test_a_mesh_is_rasterised_by_its_outlines(plan):
    grid, paint = painter(read_hecras(plan).support)
    values = paint(np.array([5.0, 7.0])).ravel()
    x, y = grid.points.T
    inside = np.where(x < 6, 5, np.where(x + y < 12, 7, np.nan))
    np.testing.assert_array_equal(values, np.where(y > 0, inside, np.nan))


def test_a_plan_without_snapshots_gives_its_maximum(plan):
    with h5py.File(plan, "a") as file:
        del file[SERIES]
    field = read_hecras(plan)
    assert field.times is None and field.values == pytest.approx([3.048, 1.524])


def test_snapshots_that_miss_the_peak_are_warned_of(plan):
    with h5py.File(plan, "a") as file:
        file[LEVELS][1, 0] = 25
    with pytest.warns(TorchcalWarning, match="miss the peak"):
        read_hecras(plan)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("Results", None, "has no 2D results"),
        ("Geometry", None, "lacks 'Geometry/2D Flow Areas/lower/Cells Minimum Elevation'"),
        (LEVELS, None, "lacks.*upper/Water Surface"),
        (LEVELS, np.ones((2, 3)), "has 3 cells, but the geometry has 2"),
        (LEVELS, np.full((2, 2), np.nan), "not finite"),
        (LEVELS, h5py.ExternalLink("other.hdf", "/levels"), "points to another file"),
        (f"{SERIES}/Time", [0.0, 0.0], "do not increase"),
    ],
)
def test_broken_plans_are_named(plan, name, value, message):
    with h5py.File(plan, "a") as file:
        del file[name]
        if value is not None:
            file[name] = value
    assert is_hecras(plan)
    with pytest.raises(InputError, match=message):
        read_hecras(plan)


def test_a_huge_array_is_refused_unread(plan):
    with h5py.File(plan, "a") as file:
        del file[LEVELS]
        file.create_dataset(LEVELS, (2**31, 2), "f4", chunks=(8, 2))
    with pytest.raises(InputError, match="fewer snapshots"):
        read_hecras(plan)


def test_a_cut_file_is_named(plan):
    plan.write_bytes(plan.read_bytes()[:3000])
    with pytest.raises(InputError, match="cannot be read as a HEC-RAS plan"):
        read_hecras(plan)


def test_real_plans(data, tmp_path):
    muncie = read_hecras(data / "hecras/Muncie2DOnly_SI.p01.hdf")
    assert muncie.values.shape == (49, 2972) and muncie.values.min() == 0
    path = shutil.copyfile(data / "hecras/temp.p01.hdf", tmp_path / "temp.p01.hdf")
    with h5py.File(path, "a") as file:
        area = file[f"{SERIES}/2D Flow Areas/flowarea"]
        depths = area["Depth"][:, :46]
        del area["Water Surface"]
    for each in (data / "hecras/temp.p01.hdf", path):
        field = read_hecras(each)
        np.testing.assert_allclose(field.values, depths, atol=1e-5)
    assert "zone_55" in field.support.crs


WHOLE = {
    "Solution": np.bytes_(b"Unsteady Finished Successfully"),
    "Time Solution Went Unstable": np.float32("nan"),
    "Time Stamp Solution Went Unstable": np.bytes_(b"Not Applicable"),
}


@pytest.mark.parametrize("group", ["Results/Unsteady/Summary", "Results/Summary"])
@pytest.mark.parametrize(
    ("summary", "message"),
    [
        ({"Solution": b"Unsteady Went Unstable"}, "went unstable\\."),
        ({"Time Solution Went Unstable": np.float32(0.5)}, "unstable at day 0.5"),
        ({"Time Stamp Solution Went Unstable": b"01JAN2000 00:20:00"}, "at 01JAN2000 00:20"),
        ({"Solution": b"Unsteady Finished Unsuccessfully"}, "reports 'Unsteady Finished Uns"),
    ],
)
def test_a_plan_that_says_it_failed_is_refused(plan, group, summary, message):
    with h5py.File(plan, "a") as file:
        file.create_group(group).attrs.update(WHOLE)
    assert read_hecras(plan).times.size == 2
    with h5py.File(plan, "a") as file:
        file[group].attrs.update(summary)
    with pytest.raises(InputError, match=message):
        read_hecras(plan)


def test_a_plan_without_a_summary_must_reach_its_end(plan):
    def until(end):
        with h5py.File(plan, "a") as file:
            window = f"31Dec1999 24:00:00 to 01Jan2000 {end}"
            file.require_group("Plan Data/Plan Information").attrs["Time Window"] = window
        return read_hecras(plan)

    assert until("00:59:00").times.size == 2
    with pytest.raises(InputError, match="stopped at 2000-01-01T00:30:00"):
        until("01:00:00")
