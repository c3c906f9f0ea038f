"""Reducing each run to one number: its Euclidean distance from an observation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchcal.core import progress
from torchcal.core.crs import reproject
from torchcal.core.errors import InputError, warn
from torchcal.core.observations import Extent, Marks, Observation
from torchcal.core.resampling import check_comparable, locate, same_cells
from torchcal.core.study import Level, Output, Study
from torchcal.core.supports import Scalar
from torchcal.core.units import is_elevation
from torchcal.formats.observations.kinds import read_observations

_NAME = "distance from the observation"


def prepare(study: Study, config: Mapping[str, Any]) -> Study:
    """The study of distances if `settings` have `distance_to`; else, or if it is one, itself.

    Each observed cell, time or mark is compared with the run's nearest cell. Only those that every
    level covers are counted, so that the levels' distances measure the same thing.
    """
    if config.get("distance_to") is None or study.output.name == _NAME:
        return study
    fine = study.fine
    observation, *others = read_observations(
        config["distance_to"], fine.support, study.output, terrain=fine.terrain
    )
    if others or isinstance(observation, Extent):
        raise InputError(
            f"{observation.source} cannot serve as model.distance_to. Give one map, series or "
            f"table of marks of {study.output.name}, not a wet/dry image."
        )
    cells = [_nearest(level, observation) for level in study.levels]
    observed = _values(observation, study)
    known = np.isfinite(observed)
    used = known & (np.min(cells, axis=0) >= 0)
    if not used.any():
        raise InputError(
            f"{observation.source} has no value where the runs of {study.source} have one. Check "
            "that both describe the same place and time."
        )
    if used.sum() < 0.9 * known.sum():
        warn(
            f"Only {used.sum()} of the {known.sum()} values of {observation.source} lie within "
            "the runs of every level. The distances leave out the others."
        )
    levels = []
    with progress.task("Measuring distances", sum(map(len, study.levels))) as advance:
        for level, nearest in zip(study.levels, cells, strict=True):
            distances = np.empty(len(level))
            for row, run in enumerate(level.runs()):
                distances[row] = np.linalg.norm(run.flat[nearest[used]] - observed[used])
                advance(1)
            levels.append(
                Level(level.name, level.design, distances, support=Scalar(), source=level.source)
            )
    output = Output(_NAME, study.output.units, lower=0.0)
    return Study(study.space, levels, output=output, source=study.source)


def _nearest(level: Level, observation: Observation) -> np.ndarray:
    """The level's cell at each observed place, or -1 where the runs have no value."""
    support = level.support
    if isinstance(observation, Marks):
        cells = locate(support, reproject(observation.points, observation.crs, support.crs))
    elif same_cells(own := observation.field.support, support):
        cells = np.arange(support.size)
    else:
        check_comparable(own, support, (observation.source, f"level '{level.name}'"))
        cells = locate(support, reproject(own.points, own.crs, support.crs))
    return np.where(np.isfinite(level.field(0).peak().flat)[cells], cells, -1)


def _values(observation: Observation, study: Study) -> np.ndarray:
    """What the output would be at each observed place."""
    if not isinstance(observation, Marks):
        return observation.field.peak().flat
    elevations = is_elevation(study.output.name)
    values = observation.on(study.fine.support, study.fine.terrain, elevations=elevations)[1]
    return values if elevations else np.maximum(values, 0)
