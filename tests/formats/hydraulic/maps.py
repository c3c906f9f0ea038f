"""A small SFINCS map file."""

import numpy as np
import xarray as xr

DRY = -99999.0
SQUARES = np.array([(0, 0, 2), (2, 0, 1), (3, 0, 1), (2, 1, 1), (3, 1, 1), (4, 0, 2)]) * 10.0
NODES = SQUARES[:, None, :2] + SQUARES[:, None, 2:] * [(0, 0), (1, 0), (1, 1), (0, 1)]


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


def quadtree():
    corners = np.arange(1, 25).reshape(6, 4)
    geometry = {
        "mesh2d_face_nodes": (("nmesh2d_face", "corner"), corners, {"start_index": 1}),
        "mesh2d_node_x": ("nmesh2d_node", NODES[..., 0].ravel()),
        "mesh2d_node_y": ("nmesh2d_node", NODES[..., 1].ravel()),
    }
    return {"nmesh2d_face": 6}, geometry


DEPTHS = [[np.nan, 0.5, 0, 0, 0, 0], [np.nan, 1, 0.5, 0.25, 0.5, 0]]
