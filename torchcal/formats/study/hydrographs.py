"""The series at one place: a point of maps through time, or a gauge that the simulator wrote."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchcal.core.errors import InputError
from torchcal.core.fields import Field
from torchcal.core.resampling import locate
from torchcal.core.supports import Grid, Mesh, Scalar, TimeAxis

# An interval this close to a rounder number is taken to be that. Any interval would give right
# values, since they are interpolated; the simulator's own gives the least smoothing.
_ROUNDER = 0.02


def at_point(field: Field, point: Sequence[float]) -> Field:
    """The series in the cell that holds a point, or its one value if the map has no times."""
    support, place = field.support, "the point {:.10g}, {:.10g}".format(*point)
    if not isinstance(support, Grid | Mesh) or support.bare:
        raise InputError(
            f"{field.source} is a {support.describe()}, so it has no value at {place}. Give maps "
            "with coordinates, or the level's terrain; a .stage file takes 'gauge'."
        )
    cell = locate(support, np.array([point], dtype=float))[0]
    if cell < 0:
        raise InputError(
            f"{field.source} ({support.describe()}) does not hold {place}. Give x, then y, in the "
            "runs' own coordinates."
        )
    values, own = field.flat[..., cell].astype(float), field.times or Scalar()
    ground = None if field.terrain is None else np.full(own.shape, field.terrain.ravel()[cell])
    source = f"{field.source} at {place}"
    return replace(field, values=values, support=own, times=None, terrain=ground, source=source)


def as_surface(field: Field) -> Field:
    """Depths at one place as water elevations."""
    if field.terrain is None or np.isnan(field.terrain).any():
        raise InputError(
            f"{field.source} holds depths, and the ground there is unknown, but the output's name "
            "speaks of elevations. Give the level's terrain, or put 'depth' in the name."
        )
    return replace(field, values=field.values + field.terrain, name="elevation")


def filled(field: Field, fill: float | None) -> Field:
    """With `fill` in its gaps. Unlike a map, one place may stay dry throughout a sound run."""
    if fill is not None:
        return replace(field, values=np.nan_to_num(field.values, nan=fill))
    if np.isnan(field.values).all():
        raise InputError(
            f"{field.source} has no data. Move the point into the model; or, if no data means dry, "
            "give the output 'fill: 0'."
        )
    return field


def usual_clock(axes: Sequence[np.ndarray]) -> tuple[float, float]:
    """The first time and the interval that runs with these times were asked to write at.

    LISFLOOD-FP writes at the first step past each such time, and its steps vary from run to run.
    """
    steps = [np.ptp(times) / (len(times) - 1) if len(times) > 1 else times[0] for times in axes]
    step = float(np.median(steps)) or 1.0
    rounded = (float(f"{step:.{digits}e}") for digits in range(3))
    step = next(each for each in rounded if abs(each - step) <= _ROUNDER * step)
    return step * np.floor(np.median([times[0] for times in axes]) / step + _ROUNDER), step


def on_clock(field: Field, start: float, step: float) -> Field:
    """A gauge's series at `start`, and every `step` from there for as long as it lasts."""
    times = field.support.points[:, 0]
    count = max(int((times[-1] - start) / step + _ROUNDER) + 1, 1)
    if count > 100 * len(times) or times[0] > start + 2 * step:
        raise InputError(
            f"{field.source} is a {field.support.describe()}, but most runs write every {step:g} s "
            f"from {start:g} s. Give every run the same massint."
        )
    axis = start + step * np.arange(count)
    ground = None if field.terrain is None else np.full(count, field.terrain[0])
    values = np.interp(axis, times, field.values)
    return replace(field, values=values, support=TimeAxis(axis), terrain=ground)
