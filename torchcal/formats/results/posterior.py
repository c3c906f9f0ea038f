"""`posterior.nc`: NetCDF 4 with the groups `posterior` and `prior`, as ArviZ reads it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchcal.core.errors import InputError
from torchcal.formats.locking import exclusive
from torchcal.formats.text import check_version

VERSION = 2


def write_posterior(
    path: Path,
    draws: xr.Dataset,
    prior: xr.Dataset,
    notes: Mapping[str, Any],
    error: Mapping[str, Any] | None,
) -> None:
    """`notes` go into an attribute of the root group as JSON, and `error` into `model_error`."""
    attrs = {"torchcal_version": VERSION, "torchcal_posterior": json.dumps(notes)}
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
    with exclusive():
        root.to_netcdf(path, engine="netcdf4")
        for group, dataset in groups.items():
            dataset.to_netcdf(path, mode="a", group=group, engine="netcdf4")


def read_posterior(path: Path) -> tuple[xr.Dataset, xr.Dataset, dict[str, Any], dict[str, Any]]:
    """The draws, the prior's draws, the notes, and the model's error if there is one."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give the folder that 'torchcal calibrate' wrote.")

    def group(name: str | None) -> xr.Dataset:
        with exclusive():
            return xr.load_dataset(path, group=name, engine="netcdf4")

    try:
        attrs = group(None).attrs
        check_version(int(attrs["torchcal_version"]), VERSION, path)
        error = group("model_error") if attrs.get("has_model_error") else xr.Dataset()
        arrays = {str(key): each.values for key, each in error.items()}
        notes = json.loads(attrs["torchcal_posterior"])
        return group("posterior"), group("prior"), notes, arrays | error.attrs
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            f"{path} is damaged, or is not a posterior of torchcal's. Restore it from a copy, or "
            "calibrate again."
        ) from None
