"""A trained upskiller: coarse events in, fine events out."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from torchcal.core.checks import check_type
from torchcal.core.devices import resolve_device
from torchcal.core.errors import InputError, warn
from torchcal.core.fields import Field
from torchcal.core.study import Output
from torchcal.core.supports import Support
from torchcal.core.units import converted
from torchcal.formats.results.models import load_model, save_model
from torchcal.formats.study.events import read_event
from torchcal.upskilling.config import UpskillConfig
from torchcal.upskilling.events import blocks, depths_of, times_of
from torchcal.upskilling.inputs import Place, Summary, Transfer
from torchcal.upskilling.memory import Memory
from torchcal.upskilling.patterns import Patterns
from torchcal.upskilling.sparse_gp import SparseGP
from torchcal.upskilling.training_range import Clock, Range
from torchcal.upskilling.wet_probability import WetProbability

KIND = "lsg"
VERSION = 1
MOST_VALUES = 2**29  # in one upskilled event, which takes 12 bytes for each


@dataclass(frozen=True, eq=False)
class Upskiller:
    """Predicts the fine model's flood event from the coarse model's (Fraehr et al. 2023)."""

    config: UpskillConfig
    output: Output
    transfer: Transfer
    _coarse_patterns: Patterns
    _patterns: dict[str, Patterns]
    _memory: Memory | None
    _scaling: np.ndarray  # the inputs' centres and spreads, (2, inputs)
    _gp: SparseGP
    _wet_probability: WetProbability
    _clock: Clock
    _range: Range
    _training: dict[str, int]

    def __post_init__(self) -> None:
        xr.Variable("time", np.zeros(1))  # xarray's first array imports much; not in a forecast

    @property
    def support(self) -> Support:
        """The fine cells."""
        return self.transfer.fine.support

    def upskill(
        self, coarse: str | os.PathLike[str] | Field, *, variable: str | None = None
    ) -> xr.Dataset:
        """One event, from a file, a pattern with a file per snapshot, or a `Field`.

        `mean`, `sd` and the `probability` of flooding are `(time, y, x)` or `(time, cell)`.
        `variable` picks the depths in a file that holds several.
        """
        check_type(coarse, str | os.PathLike | Field, "coarse", "a path, a pattern or a Field")
        check_type(variable, str | None, "variable", "the name of a variable in the file")
        field = coarse if isinstance(coarse, Field) else read_event(coarse, variable)
        times, support = times_of(field), self.support
        if times.size * support.size > MOST_VALUES:
            raise InputError(
                f"{field.source} has {times.size} snapshots, but on {support.size} fine cells at "
                f"most {MOST_VALUES // support.size} are upskilled at once. Give fewer snapshots."
            )
        depths = self._depths(field)
        clock = self._clock.elapsed(times, field.source)
        coefficients, variance, doubt = self._coefficients(depths, clock)
        if doubt:
            warn(
                f"{field.source} lies outside the training range: {doubt}. Errors may exceed the "
                "sd, and cells that never flooded in training stay dry in the mean. Train with an "
                "event like it."
            )
        results = self._maps(coefficients, variance)
        if doubt and self.transfer.by_surface:
            self._mark_new_ground(results, depths)
        depth = "depth" in self._patterns
        quantity, units = (self.output.name, self.output.units) if depth else ("extent", "1")
        about = {
            "mean": (quantity, units),
            "sd": (f"standard deviation of {quantity}", units),
            "probability": ("probability of flooding", "1"),
        }
        variables = {}
        for name, (title, unit) in about.items():
            results[name][:, self.transfer.fine.gaps] = np.nan
            values = results[name].reshape(-1, *support.shape)
            attrs = {"long_name": title} | ({"units": unit} if unit else {})
            variables[name] = (("time", *support.dims), values, attrs)
        notes = {"wet_depth": self._wet_probability.threshold, "outside_range": doubt or "no"}
        return xr.Dataset(variables, times.coords() | support.coords(), notes)

    def _depths(self, field: Field) -> np.ndarray:
        place, given = self.transfer.coarse, field.support
        unplaced = given.bare and given.shape == place.support.shape
        if not (unplaced or given.matches(place.support)):
            raise InputError(
                f"{field.source} is a {given.describe()}, but the upskiller was trained on level "
                f"'{place.name}', a {place.support.describe()}. Give a run of that coarse model."
            )
        field = converted(field, self.output.units or "m")
        if field.name == "elevation":
            if place.terrain is None:
                raise InputError(f"{field.source} holds water elevations. Give the depth files.")
            field = replace(field, values=np.fmax(field.flat - place.terrain, 0))
        if self.output.fill is not None:
            filled = np.where(np.isnan(field.values), self.output.fill, field.values)
            field = replace(field, values=filled)
        return depths_of(field, place.gaps)

    def _coefficients(
        self, depths: np.ndarray, clock: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, str | None]:
        """The fine `(times, components)`, their summed variance `(times,)`, and any doubt."""
        summary = Summary.of(depths, self._coarse_patterns, self.transfer.coarse.support.areas)
        if self._memory is None:
            inputs = self.transfer.coefficients(depths, list(self._patterns.values()))
        else:
            inputs = self._memory.inputs(summary.coefficients, summary.volume, clock)
        coefficients, variances = self._gp.predict((inputs - self._scaling[0]) / self._scaling[1])
        variance = variances.sum(axis=1)
        return coefficients, variance, self._range.doubt(summary, variance)

    def _maps(self, coefficients: np.ndarray, variance: np.ndarray) -> dict[str, np.ndarray]:
        shape = (len(coefficients), self.support.size)
        results = {name: np.zeros(shape, np.float32) for name in ("mean", "sd", "probability")}
        for rows in blocks(*shape):
            maps = maps_of(self._patterns, coefficients[rows])
            for name, values in self._wet_probability(maps, variance[rows]).items():
                results[name][rows, self._wet_cells] = values
        return results

    def _mark_new_ground(self, results: dict[str, np.ndarray], depths: np.ndarray) -> None:
        """Nothing was learned of cells that never flooded. Where the coarse water surface covers
        them more deeply than ever before, the odds are even and that excess is the sd.
        """
        reach = self.transfer(self._range.highest)
        reach[self._wet_cells] = np.inf
        for rows in blocks(len(depths), self.support.size):
            excess = self.transfer(depths[rows]) - reach
            unknown = excess > self._wet_probability.threshold
            results["probability"][rows][unknown] = 0.5
            results["sd"][rows][unknown] = excess[unknown] if "depth" in self._patterns else 0.5

    @property
    def _wet_cells(self) -> np.ndarray:
        return next(iter(self._patterns.values())).cells

    def describe(self) -> str:
        """A few lines on what was learned."""
        coarse, fine = self.transfer.coarse, self.transfer.fine
        counts = " and ".join(f"{len(each)} of {name}" for name, each in self._patterns.items())
        return (
            f"Upskiller '{self.config.name}', from {self._training['events']} events with "
            f"{self._training['snapshots']} snapshots\n"
            f"  from level '{coarse.name}': {coarse.support.describe()}\n"
            f"  to level '{fine.name}': {fine.support.describe()}\n"
            f"  {len(self._wet_cells)} cells flood; patterns: {counts}"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the upskiller to a folder."""
        state = {
            "settings": self.config,
            "output": self.output,
            "coarse": self.transfer.coarse,
            "fine": self.transfer.fine,
            "coarse_patterns": self._coarse_patterns,
            "patterns": list(self._patterns.items()),
            "memory": self._memory,
            "scaling": self._scaling,
            "gp": self._gp,
            "verdict": self._wet_probability,
            "clock": self._clock,
            "range": self._range,
            "training": self._training,
        }
        save_model(path, KIND, VERSION, state)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, device: str = "auto") -> "Upskiller":
        """Read an upskiller from the folder that `save` wrote."""
        state = load_model(path, KIND, VERSION)
        return cls(
            UpskillConfig.check(state["settings"]),
            Output(**state["output"]),
            Transfer(Place.from_state(state["coarse"]), Place.from_state(state["fine"])),
            Patterns.from_state(state["coarse_patterns"]),
            {name: Patterns.from_state(each) for name, each in state["patterns"]},
            state["memory"] and Memory(**state["memory"]),
            state["scaling"],
            SparseGP.from_state(state["gp"], resolve_device(device)),
            WetProbability(**state["verdict"]),
            Clock(**state["clock"]),
            Range(**state["range"]),
            state["training"],
        )


def maps_of(patterns: Mapping[str, Patterns], coefficients: np.ndarray) -> dict[str, np.ndarray]:
    """Each target's maps `(times, wet cells)` from the coefficients of all targets side by side."""
    ends = np.cumsum([len(each) for each in patterns.values()])
    parts = np.split(coefficients, ends[:-1], axis=1)
    return {name: patterns[name].maps(part) for name, part in zip(patterns, parts, strict=True)}
