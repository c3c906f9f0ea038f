import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import xarray as xr

import torchcal
from torchcal.core.errors import warn
from torchcal.formats.locking import exclusive
from torchcal.formats.rasters.geotiff import write_geotiff
from torchcal.formats.rasters.netcdf import write_netcdf


def test_threads_read_and_write_without_touching_the_warning_filters(tmp_path):
    def round_trip(number):
        values, path = np.full((3, 4), float(number)), tmp_path / str(number)
        if number % 2:
            write_geotiff(path, values, torchcal.Grid(3, 4))
        else:
            write_netcdf(path, xr.Dataset({"depth": (("y", "x"), values)}))
        return torchcal.read(path).values.mean()

    assert [round_trip(0), round_trip(1)] == [0, 1]  # libraries add filters as they load
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(round_trip, range(60))) == list(range(60))
    assert warnings.filters == before


def test_only_library_warnings_of_this_thread_are_hidden(recwarn):
    with exclusive(), ThreadPoolExecutor(1) as pool:
        warnings.warn("a library's", stacklevel=1)
        warn("ours")
        pool.submit(warnings.warn, "another thread's").result()
    assert [str(each.message) for each in recwarn] == ["ours", "another thread's"]
