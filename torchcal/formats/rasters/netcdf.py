"""NetCDF 3 and 4."""

import io
import re
from collections.abc import Hashable, Iterable
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from torchcal.core.checks import find_name
from torchcal.core.crs import parse_crs
from torchcal.core.errors import InputError, listing
from torchcal.core.supports import Grid, Support
from torchcal.formats.atomic import atomic_file
from torchcal.formats.hydraulic.common import guarded
from torchcal.formats.locking import exclusive
from torchcal.formats.rasters.labelled import axis_of
from torchcal.formats.text import FilePath, check_size, is_gzip, read_bytes, read_head

FORMAT_VERSION = 1


def read_variable(path: FilePath, variable: str | None = None) -> xr.DataArray:
    """One variable with its coordinates; by default the only one that has the most dimensions."""
    # The NetCDF library reads the missing end of a version 3 file as zeros; SciPy refuses it.
    classic = read_head(path, 4) in (b"CDF\x01", b"CDF\x02")
    if is_gzip(path) and not classic:
        raise InputError(f"{path} is a zipped NetCDF 4 or HDF file. Unzip it first.")
    source = io.BytesIO(read_bytes(path)) if classic else Path(path).resolve()
    engine = "scipy" if classic else "netcdf4"
    with (
        guarded(path, "NetCDF", "It is truncated or damaged: write or copy it again."),
        xr.open_dataset(source, engine=engine, decode_times=False, decode_timedelta=False) as file,
    ):
        array = pick_variable(file, variable, path)
        check_size(array.size, path)
        array.attrs = {**file.attrs, "units": "", **array.attrs}
        return _with_dates(array.load())


def _with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Positions, cell areas and the CRS become coordinates, even if the file does not say so."""
    names = [
        name
        for name, array in dataset.data_vars.items()
        if {"crs_wkt", "spatial_ref", "grid_mapping_name", "epsg", "epsg_code"} & set(array.attrs)
        if not array.ndim
    ]
    most = max((array.ndim for array in dataset.data_vars.values()), default=0)
    places = [
        name
        for name, array in dataset.data_vars.items()
        if axis_of(array, name) in ("x", "y") or (name == "area" and array.ndim == 1)
    ]
    if len(places) > 1 and most and len(names) + len(places) < len(dataset.data_vars):
        names += places
    return dataset.set_coords(names)


def pick_variable(dataset: xr.Dataset, variable: str | None, path: FilePath) -> xr.DataArray:
    """The named variable, or the only one that can be meant."""
    dataset = _with_coordinates(dataset)
    bounds = {each.attrs.get("bounds") for each in dataset.variables.values()}
    arrays = {
        str(name): array
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "fiub" and name not in bounds
    }
    if not arrays:
        raise InputError(f"{path} holds no variable of numbers at its top level. Check the file.")
    if variable is not None:
        return arrays[find_name(variable, arrays, f"{path} has no variable")]
    most = max(array.ndim for array in arrays.values())
    names = [name for name, array in arrays.items() if array.ndim == most]
    if "torchcal_format" in dataset.attrs and "mean" in names:
        return arrays["mean"]
    if len(names) > 1:
        raise InputError(
            f"{path} holds several variables: {listing(names)}. Pick one with the key 'variable'."
        )
    return arrays[names[0]]


def _with_dates(array: xr.DataArray) -> xr.DataArray:
    for name, coordinate in array.coords.items():
        if " since " in str(coordinate.attrs.get("units", "")):
            try:
                dates = xr.decode_cf(xr.Dataset({"dates": coordinate.variable.to_base_variable()}))
            except (ValueError, OverflowError):
                continue  # such as "seconds since start": the numbers serve as times
            array = array.assign_coords({name: dates["dates"].variable})
    return array


def write_netcdf(path: FilePath, dataset: xr.Dataset, support: Support | None = None) -> None:
    """Write a dataset. With its `support`, the file carries the CRS, so that a GIS places it."""
    with atomic_file(path) as temporary:
        _write(temporary, dataset, support, [])


def write_netcdf_runs(path: FilePath, blocks: Iterable[xr.Dataset], support: Support) -> None:
    """Write datasets one after another along `run`, holding only one of them in memory."""
    remaining = iter(blocks)
    with atomic_file(path) as temporary:
        _write(temporary, next(remaining), support, ["run"])
        for block in remaining:  # made outside the lock, since that may take long
            with exclusive(), netCDF4.Dataset(temporary.resolve(), "a") as file:
                start = len(file.dimensions["run"])
                for name, variable in _with_legal_names(block).variables.items():
                    if "run" in variable.dims:
                        file.variables[str(name)][start : start + len(variable)] = variable.values


def _with_legal_names(dataset: xr.Dataset) -> xr.Dataset:
    names: dict[Hashable, str] = {}
    for name in dataset.variables:
        legal = re.sub(r"^\W|[/\s\x00-\x1f]", "_", str(name))[:60]
        while legal != name and (legal in dataset.variables or legal in names.values()):
            legal += "_"
        names[name] = legal
    return dataset.rename_vars({old: new for old, new in names.items() if old != new})


def _write(path: Path, dataset: xr.Dataset, support: Support | None, growing: list[str]) -> None:
    dataset = _with_legal_names(dataset).copy()
    dataset.attrs |= {"Conventions": "CF-1.8", "torchcal_format": FORMAT_VERSION}
    if support is not None:
        dataset = _georeferenced(dataset, support)
    for attrs in (dataset.attrs, *(each.attrs for each in dataset.variables.values())):
        for key in [key for key, value in attrs.items() if value is None]:
            del attrs[key]
    for name, variable in dataset.variables.items():
        if variable.ndim and variable.dtype.kind == "f":
            packed = name in dataset.data_vars
            variable.encoding |= {"zlib": True, "complevel": 1} if packed else {"_FillValue": None}
    with exclusive():
        dataset.to_netcdf(path.resolve(), engine="netcdf4", unlimited_dims=growing)


def _georeferenced(dataset: xr.Dataset, support: Support) -> xr.Dataset:
    crs = parse_crs(support.crs) if support.crs else None
    for axis, name, units in (("x", "longitude", "east"), ("y", "latitude", "north")):
        if axis in dataset.coords and isinstance(support, Grid):
            attrs = {"axis": axis.upper(), "standard_name": f"projection_{axis}_coordinate"}
            if crs is not None and crs.is_geographic:
                attrs |= {"standard_name": name, "units": f"degrees_{units}"}
            dataset[axis].attrs |= attrs
    mapping = {} if crs is None else dict.fromkeys(("crs_wkt", "spatial_ref"), crs.to_wkt())
    if isinstance(support, Grid) and support.transform is not None:
        order = support.affine[:, [2, 0, 1]].ravel().tolist()
        mapping["GeoTransform"] = " ".join(map(repr, order))
    if not mapping:
        return dataset
    for array in dataset.data_vars.values():
        if set(support.dims) <= set(array.dims):
            array.attrs["grid_mapping"] = "spatial_ref"
    return dataset.assign_coords(spatial_ref=((), np.int32(0), mapping))
