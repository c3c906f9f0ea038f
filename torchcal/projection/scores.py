"""Scoring a predicted map, series or number against an observation of any kind."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcal.core import scores
from torchcal.core.errors import InputError, listing, warn
from torchcal.core.fields import Field
from torchcal.core.observations import Extent, Marks, Observation
from torchcal.core.observing import overlay
from torchcal.core.supports import TimeAxis
from torchcal.core.units import is_elevation


@dataclass(frozen=True, eq=False)
class Scored:
    """An observation's `scores`, and the `predicted` and `observed` values for drawing them.

    These are by mark, or else on the prediction's cells; NaN marks what cannot be compared. For
    an extent both are 1 where wet and 0 where dry.
    """

    observation: Observation
    predicted: np.ndarray
    observed: np.ndarray
    scores: dict[str, Any]


def compare(prediction: Field, observation: Observation, wet_depth: float) -> Scored:
    """Score a prediction. Fit and correctness take depths above `wet_depth` as flooded."""
    support, values = prediction.support, prediction.flat
    if isinstance(observation, Marks):
        kind, areas = "marks", np.ones(1)
        predicted, observed = _at_marks(prediction, observation)
    else:
        kind = {"time": "series", "scalar": "number"}.get(support.kind, "map")
        matrix, observed = overlay(observation.field.peak(), support)
        predicted, areas = matrix @ values, matrix @ support.areas
        if isinstance(observation, Extent):
            share = matrix @ (values > max(wet_depth, observation.threshold))
            predicted = np.where(np.isnan(predicted), np.nan, share >= 0.5)
            kind, observed, wet_depth = "extent", 1.0 * (observed >= 0.5), 0.5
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
    if isinstance(support, TimeAxis):
        result |= scores.efficiencies(predicted, observed, support.times[matrix.argmax(axis=1)])
    elif kind != "number" and not is_elevation(prediction.name):
        for share_of in (scores.fit, scores.correctness):
            result[share_of.__name__] = share_of(
                predicted, observed, threshold=wet_depth, areas=areas
            )
    if not isinstance(observation, Marks):
        with np.errstate(invalid="ignore"):
            predicted, observed = (matrix.T @ v / matrix.sum(axis=0) for v in (predicted, observed))
    return Scored(observation, predicted, observed, result)


def _at_marks(prediction: Field, marks: Marks) -> tuple[np.ndarray, np.ndarray]:
    elevations = is_elevation(prediction.name)
    cell, observed = marks.on(prediction.support, prediction.terrain, elevations=elevations)
    predicted = np.where(cell >= 0, prediction.flat[cell], np.nan)
    outside = np.flatnonzero(np.isnan(predicted))
    if 0 < outside.size < cell.size:
        names = listing([marks.labels[index] for index in outside], 50)
        warn(f"{marks.source}: these marks lie outside the model and are not scored: {names}.")
    return predicted, observed if elevations else np.maximum(observed, 0)
