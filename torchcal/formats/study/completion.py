"""Completing a run with what its study states."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from torchcal.core.crs import crs_name, same_crs
from torchcal.core.errors import InputError, note
from torchcal.core.fields import Field
from torchcal.core.resampling import Resampler
from torchcal.core.supports import Grid, Mesh, Support, TimeAxis
from torchcal.core.units import converted, is_elevation, si_unit
from torchcal.formats.hydraulic.lisflood_gauges import is_gauge_file
from torchcal.formats.outputs import is_glob, read_as_stored
from torchcal.formats.study.hydrographs import as_surface, at_point, filled, on_clock, usual_clock
from torchcal.formats.study.schema import LevelEntry, StudyFile
from torchcal.formats.text import read_head

Reader = Callable[[Any], Field]

_NODATA_BELOW = -998  # -999 and -9999 where the output cannot be negative
_SURVEYED = 50  # runs, whose median no few odd ones can move
_DEPTHS = re.compile(r"\.(wd|max)b?\b", re.IGNORECASE)  # LISFLOOD-FP's


class Completion:
    """Reads a run, with what only the study states: place, CRS, times and units.

    The run of a row is `read(places[row])`. The series of a gauge or a point is kept, since it
    costs much more to read than to hold.
    """

    def __init__(self, study: StudyFile, entry: LevelEntry, read: Reader, places: list) -> None:
        self.study, self.entry, self._read, self._places = study, entry, read, places
        self._noted = False
        self._kept: dict[int, Field] = {}
        self.terrain: Field | None = None
        if entry.terrain is not None:
            terrain = read_as_stored(study.resolve(entry.terrain), gaps=True)
            units = study.output.units
            terrain = converted(terrain, units) if si_unit(units) == "m" else terrain
            self.terrain = replace(terrain, support=_with_crs(terrain, study.crs, str(study.path)))

    def __call__(self, row: int) -> Field:
        if row in self._kept:
            return self._kept[row]
        place, output = self._places[row], self.study.output
        field, gauged = converted(self._read(place), output.units), _is_gauged(place)
        if output.gauge and not gauged:
            raise InputError(
                f"{field.source} has no gauges, but the output '{output.name}' names one. Give it "
                "the 'file' that is LISFLOOD-FP's .stage or .discharge, or a 'point' of maps."
            )
        field = on_clock(field, *self._clock) if gauged else self._on_terrain(field)
        field = replace(field, support=_with_crs(field, self.study.crs, str(self.study.path)))
        field = self._stepped(field, place)
        field = at_point(field, output.point) if output.point else field
        local = gauged or bool(output.point)
        field = self._timed(self._quantity(field, local=local))
        if output.lower is not None and output.lower >= 0 and (field.values < _NODATA_BELOW).any():
            raise InputError(
                f"{field.source} holds {np.nanmin(field.values):g}, far below the output's lower "
                "bound. If that marks missing data, declare it as the file's nodata value."
            )
        if local:
            field = self._kept[row] = replace(filled(field, output.fill), terrain=None)
        return field

    @cached_property
    def _clock(self) -> tuple[float, float]:
        """When the level's gauges are read, judged by its first runs that can be."""
        return usual_clock(list(islice(self._gauge_times(), _SURVEYED)))

    def _gauge_times(self) -> Iterator[np.ndarray]:
        for place in self._places:
            with suppress(InputError):  # it is named when its own turn comes
                if _is_gauged(place):
                    yield self._read(place).support.points[:, 0]

    def _quantity(self, field: Field, *, local: bool) -> Field:
        """Depths or elevations, whichever the output's name says. `local` is for one place."""
        output = self.study.output
        if field.name == "elevation" and not is_elevation(output.name) and not output.variable:
            return self._depth(field)
        if field.name == "elevation" and field.terrain is not None:  # dry cells have no data
            levels = np.where(np.isnan(field.values), field.terrain, field.values)
            return replace(field, values=levels)
        depths = field.name == "depth" or (field.name is None and _DEPTHS.search(field.source))
        if local and depths and is_elevation(output.name):
            self._note(f"'{output.name}' is the water's elevation: its depth plus the ground.")
            return as_surface(field)
        return field

    def _note(self, message: str) -> None:
        if not self._noted:
            self._noted = True
            note(message)

    def _stepped(self, field: Field, place: Any) -> Field:
        """Snapshots at the level's `time_step`."""
        if field.times is not None and self.entry.time_step is not None:
            steps = np.arange(field.times.size)
            return replace(field, times=TimeAxis(steps * self.entry.time_step))
        if self.study.output.origin is not None and is_glob(str(place)):
            raise InputError(
                f"{self.study.path}: '{self.study.output.name}' has a start date, but the "
                f"snapshots of level '{self.entry.name}' have no times. Give it a 'time_step'."
            )
        return field

    def _timed(self, field: Field) -> Field:
        axis, output = field.support, self.study.output
        if not isinstance(axis, TimeAxis) or axis.dated:
            return field
        if output.origin is not None:
            since = np.round(axis.times * 1000).astype("timedelta64[ms]")
            return replace(field, support=TimeAxis(output.origin + since))
        return replace(field, support=output.times(axis.size) or axis)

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
        level = self.entry.name
        self._note(f"Level '{level}' holds water elevations; depths are taken from its terrain.")
        return replace(field, values=np.fmax(field.values - field.terrain, 0), name=None)


def _is_gauged(place: Any) -> bool:
    return isinstance(place, Path) and place.is_file() and is_gauge_file(read_head(place))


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
