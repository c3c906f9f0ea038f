"""Scoring a predicted map, series or number against an observation of any kind."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcal.core import scores
from torchcal.core.areas import flood_levels
from torchcal.core.errors import InputError
from torchcal.core.fields import Field
from torchcal.core.observations import Extent, Marks, Observation
from torchcal.core.observing import Placed, place
from torchcal.core.supports import TimeAxis
from torchcal.core.units import is_elevation

if TYPE_CHECKING:
    from torchcal.projection.ensemble import Ensemble


@dataclass(frozen=True, eq=False)
class Scored:
    """An observation's `scores`, and the `predicted` and `observed` values behind them.

    These are by mark, or else on the prediction's cells; NaN marks what cannot be compared. For
    an extent both are 1 where wet and 0 where dry.
    """

    observation: Observation
    predicted: np.ndarray
    observed: np.ndarray
    scores: dict[str, Any]


def compare(
    prediction: Field,
    observation: Observation,
    wet_depth: float,
    ensemble: "Ensemble | None" = None,
) -> Scored:
    """Score a mean `prediction`, and the `ensemble` behind it. Above `wet_depth` is flooded."""
    support, values = prediction.support, prediction.flat
    placed = place(observation, support, prediction.name, prediction.terrain)
    known, shore = placed.where_known(values), _shore(prediction, observation, wet_depth)
    matrix, observed, of_draws = placed.matrix, placed.values, _of_values
    kind = {"time": "series", "scalar": "number"}.get(support.kind, "map")
    if isinstance(observation, Marks):
        kind = "marks"
        if not is_elevation(prediction.name):
            observed, known = observed.clip(0), replace(known, values=known.values.clip(0))
    elif isinstance(observation, Extent):
        if shore is None:
            raise InputError(
                f"{observation.source} is a wet/dry image, which needs a map of depths, or of "
                "elevations with the ground's. Add 'terrain' to the study's finest level, or give "
                "another kind of observation."
            )
        kind, wet_depth, of_draws = "extent", 0.5, _of_extent
    uncertain = {} if ensemble is None else of_draws(ensemble, known, shore)
    predicted = placed.read(values)
    if kind == "extent":
        predicted = np.where(np.isnan(predicted), np.nan, matrix @ (values > shore) >= 0.5)
        observed = 1.0 * (observed >= 0.5)
    result: dict[str, Any] = {
        "source": observation.source,
        "kind": kind,
        "count": len(known.values),
    }
    if kind != "extent":
        for score in (scores.rmse, scores.percent_bias, scores.euclidean_distance):
            result[score.__name__] = score(predicted, observed)
        result["residuals"] = scores.residual_summary(predicted, observed)
    if isinstance(support, TimeAxis):
        result |= scores.efficiencies(predicted, observed, support.times[matrix.argmax(axis=1)])
    elif kind == "extent" or (kind != "number" and not is_elevation(prediction.name)):
        areas = np.ones(1) if kind == "marks" else matrix @ support.areas
        for share_of in (scores.fit, scores.correctness):
            result[share_of.__name__] = share_of(
                predicted, observed, threshold=wet_depth, areas=areas
            )
    if not isinstance(observation, Marks):
        with np.errstate(invalid="ignore"):
            predicted, observed = (matrix.T @ v / matrix.sum(axis=0) for v in (predicted, observed))
    return Scored(observation, predicted, observed, result | uncertain)


def _shore(prediction: Field, observation: Observation, wet_depth: float) -> np.ndarray | None:
    """The output `(cells,)` above which a map is flooded, if that can be told."""
    if isinstance(observation, Extent):
        wet_depth = max(wet_depth, observation.threshold)
    return flood_levels(prediction.support, prediction.name, prediction.terrain, wet_depth)


def _of_values(ensemble: "Ensemble", placed: Placed, shore: np.ndarray | None) -> dict[str, Any]:
    observed = placed.values
    level = np.full(len(observed), -np.inf) if shore is None else placed.matrix @ shore
    chance = np.empty(len(observed))
    crps, lower, upper = np.empty((3, len(observed)), placed.support.precision)
    for rows, draws in ensemble.readings(placed.matrix):
        draws.sort(axis=1)
        crps[rows] = scores.crps_by_reading(draws, observed[rows])
        lower[rows], upper[rows] = scores.quantiles(draws, [0.05, 0.95])
        chance[rows] = (draws > level[rows, None]).mean(axis=1)
    # Ground that is plainly dry would flatter the band, holding for nothing and having no width.
    counted = ~(np.maximum(observed, upper) <= level)
    coverage, width = scores.band(lower[counted], upper[counted], observed[counted])
    result = {
        "crps": float(crps.mean(dtype=float)),
        "coverage90": coverage,
        "width90": width,
        "band_count": int(counted.sum()),
    }
    wet = np.where(np.isnan(level), np.nan, observed > level)
    return result if shore is None else result | _of_flooding(chance, wet)


def _of_extent(ensemble: "Ensemble", placed: Placed, shore: np.ndarray | None) -> dict[str, Any]:
    chance = np.empty(len(placed.values))
    for rows, shares in ensemble.readings(placed.matrix, above=shore):
        chance[rows] = (shares >= 0.5).mean(axis=1)
    return _of_flooding(chance, placed.values >= 0.5)


def _of_flooding(chance: np.ndarray, wet: np.ndarray) -> dict[str, Any]:
    return {"brier": scores.brier(chance, wet), "reliability": scores.reliability(chance, wet)}
