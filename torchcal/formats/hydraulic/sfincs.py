"""Depths in a SFINCS map file (`sfincs_map.nc`), on a regular, rotated or quadtree grid."""

import os
import re
from datetime import datetime
from pathlib import Path

import h5py
import netCDF4
import numpy as np

from torchcal.core.errors import InputError
from torchcal.core.fields import Field
from torchcal.core.supports import Grid, Mesh, TimeAxis
from torchcal.formats.containers import LIBRARY_ERRORS, guarded, open_hdf5, open_netcdf
from torchcal.formats.hydraulic import common as hydraulic
from torchcal.formats.locking import exclusive

_SNAPSHOTS = ("zs", "h")  # water level or depth, in order of preference
_MAXIMA = ("zsmax", "hmax")


def is_sfincs(path: str | os.PathLike[str]) -> bool:
    """Whether this is a NetCDF file from SFINCS."""
    try:
        if h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                names, producer = set(file), file.attrs.get("Producer", "")
        else:
            with exclusive(), open_netcdf(path) as file:
                names, producer = set(file.variables), getattr(file, "Producer", "")
    except LIBRARY_ERRORS:
        return False
    return "zb" in names and ("SFINCS" in str(producer) or bool(names & {"zs", "zsmax"}))


def read_sfincs(path: str | os.PathLike[str]) -> Field:
    """Depth in metres, `(times, rows, columns)` or `(times, cells)`, in the file's own order.

    Dry cells are 0 and inactive cells NaN. With subgrid tables, depth counts from a cell's
    lowest point. A map with fewer than two snapshots gives its maximum, without times.
    """
    guard = guarded(path, "a SFINCS map", "Give the sfincs_map.nc of a finished run.")
    with guard, open_netcdf(path) as file:
        check_finished(file, Path(path))
        return _field(file, Path(path))


def check_finished(file: netCDF4.Dataset, path: Path) -> None:
    """Refuse a map or history file whose run went unstable, or was ended by force.

    SFINCS fills in `status` and `total_runtime` as it closes the file, even after an instability.
    Older versions have no `status`, and then only the last time tells.
    """
    closing = {
        name: _filled(file[name]).ravel()
        for name in ("status", "total_runtime")
        if name in file.variables and file[name].size <= 1
    }
    if not all(np.isfinite(value).any() for value in closing.values()):
        raise hydraulic.failed(path, "SFINCS was stopped before it closed the file, or still runs")
    if "status" in closing:
        if status := closing["status"][0]:
            raise hydraulic.failed(path, f"SFINCS went unstable or stopped, with status {status:g}")
    elif {"inp", "time", "zb"} <= set(file.variables) and file["time"].size:
        last, due = _filled(file["time"][-1:], np.float64)[0], _last_snapshot(file["inp"])
        if last < due:
            raise hydraulic.failed(path, f"SFINCS stopped at {last:g} s, short of its tstop")


def _last_snapshot(inputs: netCDF4.Variable) -> float:
    """The earliest time, in seconds from `tref`, that the last snapshot of a whole run can have."""
    try:
        origin, stop = (
            datetime.strptime(inputs.getncattr(key).strip(), "%Y%m%d %H%M%S")
            for key in ("tref", "tstop")
        )
        first, step = float(inputs.t0out), float(inputs.dtout)
        end = min((stop - origin).total_seconds(), float(getattr(inputs, "t1out", np.inf)))
        due = first + (end - first) // step * step
    except (AttributeError, ValueError, ZeroDivisionError):
        return -np.inf
    return due - 0.01 * step - 4 * float(np.spacing(np.float32(abs(due))))  # single precision


