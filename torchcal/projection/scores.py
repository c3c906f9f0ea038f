"""Scoring a predicted map, series or number against an observation of any kind."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcal.core import scores
from torchcal.core.fields import Field
from torchcal.core.observations import Extent, Marks, Observation
from torchcal.core.observing import place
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
    placed = place(observation, support, prediction.name, prediction.terrain)
    count = len(placed.where_known(values).values)
    matrix, predicted, observed = placed.matrix, placed.read(values), placed.values
    kind = {"time": "series", "scalar": "number"}.get(support.kind, "map")
    areas = matrix @ support.areas
    if isinstance(observation, Marks):
        kind, areas = "marks", np.ones(1)
        observed = observed if is_elevation(prediction.name) else observed.clip(0)
    elif isinstance(observation, Extent):
        share = matrix @ (values > max(wet_depth, observation.threshold))
        predicted = np.where(np.isnan(predicted), np.nan, share >= 0.5)
        kind, observed, wet_depth = "extent", 1.0 * (observed >= 0.5), 0.5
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
