"""Finding the support of an xarray array from the names and attributes of its coordinates."""

import contextlib
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from torchcal.core.crs import checked_crs, parse_crs
from torchcal.core.errors import InputError, listing, warn
from torchcal.core.fields import Field
from torchcal.core.supports import Grid, Mesh, Support, TimeAxis, support_for

_AXES = {
    "x": r"x|xc|x_?coord\w*|lon(g|gitude)?|east(ing)?|projection_x_coordinate|.*(face|cell)_x"
    r"|rlon|grid_longitude",
    "y": r"y|yc|y_?coord\w*|lat(itude)?|north(ing)?|projection_y_coordinate|.*(face|cell)_y"
    r"|rlat|grid_latitude",
    "t": r"t|time\w*|\w*_time|dates?|steps?|days?",
}
_NETCDF_FILL = 9.9e36  # what NetCDF holds in cells that were never written


def axis_of(array: xr.DataArray, name: Hashable) -> str | None:
    """Whether a dimension or coordinate is `x`, `y` or `t`."""
    attrs = array.coords[name].attrs if name in array.coords else {}
    if name in array.coords and array.coords[name].dtype.kind in "Mm":
        return "t"
    for label in (name, attrs.get("axis"), attrs.get("standard_name")):
        for axis, pattern in _AXES.items():
            if re.fullmatch(pattern, str(label), re.IGNORECASE):
                return axis
    return None


def labelled_field(array: xr.DataArray, source: str) -> Field:
    """The array as a field: time first, and rows from north to south."""
    single = [dim for dim in array.dims if array.sizes[dim] == 1]
    array = array.squeeze([dim for dim in single if axis_of(array, dim) not in ("x", "y")])
    time = next((dim for dim in array.dims if axis_of(array, dim) == "t"), None)
    space = [dim for dim in array.dims if dim != time]
    if len(space) > 2:
        raise InputError(
            f"{source} has the dimensions {listing(array.dims)}, but one output has at most "
            "time, y and x. Save one run a file, or name the time dimension 'time'."
        )
    times = None if time is None else _times(array[time], source)
    support: Support
    if space:
        array, support = _place(array.transpose(..., *space), space, source)
    else:
        support, times = times or support_for(()), None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{source} holds {array.dtype} values. Give a variable of numbers.")
    values = np.array(array.values, dtype=float)
    values[(values > _NETCDF_FILL) & (values < 1e37)] = np.nan
    low, high = _valid_range(array, source)
    values[(values < low) | (values > high)] = np.nan
    name = None if array.name is None else str(array.name)
    units = str(array.attrs.get("units", "")) or None
    return Field(values, support, times, name=name, units=units, source=source)


def _valid_range(array: xr.DataArray, source: str) -> np.ndarray:
    """The least and the most that are data, in the array's own units.

    CF gives the limits of packed values as they are stored. Some writers give them unpacked, which
    their type betrays.
    """
    attrs, packing = array.attrs, array.encoding
    ends = (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf))
    stated = attrs.get("valid_range", ends)
    try:
        stated = re.split(r"[\s,]+", stated.strip("[] ")) if isinstance(stated, str) else stated
        low, high = (np.asarray(end).reshape(()) for end in stated)
        limits = np.array([float(low), float(high)])
    except (TypeError, ValueError):
        raise InputError(
            f"{source} gives its valid range as {stated}. Correct it to two numbers, or remove it."
        ) from None
    stored = np.dtype(packing.get("dtype", array.dtype))
    if stored.kind == "i" and str(packing.get("_Unsigned")).lower() == "true":
        wrapped = (limits < 0) & np.array([low.dtype == stored, high.dtype == stored])
        limits[wrapped] += 2.0 ** (8 * stored.itemsize)
    scale, offset = float(packing.get("scale_factor", 1)), float(packing.get("add_offset", 0))
    if stored.kind == "f" or {"i", "u"} & {low.dtype.kind, high.dtype.kind}:
        limits = (limits * scale + offset)[:: 1 if scale > 0 else -1]
    if limits[0] > limits[1]:
        raise InputError(f"{source} has a valid minimum above its maximum. Correct or remove them.")
    # A value at a limit is valid, however unpacking or single precision has rounded it.
    rounding = 1e-7 * np.abs(limits) if stored.kind == "f" else abs(scale) / 2 * (scale != 1)
    return limits + np.array([-1, 1]) * rounding


def _times(coordinate: xr.DataArray, source: str) -> TimeAxis:
    times = coordinate.values
    try:
        if times.dtype.kind == "m":
            times = times / np.timedelta64(1, "s")
        return TimeAxis(times.astype(str) if times.dtype.kind in "OS" else times)
    except ValueError as error:
        raise InputError(f"{source}, '{coordinate.name}': {error}") from None


