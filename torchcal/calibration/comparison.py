"""Scoring a predicted map, series or number against an observation of any kind."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcal.core import scores
from torchcal.core.crs import reproject
from torchcal.core.errors import InputError, listing, warn
from torchcal.core.fields import Field
from torchcal.core.observations import Extent, Marks, Observation
from torchcal.core.resampling import locate, weights
from torchcal.core.supports import Grid, Mesh, Support, TimeAxis
from torchcal.formats.units import is_elevation


@dataclass(frozen=True, eq=False)
class Comparison:
    """`predicted` and `observed` values at an observation's own cells or marks, and their scores.

    For an extent both are 1 where wet and 0 where dry. NaN marks what cannot be compared.
    """

    observation: Observation
    predicted: np.ndarray
    observed: np.ndarray
    scores: dict[str, Any]


def compare(prediction: Field, observation: Observation, wet_depth: float) -> Comparison:
    """Score a prediction. Fit and correctness take depths above `wet_depth` as flooded."""
    if isinstance(observation, Marks):
        kind, areas = "marks", np.ones(1)
        predicted, observed = _at_marks(prediction, observation)
    else:
        own = observation.field.support
        kind = {"time": "series", "scalar": "number"}.get(own.kind, "map")
        observed, areas = observation.field.peak().flat, own.areas
        if isinstance(observation, Extent):
            kind, limit = "extent", max(wet_depth, observation.threshold)
            depth = prediction.flat
            share = _on(prediction.support, np.where(np.isnan(depth), np.nan, depth > limit), own)
            predicted, wet_depth = np.where(np.isnan(share), np.nan, share >= 0.5), 0.5
        else:
            predicted = _on(prediction.support, prediction.flat, own)
    count = int((~np.isnan(predicted - observed)).sum())
    if not count:
        raise InputError(
            f"{observation.source} does not overlap the prediction's "
            f"{prediction.support.describe()}. Check its place, its times and the key 'crs'."
        )
    result: dict[str, Any] = {"source": observation.source, "kind": kind, "count": count}
    if kind != "extent":
        for score in (scores.rmse, scores.percent_bias, scores.euclidean_distance):
            result[score.__name__] = score(predicted, observed)
        result["residuals"] = scores.residual_summary(predicted, observed)
    if kind == "series":
        result["nash_sutcliffe"] = scores.nash_sutcliffe(predicted, observed)
        result |= _monthly(own, predicted, observed)
    elif kind != "number" and not is_elevation(prediction.name):
        for share_of in (scores.fit, scores.correctness):
            result[share_of.__name__] = share_of(
                predicted, observed, threshold=wet_depth, areas=areas
            )
    return Comparison(observation, predicted, observed, result)


def _monthly(times: Support, predicted: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    """The efficiency of calendar months' means, if a dated series covers three or more."""
    if not (isinstance(times, TimeAxis) and times.dated):
        return {}
    both = ~np.isnan(predicted - observed)
    months, month = np.unique(times.times[both].astype("datetime64[M]"), return_inverse=True)
    means = [np.bincount(month, each[both]) / np.bincount(month) for each in (predicted, observed)]
    return {"nash_sutcliffe_monthly": scores.nash_sutcliffe(*means)} if len(months) > 2 else {}


def _interpolated(support: Support, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    matrix = weights(support, points, nearest=isinstance(support, Mesh))
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.asarray((matrix @ np.where(known, values, 0)) / (matrix @ known.astype(float)))


def _on(support: Support, values: np.ndarray, target: Support) -> np.ndarray:
    """Values on other cells: averaged over cells that are much larger, or else interpolated."""
    if support.matches(target):
        return values
    if isinstance(target, TimeAxis):
        return _interpolated(support, values, target.points)
    result = _interpolated(support, values, reproject(target.points, target.crs, support.crs))
    home = locate(target, reproject(support.points, support.crs, target.crs))
    used = (home >= 0) & ~np.isnan(values)
    if isinstance(target, Grid) and used.sum() > 2 * np.unique(home[used]).size:
        area = np.bincount(home[used], support.areas[used], target.size)
        total = np.bincount(home[used], (values * support.areas)[used], target.size)
        averaged = (area > 0) & ~np.isnan(result)
        result[averaged] = total[averaged] / area[averaged]
    return result


def _at_marks(prediction: Field, marks: Marks) -> tuple[np.ndarray, np.ndarray]:
    support = prediction.support
    cell = locate(support, reproject(marks.points, marks.crs, support.crs))
    predicted = np.where(cell >= 0, prediction.flat[cell], np.nan)
    outside = np.flatnonzero(np.isnan(predicted))
    if 0 < outside.size < cell.size:
        names = listing([marks.labels[index] for index in outside], 50)
        warn(f"{marks.source}: these marks lie outside the model and are not scored: {names}.")
    elevations = is_elevation(prediction.name)
    if prediction.terrain is None and (marks.quantity == "elevation") != elevations:
        raise InputError(
            f"{marks.source} gives the water's {marks.quantity}, and there is no terrain to "
            "convert it with. Add 'terrain' to the study and train again, or convert the marks."
        )
    ground = np.nan if prediction.terrain is None else prediction.terrain.ravel()[cell]
    if elevations:
        observed = marks.values + (ground if marks.quantity == "depth" else 0)
        return predicted, np.where(marks.is_dry, ground, observed)
    depths = marks.values - (ground if marks.quantity == "elevation" else 0)
    return predicted, np.where(marks.is_dry, 0, np.maximum(depths, 0))
