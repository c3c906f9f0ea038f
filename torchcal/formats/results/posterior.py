"""`posterior.nc`: NetCDF 4 with the groups `posterior` and `prior`, as ArviZ reads it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchcal.core.errors import InputError
from torchcal.formats.containers import guarded, netcdf_draft, open_netcdf
from torchcal.formats.locking import exclusive
from torchcal.formats.rasters.cf import CONVENTIONS, conforming
from torchcal.formats.rasters.netcdf import opened_dataset
from torchcal.formats.text import check_size, check_version

VERSION = 3


def write_posterior(
    path: Path,
    draws: xr.Dataset,
    prior: xr.Dataset,
    notes: Mapping[str, Any],
    error: Mapping[str, Any] | None,
) -> None:
    """`notes` go into an attribute of the root group as JSON, and `error` into `model_error`."""
    attrs = {"torchcal_version": VERSION, "torchcal_posterior": json.dumps(notes)}
    attrs |= CONVENTIONS | {"title": "A posterior of torchcal"}
    root = xr.Dataset(attrs=attrs | {"has_model_error": int(bool(error))})
    groups = {"posterior": draws, "prior": prior}
    if error:
        arrays: dict[str, Any] = {
            key: ([f"{key}_{axis}" for axis in range(value.ndim)], value, {}, {"zlib": True})
            for key, value in error.items()
            if isinstance(value, np.ndarray)
        }
        plain = {key: value for key, value in error.items() if key not in arrays}
        groups["model_error"] = xr.Dataset(arrays, attrs=plain)
    with netcdf_draft(path) as draft, exclusive():
        root.to_netcdf(draft, engine="netcdf4")
        for group, dataset in groups.items():
            conforming(dataset).to_netcdf(draft, mode="a", group=group, engine="netcdf4")


def read_posterior(path: Path) -> tuple[xr.Dataset, xr.Dataset, dict[str, Any], dict[str, Any]]:
    """The draws, the prior's draws, the notes, and the model's error if there is one."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give the folder that 'torchcal calibrate' wrote.")
    remedy = (
        "It is damaged, or is not a posterior of torchcal's. Restore it from a copy, or calibrate "
        "again."
    )
    with guarded(path, "a posterior", remedy), open_netcdf(path) as file:
        check_version(int(file.torchcal_version), VERSION, path)
        erring = getattr(file, "has_model_error", 0)
        error = _group(file["model_error"], path) if erring else xr.Dataset()
        arrays = {str(key): each.values for key, each in error.items()}
        notes = dict(json.loads(file.torchcal_posterior))
        draws, prior = (_group(file[name], path) for name in ("posterior", "prior"))
        return draws, prior, notes, arrays | error.attrs


def _group(group: Any, path: Path) -> xr.Dataset:
    """In memory, and with whole numbers as wide as they were before CF narrowed them."""
    dataset = opened_dataset(group, path, decode_times=True)
    check_size(sum(each.size for each in dataset.variables.values()), path)
    narrow = [name for name, each in dataset.load().variables.items() if each.dtype == np.int32]
    dataset.set_close(None)
    return dataset.assign({name: dataset[name].astype(np.int64) for name in narrow})
