"""Files that are open already, and folders that the NetCDF library cannot name on Windows."""

import gzip

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.formats.hydraulic.maps import DEPTHS, regular, write
from tests.formats.hydraulic.plans import write_plan
from torchcal.core.errors import InputError
from torchcal.core.supports import Scalar
from torchcal.formats import containers
from torchcal.formats.outputs import read
from torchcal.formats.rasters.netcdf import write_netcdf, write_netcdf_runs
from torchcal.formats.results.posterior import read_posterior, write_posterior

SERIES = xr.Dataset({"flow": ("time", [1.0, 2, 4])}, {"time": [0, 1, 2]})


@pytest.mark.parametrize("locking", [None, False, True])
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_files_that_are_open_in_h5py(tmp_path, mode, locking):
    write_netcdf(tmp_path / "a.nc", SERIES)
    write_posterior(tmp_path / "p.nc", SERIES, SERIES, {"a": 1}, None)
    cases = {
        tmp_path / "a.nc": [1, 2, 4],
        write_plan(tmp_path / "a.hdf"): [[0, 0], [3.048, 1.524]],
        write(tmp_path / "map.nc", *regular(), "NETCDF4"): DEPTHS,
    }
    for path, expected in cases.items():
        with h5py.File(path, mode, locking=locking) as held:
            np.testing.assert_allclose(read(path).flat, expected)
            assert list(held)
    with h5py.File(tmp_path / "p.nc", mode, locking=locking):
        assert read_posterior(tmp_path / "p.nc")[2] == {"a": 1}


@pytest.mark.parametrize("small", [0, 2**26])
def test_a_folder_that_netcdf_cannot_name(tmp_path, monkeypatch, small):
    folder = tmp_path / "Überflutung θ"
    folder.mkdir()
    forms = ["NETCDF4", "NETCDF3_CLASSIC"][: 2 if small else 1]
    maps = [write(folder / f"{form}.nc", *regular(), form) for form in forms]
    library = netCDF4.Dataset

    class AsOnWindows(type):
        def __call__(cls, name, *arguments, **options):
            if not str(name).isascii():
                raise PermissionError(13, "Permission denied")
            return library(name, *arguments, **options)

        def __instancecheck__(cls, instance):
            return isinstance(instance, library)

    monkeypatch.setattr(netCDF4, "Dataset", AsOnWindows("Dataset", (), {}))
    monkeypatch.setattr(containers, "_SMALL", small)
    write_netcdf(folder / "é.nc", SERIES)
    write_netcdf_runs(folder / "runs.nc", [xr.Dataset({"a": ("run", [1.0])})] * 2, Scalar())
    write_posterior(folder / "p.nc", SERIES, SERIES, {}, None)
    assert list(read(folder / "é.nc").values) == [1, 2, 4]
    assert read(folder / "runs.nc").support.size == 2
    assert read_posterior(folder / "p.nc")[0].equals(SERIES)
    for path in maps:
        np.testing.assert_allclose(read(path).flat, DEPTHS)
    assert len(list(folder.iterdir())) == 3 + len(maps)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("growing", [[], ["time"]])
@pytest.mark.parametrize("dropped", [[], ["time"]])
def test_version_3_is_read_whole_or_not_at_all(tmp_path, saved, form, growing, dropped):
    series = SERIES.astype("i2" if dropped else "f4").drop_vars(dropped)
    series.to_netcdf(tmp_path / "a.nc", format=form, engine="netcdf4", unlimited_dims=growing)
    data = (tmp_path / "a.nc").read_bytes()
    for whole in (data, gzip.compress(data)):
        assert list(read(saved(whole)).values) == [1, 2, 4]
    with pytest.raises(InputError, match="cut short"):
        read(saved(data[:-3]))
