"""`posterior.nc`: NetCDF 4 with the groups `posterior` and `prior`, as ArviZ reads it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from torchcal.core.errors import InputError

VERSION = 1


def write_posterior(
    path: Path, draws: xr.Dataset, prior: xr.Dataset, notes: Mapping[str, Any]
) -> None:
    """`notes` go into an attribute of the root group, as JSON."""
    attrs = {"torchcal_version": VERSION, "torchcal_posterior": json.dumps(notes)}
    xr.Dataset(attrs=attrs).to_netcdf(path, engine="netcdf4")
    for group, dataset in (("posterior", draws), ("prior", prior)):
        dataset.to_netcdf(path, mode="a", group=group, engine="netcdf4")


def read_posterior(path: Path) -> tuple[xr.Dataset, xr.Dataset, dict[str, Any]]:
    """The draws, the prior's draws and the notes."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give the folder that 'torchcal calibrate' wrote.")
    try:
        root, draws, prior = (
            xr.load_dataset(path, group=group, engine="netcdf4")
            for group in (None, "posterior", "prior")
        )
        version, notes = int(root.attrs["torchcal_version"]), root.attrs["torchcal_posterior"]
        if version <= VERSION:
            return draws, prior, json.loads(notes)
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            f"{path} is damaged, or is not a posterior of torchcal's. Restore it from a copy, or "
            "calibrate again."
        ) from None
    raise InputError(
        f"{path} has format version {version}, newer than this torchcal reads ({VERSION}). "
        "Upgrade torchcal."
    )
