"""Predictions as a labelled dataset."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from torchcal.core.output import Output
from torchcal.core.parameters import ParameterSpace
from torchcal.core.supports import Support


def labelled(
    results: Mapping[str, np.ndarray],
    settings: np.ndarray,
    space: ParameterSpace,
    output: Output,
    support: Support,
) -> xr.Dataset:
    """`results (runs, cells)` over `run` and the support's dimensions, with their `settings`."""
    dims, shape = ("run", *support.dims), (len(settings), *support.shape)
    units = {"units": output.units} if output.units else {}
    variables = {
        name: (
            dims,
            values.reshape(shape),
            {"long_name": f"{name} of {output.name}"} | units,
        )
        for name, values in results.items()
    }
    coords = support.coords()
    taken = {*coords, *dims, *variables}
    for parameter, column in zip(space, settings.T, strict=True):
        name = f"parameter_{parameter.name}" if parameter.name in taken else parameter.name
        labels = np.array(parameter.choices)[column.astype(int)] if parameter.choices else column
        coords[name] = ("run", labels)
    crs = {"crs": support.crs} if support.crs else {}
    return xr.Dataset(variables, coords, crs)