def _place(array: xr.DataArray, space: list[Hashable], source: str) -> tuple[xr.DataArray, Support]:
    def coordinate(axis: str) -> xr.DataArray | None:
        found = [
            each
            for name, each in array.coords.items()
            if axis_of(array, name) == axis and each.dims and set(each.dims) <= set(space)
        ]
        return min(found, key=lambda each: (each.ndim, _degrees(each)), default=None)

    x, y = coordinate("x"), coordinate("y")
    if [axis_of(array, dim) for dim in space] == ["x", "y"]:
        space = space[::-1]
    if x is None or y is None:
        array = array.transpose(..., *space)
        return array, support_for(array.shape[-len(space) :])
    crs, scale = _crs_and_scale(array, x, source)
    if len(space) == 1:
        return array, _mesh(array, np.column_stack([x, y]).astype(float) * scale, crs)
    if x.ndim == y.ndim == 1:
        space = [y.dims[0], x.dims[0]]
        flips = {y.dims[0]: y[0] < y[-1], x.dims[0]: x[0] > x[-1]}
        array = array.isel({dim: slice(None, None, -1) for dim, flip in flips.items() if flip})
    array = array.transpose(..., *space)
    centres = [each.transpose(*space) for each in xr.broadcast(array[x.name], array[y.name])]
    return array, _grid(np.stack(centres, axis=-1) * scale, crs, source)


def _degrees(coordinate: xr.DataArray) -> bool:
    named = str(coordinate.name).lower().startswith(("lon", "lat"))
    return named or str(coordinate.attrs.get("units", "")).startswith("degree")


def _grid(stored: np.ndarray, crs: str | None, source: str) -> Grid:
    """The grid through cell centres `(rows, columns, 2)`."""
    centres = stored.astype(float)
    rows, columns, _ = centres.shape
    across = (centres[0, -1] - centres[0, 0]) / max(columns - 1, 1)
    down = (centres[-1, 0] - centres[0, 0]) / max(rows - 1, 1)
    across = across if columns > 1 else np.array([-down[1], down[0]]) if rows > 1 else np.eye(2)[0]
    down = down if rows > 1 else np.array([across[1], -across[0]])
    corner = centres[0, 0] - (across + down) / 2
    grid = Grid(rows, columns, tuple(np.column_stack([across, down, corner]).ravel()), crs)
    slack = 0.01 * grid.spacing + 2 * float(np.spacing(abs(stored).max()))
    if not (grid.spacing > 0 and abs(grid.points - centres.reshape(-1, 2)).max() <= slack):
        raise InputError(
            f"{source} has unevenly spaced x or y. Resample it onto a regular grid, or save it "
            "as a list of cells with x, y and area."
        )
    return grid


def _mesh(array: xr.DataArray, centres: np.ndarray, crs: str | None) -> Mesh:
    if "area" in array.coords:
        in_km = str(array["area"].attrs.get("units")).startswith("km")
        return Mesh(centres, array["area"].values * (1e6 if in_km else 1), crs=crs)
    from scipy.spatial import KDTree

    distances = KDTree(centres).query(centres, k=list(range(2, min(4, len(centres) + 1))))[0]
    return Mesh(centres, distances.mean(axis=1) ** 2, crs=crs)


def _crs_and_scale(array: xr.DataArray, x: xr.DataArray, source: str) -> tuple[str | None, float]:
    """The CRS of the coordinates, and the factor that puts them in its units."""
    from torchcal.formats.rasters.grid_mapping import metres_in, stated_crs

    metres = metres_in(str(x.attrs.get("units", "")))
    holders = [*_mappings(array, x), array.attrs]
    crs = next(filter(None, map(_coded_crs, holders)), None)
    named = next((attrs for attrs in holders if "grid_mapping_name" in attrs), None)
    if crs is None and named is not None and (crs := stated_crs(named, metres)) is None:
        warn(
            f"The grid mapping '{named['grid_mapping_name']}' of {source} is unknown or "
            "incomplete, so the file is read without a CRS. State one with the key 'crs'."
        )
    projected = crs is not None and parse_crs(crs).is_projected
    turned = x.name == "rlon" or x.attrs.get("standard_name") == "grid_longitude"
    if _degrees(x) and not turned and (crs is None or (projected and abs(x.values).max() <= 360)):
        return "EPSG:4326", 1
    # Feet are often labelled as metres, so only kilometres are taken at their word.
    unit = parse_crs(crs).units_factor[1] if crs and projected else 1
    return crs, metres / unit if metres > 1 else 1


def _mappings(array: xr.DataArray, x: xr.DataArray) -> list[Mapping[Any, Any]]:
    """The attributes of the grid mapping that the array names, or else of every coordinate."""
    stated = str(array.attrs.get("grid_mapping", array.encoding.get("grid_mapping", "")))
    lists = re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))*)", stated)  # crs: x y wgs84: lat lon
    name = next((each for each, axes in lists if x.name in axes.split()), stated.strip())
    if name in array.coords:
        return [array.coords[name].attrs]
    return [each.attrs for each in array.coords.values()]


def _coded_crs(attrs: Mapping[Any, Any]) -> str | None:
    codes = ("epsg_code", "epsg", "EPSG_code", "crs", "proj4", "proj4text", "proj4_params")
    for key in ("crs_wkt", "spatial_ref", "esri_pe_string", *codes):
        if key in attrs:
            with contextlib.suppress(InputError):
                return checked_crs(str(attrs[key]))
    return None
