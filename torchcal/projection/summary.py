"""A projection's maps: each cell's statistics over the draws, and the flooded area."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from torchcal.core.areas import flood_levels, ground_areas
from torchcal.core.scores import quantiles
from torchcal.core.supports import Grid, Mesh
from torchcal.projection.ensemble import Ensemble

QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
_TITLES = {
    "mean": "mean",
    "sd": "sd",
    "q05": "5% quantile",
    "median": "median",
    "q95": "95% quantile",
}


def summarise(ensemble: Ensemble, exceed: Sequence[float], wet_depth: float) -> xr.Dataset:
    """The `maps` of a `Projection`, with the areas deeper than `wet_depth` as attributes."""
    support, typical = ensemble.support, ensemble.runs.typical
    thresholds = np.unique(np.asarray(exceed, dtype=float))
    layers = np.empty((len(_TITLES) + len(thresholds), support.size), support.precision)
    layers[: len(_TITLES)] = typical
    layers[1] *= 0  # NaN stays NaN
    for layer, threshold in zip(layers[len(_TITLES) :], thresholds, strict=True):
        np.add(typical > threshold, layers[1], out=layer)
    for cells, block in ensemble.blocks(partial(_block, thresholds), "Mapping the posterior")[1]:
        layers[:, cells] = block
    maps = _labelled(ensemble, layers, thresholds)
    return maps.assign_attrs(_flooded(maps, ensemble, wet_depth))


def _flooded(maps: xr.Dataset, ensemble: Ensemble, wet_depth: float) -> dict[str, Any]:
    """The area that each quantile's map floods: from ground that surely is, to all that may be.

    The draws' own areas span far less, since the rough error averages out of them. That of a real
    flood does not: thin water that the model cannot resolve lies on the same side of every shore.
    """
    support = ensemble.support
    levels = flood_levels(support, ensemble.output.name, ensemble.terrain, wet_depth)
    if levels is None or not isinstance(support, Grid | Mesh):
        return {}
    areas, units = ground_areas(support)
    wet = {f"area_{key}": maps[key].values.ravel() > levels for key in QUANTILES}
    totals = {key: float(areas.sum(where=mask)) for key, mask in wet.items()}
    return totals | {"area_units": units, "wet_depth": wet_depth}


def _block(thresholds: np.ndarray, draws: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The layers at some cells."""
    ordered, count = np.sort(draws, axis=1), draws.shape[1]
    least, most = ordered[:, 0], ordered[:, -1]
    chances = 1.0 * (least > thresholds[:, None])
    for chance, threshold in zip(chances, thresholds, strict=True):
        unsure = np.flatnonzero((least <= threshold) & (most > threshold))
        chance[unsure] = (ordered[unsure] > threshold).mean(axis=1)
    bands, middle = quantiles(ordered, list(QUANTILES.values())), ordered[:, count // 2].copy()
    ordered -= middle[:, None]  # so that squares keep their digits
    shift = ordered.sum(axis=1) / count
    sd = np.sqrt(np.maximum(np.vecdot(ordered, ordered) / count - shift**2, 0))
    return np.vstack([middle + shift, sd, bands, chances])


def _labelled(ensemble: Ensemble, layers: np.ndarray, thresholds: np.ndarray) -> xr.Dataset:
    support, output = ensemble.support, ensemble.output
    units = {"units": output.units} if output.units else {}
    variables = {
        name: (
            support.dims,
            values.reshape(support.shape),
            {"long_name": f"{title} of {output.name}"} | units,
        )
        for (name, title), values in zip(_TITLES.items(), layers, strict=False)
    }
    variables["probability"] = (
        ("threshold", *support.dims),
        layers[len(_TITLES) :].reshape(len(thresholds), *support.shape),
        {"long_name": f"probability that {output.name} exceeds the threshold"},
    )
    coords = support.coords() | {"threshold": ("threshold", thresholds, units)}
    return xr.Dataset(variables, coords)