def _field(file: netCDF4.Dataset, path: Path) -> Field:
    names = file.variables
    for name, variable in names.items():
        hydraulic.check_size(path, name, variable.shape)
    support = _quadtree(file, path) if "mesh2d_face_nodes" in names else _grid(file, path)
    bed = _filled(file["zb"]).reshape(-1, support.size)  # a row per time if the bed moves
    active = np.isfinite(bed[0])
    if "msk" in names:
        active &= _filled(file["msk"]).ravel() > 0

    def depths(candidates: tuple[str, ...]) -> np.ndarray | None:
        name = next((each for each in candidates if each in names and file[each].size), None)
        if name is None:
            return None
        raw = np.ma.asarray(file[name][:]).reshape(-1, support.size)
        nan_filled = np.isnan(getattr(file[name], "_FillValue", 0))
        if not np.isfinite(raw.filled(0)[:, active]).all() and not nan_filled:
            raise InputError(
                f"{path}: '{name}' has values that are not finite, so the run probably went "
                "unstable. Run it again."
            )
        floor = (bed if len(bed) == len(raw) else bed[0]) if name.startswith("zs") else 0
        return np.where(active, np.fmax(_filled(raw) - floor, 0), np.nan)

    values, maxima, times = depths(_SNAPSHOTS), depths(_MAXIMA), None
    if maxima is not None and (values is None or len(values) < 2):
        values = maxima.max(axis=0)
    elif values is None:
        raise InputError(
            f"{path} has no water levels. Set dtout or dtmaxout in sfincs.inp, and run it again."
        )
    else:
        times = _times(file["time"], path)
        if maxima is not None:
            hydraulic.check_peak(values, maxima.max(axis=0), path)
    terrain = np.where(active, bed[0], np.nan).astype(float).reshape(support.shape)
    return Field(values, support, times, "depth", "m", terrain, str(path))


def _filled(variable: netCDF4.Variable | np.ndarray, kind: type = np.float32) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(variable[:], dtype=kind), np.nan)


def _times(variable: netCDF4.Variable, path: Path) -> TimeAxis:
    steps = _filled(variable, np.float64)
    if not np.isfinite(steps).all() or not (np.diff(steps) > 0).all():
        raise InputError(
            f"The times in {path} do not increase, so the run was probably stopped. Run it again."
        )
    units = getattr(variable, "units", "")
    if "since" not in units:
        return TimeAxis(steps)
    dates = netCDF4.num2date(steps, units, "proleptic_gregorian", only_use_cftime_datetimes=False)
    return TimeAxis(np.array(dates, dtype="datetime64[ms]"))


def _crs(file: netCDF4.Dataset) -> str | None:
    for name, key in (("crs", "epsg_code"), ("crs", "epsg"), ("crs", "EPSG"), ("inp", "epsg")):
        stated = str(getattr(file.variables.get(name), key, ""))
        if code := re.search(r"(?<![-\d])[1-9]\d{3,5}\b", stated):
            return f"EPSG:{code[0]}"
    return getattr(file.variables.get("crs"), "crs_wkt", None)


def _quadtree(file: netCDF4.Dataset, path: Path) -> Mesh:
    faces = file["mesh2d_face_nodes"]
    corners = np.nan_to_num(_filled(faces, np.float64) - getattr(faces, "start_index", 0), nan=-1)
    nodes = np.column_stack([_filled(file[f"mesh2d_node_{axis}"], np.float64) for axis in "xy"])
    outlines = hydraulic.outlines_of(nodes, corners.astype(int), path)
    return Mesh(*hydraulic.centres_and_areas(outlines), outlines, _crs(file))


def _grid(file: netCDF4.Dataset, path: Path) -> Grid:
    """The transform is fitted to all cell centres, since each is rounded to single precision."""
    rows, columns = file["zb"].shape[-2:]
    cornered = min(rows, columns) < 2  # one line of centres gives no width
    x, y = (_filled(file["corner_" * cornered + axis], np.float64) for axis in "xy")
    if x.ndim == 1:
        x, y = np.meshgrid(x, y)
    known = np.isfinite(x + y)
    row, column = np.array(np.nonzero(known)) + (0.0 if cornered else 0.5)
    places = np.column_stack([column, row, np.ones_like(row)])
    points = np.column_stack([x[known], y[known]])
    affine = np.linalg.lstsq(places, points - points[0])[0].T
    cell = np.sqrt(abs(np.linalg.det(affine[:, :2])))
    affine[:, 2] += points[0]
    slack = 0.01 * cell + 4 * np.spacing(np.float32(np.abs(points).max()))
    if not cell > 0 or np.abs(places @ affine.T - points).max() > slack:
        raise InputError(
            f"{path}: x and y do not form a regular grid. Give the file as SFINCS wrote it."
        )
    return Grid(rows, columns, tuple(np.round(affine, 9 - int(np.log10(cell))).ravel()), _crs(file))
