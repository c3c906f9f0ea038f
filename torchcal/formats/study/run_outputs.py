"""Putting what a simulator made under the name, and in the format, that the study gives it."""

import gzip
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError, listing
from torchcal.core.fields import Field
from torchcal.core.supports import Grid, TimeAxis
from torchcal.formats.outputs import as_field, matching_files
from torchcal.formats.rasters.ascii_grid import write_ascii_grid
from torchcal.formats.tables.sheets import write_table
from torchcal.formats.text import is_gzip


def collect(work: Path, made: str, target: Path) -> None:
    """Move the file `made` in the folder `work` to `target`. With a `*` in both, a whole series."""
    found = matching_files(work / made) or matching_files(work / f"{made}.gz")
    if not found:
        there = sorted(str(file.relative_to(work)) for file in work.rglob("*") if file.is_file())
        raise InputError(
            f"it did not write {made}; its folder holds: {listing(there) or 'nothing'}"
        )
    if len(found) > 1 and "*" not in target.name:
        raise InputError(
            f"{made} matches {len(found)} files; put a * in the level's outputs to keep a series"
        )
    for index, file in enumerate(found):
        step = re.fullmatch(
            re.escape(Path(made).name).replace(r"\*", "(.*)") + "(?:.gz)?", file.name
        )
        part = step[1] if step and step.groups() and step[1].isdigit() else f"{index:04d}"
        name = target.with_name(target.name.replace("*", part))
        _move(file, name)
        if file.with_suffix(".prj").is_file() and "*" not in target.name:
            shutil.copyfile(file.with_suffix(".prj"), _plain(name).with_suffix(".prj"))


def is_shared(made: str, work: Path) -> bool:
    """Whether a file lies outside the run's own folder."""
    return not (work / made).resolve().is_relative_to(work.resolve())


def keep_all(
    result: Any, made: Mapping[str, str], names: Mapping[str, str], work: Path, folder: Path
) -> None:
    """Give each of a run's files, which the model calls `made`, its name in `folder`.

    All three go by label. A function's `result` may hold values instead of files, or is the first.
    """
    given = result if isinstance(result, Mapping) else {next(iter(names)): result}
    results = {str(label).casefold(): each for label, each in given.items()}
    for label, name in names.items():
        value = results.get(label)
        if value is not None and not isinstance(value, str | os.PathLike):
            write_result(value, work, folder / name)
            continue
        file = os.fspath(value or made[label])
        if is_shared(file, work):
            raise InputError(f"it wrote {file}, which all runs share; use a relative path")
        collect(work, file, folder / name)


def write_result(result: Any, work: Path, target: Path) -> None:
    """Write what a function returned: a `Field`, an xarray or pandas object, or numbers."""
    draft = work / f".{_plain(target).name}"
    suffix = draft.suffix.lower()
    if isinstance(result, pd.DataFrame | pd.Series) and suffix in (".csv", ".txt"):
        table = result.to_frame(result.name or "value") if isinstance(result, pd.Series) else result
        if isinstance(table.index, pd.DatetimeIndex) and table.index.name is None:
            table = table.rename_axis("time")
        write_table(table.reset_index(drop=table.index.name is None), draft)
        _move(draft, target)
        return
    field = as_field(result, "its result")
    if "*" not in target.name:
        _write(field, draft)
        _move(draft, target)
        return
    if field.times is None:
        raise InputError("it gave no maps through time, but the level's outputs hold a *")
    for step, values in enumerate(field.values):
        snapshot = Field(values, field.support, name=field.name, units=field.units)
        write_result(snapshot, work, target.with_name(target.name.replace("*", f"{step:04d}")))


def _write(field: Field, path: Path) -> None:
    suffix, support = path.suffix.lower(), field.support
    single_map = isinstance(support, Grid) and field.times is None
    if suffix == ".npy":
        with path.open("wb") as file:
            np.save(file, field.values)
    elif suffix == ".nc":
        import xarray as xr

        from torchcal.formats.rasters.netcdf import write_netcdf

        dims = ("time",) * (field.times is not None) + support.dims
        coords = field.times.coords() if field.times else {}
        coords |= {} if support.bare else support.coords()
        array = xr.DataArray(field.values, coords, dims, attrs={"units": field.units})
        write_netcdf(path, array.to_dataset(name=field.name or "output"), support)
    elif suffix in (".csv", ".txt") and len(field.values.shape) < 2:
        times = {"time": support.times} if isinstance(support, TimeAxis) else {}
        write_table(pd.DataFrame(times | {"value": field.flat}), path)
    elif suffix in (".tif", ".tiff") and isinstance(support, Grid) and single_map:
        from torchcal.formats.rasters.geotiff import write_geotiff

        write_geotiff(path, field.values, support, name=field.name, units=field.units)
    elif suffix == ".asc" and isinstance(support, Grid) and single_map and support.transform:
        write_ascii_grid(path, field.values, support)
    else:
        raise InputError(
            f"its result ({support.describe()}{', through time' * bool(field.times)}) cannot be "
            f"written as '{suffix}'; end the level's outputs in .npy or .nc"
        )


def _plain(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _move(source: Path, target: Path) -> None:
    if target != _plain(target) and not is_gzip(source):
        with source.open("rb") as plain, gzip.open(target, "wb", compresslevel=6) as zipped:
            shutil.copyfileobj(plain, zipped)
        source.unlink()
    elif source.is_symlink():
        shutil.copyfile(source, target)
    else:
        source.replace(target)
