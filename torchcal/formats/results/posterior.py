"""`posterior.nc`: NetCDF 4 with the groups `posterior` and `prior`, as ArviZ reads it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchcal.core.errors import InputError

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
    xr.Dataset(attrs=attrs | {"has_model_error": int(bool(error))}).to_netcdf(
        path, engine="netcdf4"
    )
    for group, dataset in (("posterior", draws), ("prior", prior)):
        dataset.to_netcdf(path, mode="a", group=group, engine="netcdf4")
    if error:
        arrays: dict[str, Any] = {
            key: ([f"{key}_{axis}" for axis in range(value.ndim)], value, {}, {"zlib": True})
            for key, value in error.items()
            if isinstance(value, np.ndarray)
        }
        dataset = xr.Dataset(arrays, attrs={key: error[key] for key in error if key not in arrays})
        dataset.to_netcdf(path, mode="a", group="model_error", engine="netcdf4")


def read_posterior(path: Path) -> tuple[xr.Dataset, xr.Dataset, dict[str, Any], dict[str, Any]]:
    """The draws, the prior's draws, the notes, and the model's error if there is one."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give the folder that 'torchcal calibrate' wrote.")
    try:
        root, draws, prior = (
            xr.load_dataset(path, group=group, engine="netcdf4")
            for group in (None, "posterior", "prior")
        )
        version, notes = int(root.attrs["torchcal_version"]), root.attrs["torchcal_posterior"]
        if version <= VERSION:
            error = xr.Dataset()
            if root.attrs.get("has_model_error"):
                error = xr.load_dataset(path, group="model_error", engine="netcdf4")
            arrays = {str(key): each.values for key, each in error.items()}
            return draws, prior, json.loads(notes), arrays | error.attrs
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            f"{path} is damaged, or is not a posterior of torchcal's. Restore it from a copy, or "
            "calibrate again."
        ) from None
    raise InputError(
        f"{path} has format version {version}, newer than this torchcal reads ({VERSION}). "
        "Upgrade torchcal."
    )
