"""A small SFINCS map file."""

import numpy as np
import xarray as xr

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
