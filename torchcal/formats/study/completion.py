"""Completing a run with what its study states."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from torchcal.core.crs import crs_name, same_crs
from torchcal.core.errors import InputError, note
from torchcal.core.fields import Field
from torchcal.core.resampling import Resampler
from torchcal.core.supports import Grid, Mesh, Support, TimeAxis
from torchcal.core.units import converted, is_elevation
from torchcal.formats.outputs import read_as_stored
from torchcal.formats.study.schema import LevelEntry, StudyFile

Reader = Callable[[Any], Field]

_NODATA_BELOW = -998  # -999 and -9999 where the output cannot be negative


class Completion:
    """Reads a run, with what only the study states: place, CRS, times and units.

    The run of a row is `read(places[row])`.
    """

    def __init__(self, study: StudyFile, entry: LevelEntry, read: Reader, places: list) -> None:
        self.study, self.entry, self._read, self._places = study, entry, read, places
        self._noted = False
        self.terrain: Field | None = None
        if entry.terrain is not None:
            terrain = read_as_stored(study.resolve(entry.terrain), gaps=True)
            terrain = converted(terrain, study.output.units)
            self.terrain = replace(terrain, support=_with_crs(terrain, study.crs, str(study.path)))

    def __call__(self, row: int) -> Field:
        field, output = self._read(self._places[row]), self.study.output
        field = self._on_terrain(self._timed(converted(field, output.units)))
        field = replace(field, support=_with_crs(field, self.study.crs, str(self.study.path)))
        if field.name == "elevation" and not is_elevation(output.name) and not output.variable:
            field = self._depth(field)
        elif field.name == "elevation" and field.terrain is not None:  # dry cells have no data
            levels = np.where(np.isnan(field.values), field.terrain, field.values)
            field = replace(field, values=levels)
        if output.lower is not None and output.lower >= 0 and (field.values < _NODATA_BELOW).any():
            raise InputError(
                f"{field.source} holds {np.nanmin(field.values):g}, far below the output's lower "
                "bound. If that marks missing data, declare it as the file's nodata value."
            )
        return field

    def _timed(self, field: Field) -> Field:
        if field.times is not None and self.entry.time_step is not None:
            steps = np.arange(field.times.size)
            return replace(field, times=TimeAxis(steps * self.entry.time_step))
        if isinstance(field.support, TimeAxis) and not field.support.dated:
            stated = self.study.output.times(field.support.size)
            return replace(field, support=stated or field.support)
        return field

    def _on_terrain(self, field: Field) -> Field:
        if self.terrain is None:
            return field
        ground, support = self.terrain.support, field.support
        if not isinstance(support, Grid | Mesh) and support.size != ground.size:
            return field  # a series or a number has no use for it
        if isinstance(support, TimeAxis) or (support.bare and support.shape == ground.shape):
            support = ground
        else:
            support = _with_crs(field, ground.crs, self.terrain.source)
        heights, unplaced = self.terrain.values, ground.bare or isinstance(ground, TimeAxis)
        if isinstance(support, Mesh) and isinstance(ground, Grid):
            names = (self.terrain.source, field.source)
            heights = Resampler(ground, support, names=names)(self.terrain.flat)
        elif not support.matches(ground) and not (unplaced and ground.size == support.size):
            raise InputError(
                f"{field.source} is a {support.describe()}, but the terrain of level "
                f"'{self.entry.name}', {self.terrain.source}, is a {ground.describe()}. Give the "
                "terrain that the runs used, and every run of a level the same cells."
            )
        return replace(field, support=support, terrain=heights.reshape(support.shape))

    def _depth(self, field: Field) -> Field:
        if field.terrain is None:
            raise InputError(
                f"{field.source} holds water elevations, but the output is "
                f"'{self.study.output.name}'. Use the depth files (.max, .wd), give the level's "
                "terrain, or name the output 'elevation'."
            )
        if not self._noted:
            self._noted = True
            level = self.entry.name
            note(f"Level '{level}' holds water elevations; depths are taken from its terrain.")
        return replace(field, values=np.fmax(field.values - field.terrain, 0), name=None)


def _with_crs(field: Field, crs: str | None, origin: str) -> Support:
    support = field.support
    if not same_crs(support.crs, crs):
        raise InputError(
            f"{field.source} is in {crs_name(support.crs)}, but {origin} is in {crs_name(crs)}. "
            "Reproject one so that both share a CRS."
        )
    if support.crs is None and isinstance(support, Grid | Mesh) and not support.bare:
        return replace(support, crs=crs)
    return support
