import numpy as np
import pandas as pd
import pytest
import xarray as xr

from torchcal.core.errors import InputError
from torchcal.core.fields import Field
from torchcal.core.supports import Grid, Mesh, TimeAxis
from torchcal.formats.outputs import read
from torchcal.formats.study.run_outputs import collect, write_result

GRID = Grid.north_up(2, 3, west=100, north=50, cell=10, crs="EPSG:32618")
MAP = Field(np.array([[0, 1.5, np.nan], [3, 4, 5]]), GRID, name="depth", units="m")
DAYS = TimeAxis(np.array(["2011-09-01", "2011-09-02", "2011-09-03"]))


@pytest.mark.parametrize(
    ("field", "name"),
    [
        *((MAP, name) for name in ("a.tif", "a.asc", "a.asc.gz", "a.nc")),
        *((Field(np.array([1.0, 2, 4]), DAYS), name) for name in ("a.csv", "a.nc")),
        *(
            (Field(np.arange(18.0).reshape(3, 2, 3), GRID, TimeAxis(np.arange(3))), name)
            for name in ("a.nc", "a-*.tif")
        ),
        (Field(np.arange(3.0), Mesh(np.eye(3)[:, :2], np.ones(3))), "a.nc"),
    ],
)
def test_a_field_reads_back_as_it_was(tmp_path, field, name):
    write_result(field, tmp_path, tmp_path / name)
    back = read(tmp_path / name)
    np.testing.assert_array_equal(back.values, field.values)
    assert back.support.matches(field.support)


@pytest.mark.parametrize("name", ["a.npy", "a.nc", "a.csv"])
@pytest.mark.parametrize(
    "result", [2.5, [1, 2.5], pd.Series([1, 2.5]), xr.DataArray([1, 2.5], dims="time")]
)
def test_plain_numbers_read_back(tmp_path, result, name):
    write_result(result, tmp_path, tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name).values, result)


@pytest.mark.parametrize(
    ("result", "name"), [({"a": 1}, "a.npy"), ([], "a.npy"), ([1, 2], "a.tif"), (MAP, "a-*.tif")]
)
def test_what_cannot_be_written_is_refused(tmp_path, result, name):
    with pytest.raises(InputError):
        write_result(result, tmp_path, tmp_path / name)


def test_a_missing_output_lists_what_was_written(tmp_path):
    (tmp_path / "other.asc").touch()
    with pytest.raises(InputError, match=r"did not write depth\.asc; its folder holds: other\.asc"):
        collect(tmp_path, "depth.asc", tmp_path / "1.asc")
