"""A finer level as the real flood: are the maps true when the simulator is wrong?"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchcal.calibration.posterior import Posterior
from torchcal.core import progress, scores
from torchcal.core.errors import InputError, held_warnings
from torchcal.core.fields import Field
from torchcal.core.observations import Measured
from torchcal.core.observing import place
from torchcal.core.study import Study
from torchcal.core.supports import Scalar, TimeAxis
from torchcal.emulation.emulator import Emulator
from torchcal.emulation.training import train_emulator
from torchcal.formats.results.metrics import VERSION
from torchcal.projection.maps import project
from torchcal.validation.folds import each_fit, with_truths
from torchcal.validation.recovery import Recovery, as_marks, as_observed, calibrated, usual_noise
from torchcal.validation.splits import Plan, chosen_truths, without

# So many noise sds above the bound, a reading is hardly ever cut there: the cell is really wet.
_WET = 3
# With so many draws the band between two quantiles loses under half a point of coverage.
_DRAWS = 400
# A 90% band that covers less than this misses half as often again as it promises.
_ENOUGH = 0.85
_SCORES = ["coverage", "width", "rmse"]
_PROJECTIONS = {"with_model_error": True, "without_model_error": False}


class Flood(NamedTuple):
    """A run of the finer level: its `values` and where it is `wet`, on the emulator's cells."""

    row: int
    settings: np.ndarray
    values: np.ndarray
    wet: np.ndarray


@dataclass(frozen=True, eq=False)
class RealityValidation:
    """What came of calibrating against a finer level, named `reality`.

    `emulator` saw every run of the levels below it. `floods` has a row of scores for each run,
    kind of observation and `model_error` of the projection. `held` has, for each of the last two,
    the share of floods `(cells,)` in which the band held, and NaN where none was wet. `recoveries`
    has the parameters' intervals for each kind of observation.
    """

    emulator: Emulator
    reality: str
    floods: pd.DataFrame
    held: dict[tuple[str, bool], np.ndarray]
    recoveries: dict[str, Recovery]
    noise: float

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The contents of `metrics.json`."""
        return {
            "version": VERSION,
            "model": self.emulator.config.name,
            "levels": list(self.emulator.levels),
            "reality": self.reality,
            "truths": self.floods["row"].nunique(),
            "noise": self.noise,
            "observations": {
                kind: {name: self._scores(kind, on) for name, on in _PROJECTIONS.items()}
                | {"parameter_coverage": float(each.covered.mean()), "recovery": each.metrics}
                for kind, each in self.recoveries.items()
            },
            "findings": [sentence for kind in self.recoveries for sentence in self._findings(kind)],
            "floods": self.floods.to_dict("records"),
        }

    def table(self) -> tuple[list[str], list[list[Any]]]:
        rows = []
        for kind, on in self.held:
            coverage, width, rmse = self._scores(kind, on).values()
            parameters = f"{self.recoveries[kind].covered.mean():.0%}"
            rows.append([kind, "on" if on else "off", f"{coverage:.0%}", width, rmse, parameters])
        band = ["90% band covers", "its width", "RMSE of the mean"]
        return ["observation", "model error", *band, "95% parameter intervals cover"], rows

    def _scores(self, kind: str, model_error: bool) -> dict[str, float]:
        means = self.floods.groupby(["observation", "model_error"])[_SCORES].mean()
        return means.loc[kind, model_error].to_dict()

    def _findings(self, kind: str) -> list[str]:
        on, off = self._scores(kind, True), self._scores(kind, False)
        output, recovery = self.emulator.output, self.recoveries[kind]
        width = f"{on['width']:.2g} {output.units or ''}".strip()
        advice = (
            "It can be trusted against an error of this kind."
            if round(on["coverage"], 2) >= _ENOUGH
            else "That is too seldom: expect a real flood to leave the band more often than it "
            "says, and calibrate the finer level if you can."
        )
        bands = (
            f"Calibrated on the {kind}, the 90% band held the {output.name} of level "
            f"'{self.reality}' {on['coverage']:.0%} of the time ({off['coverage']:.0%} without "
            f"model error), and was {width} wide. {advice}"
        )
        if not (missed := recovery.too_seldom()):
            return [bands]
        return [
            bands,
            f"From the {kind}, the 95% intervals held the finer level's values too seldom for "
            f"{missed}. The fit makes up for the coarser model: do not carry these values to "
            "another resolution.",
        ]


def validate_reality(
    study: Study,
    config: Mapping[str, Any],
    plan: Plan,
    folds: list[np.ndarray],
    *,
    seed: int = 0,
    **options: Any,
) -> RealityValidation:
    """Take the study's last level for reality. `options` go to `train_emulator`."""
    if config.get("distance_to") is not None or isinstance(study.fine.support, Scalar):
        raise InputError(
            "reality= checks maps and series, but this emulator gives one number. Leave out "
            "reality=, or emulate the whole output with model=default."
        )
    if not plan.truths:
        raise InputError("reality= needs floods to calibrate against. Set truths=1 or more.")
    truths = chosen_truths(folds, plan, seed)

    train: Callable[..., Emulator] = partial(train_emulator, config=config, seed=seed, **options)
    whole = train(study.with_levels(study.levels[:-1]))
    noise = plan.noise or usual_noise(whole)
    tally = _Tally(noise, seed)

    def check(_: np.ndarray, rows: np.ndarray) -> _Tally:
        below = without(study, rows, keep_twins=plan.keep_twins).levels[:-1]
        twins = sum(map(len, below)) < sum(map(len, study.levels[:-1]))
        emulator, own = train(study.with_levels(below)) if twins else whole, _Tally(noise, seed)
        for flood in _floods(study, rows, emulator, noise):
            own.add(emulator, flood)
        return own

    folds = [fold for fold in folds if np.isin(fold, truths).any()]
    with each_fit(check, with_truths(folds, truths)) as results:
        for each in progress.tracked("Calibrating against the finer level", results, len(folds)):
            tally.join(each)
    if not tally.rows:
        raise InputError(
            f"No run of level '{study.fine.name}' rises {_WET} times noise={noise:g} above the "
            "output's lower bound where the emulator has cells. Choose a smaller noise."
        )
    with np.errstate(invalid="ignore"):
        held = {key: inside / tally.wet for key, inside in tally.inside.items()}
    recoveries = {kind: Recovery.of(study.space.names, each) for kind, each in tally.cases.items()}
    floods = pd.DataFrame(tally.rows)
    return RealityValidation(whole, study.fine.name, floods, held, recoveries, noise)


def averaged(run: Field, emulator: Emulator) -> np.ndarray:
    """A run's mean in each of the emulator's cells; NaN where either has no value."""
    placed = place(Measured(run), emulator.support)
    shares = placed.matrix.T
    with np.errstate(invalid="ignore"):
        means = (shares @ placed.values) / shares.sum(axis=1)
    return np.where(np.isfinite(emulator.background), means, np.nan)


def _floods(study: Study, rows: np.ndarray, emulator: Emulator, noise: float) -> Iterator[Flood]:
    """These runs of the last level, but for dry ones. Without a bound, all that varies is wet."""
    output, settings = emulator.output, study.inputs(study.fine)
    for row in rows.tolist():
        values = averaged(study.fine.field(row), emulator)
        if output.lower is None or output.transform:
            wet = np.isfinite(values) & (emulator.columns >= 0)
        else:
            wet = values > output.lower + _WET * noise
        if wet.any():
            yield Flood(row, settings[row], values, wet)


class _Tally:
    """Scores of bands and intervals, gathered one flood at a time."""

    def __init__(self, noise: float, seed: int) -> None:
        self._noise, self._seed = noise, seed
        self.rows: list[dict[str, Any]] = []
        self.cases: dict[str, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        self.inside: dict[tuple[str, bool], Any] = defaultdict(int)
        self.wet: Any = 0

    def join(self, other: "_Tally") -> None:
        self.rows += other.rows
        self.wet += other.wet
        for kind, cases in other.cases.items():
            self.cases[kind] += cases
        for key, inside in other.inside.items():
            self.inside[key] += inside

    def add(self, emulator: Emulator, flood: Flood) -> None:
        seed = self._seed + flood.row
        series = isinstance(emulator.support, TimeAxis)
        few, whole = ("spot readings", "whole series") if series else ("marks", "whole map")
        observations = {
            few: as_marks(emulator, flood.values, flood.wet, self._noise, seed),
            whole: as_observed(emulator, flood.values, self._noise, seed),
        }
        self.wet += flood.wet
        for kind, seen in observations.items():
            posterior = calibrated(emulator, [seen], seed=self._seed)
            self.cases[kind].append((flood.settings, posterior.settings(4000)))
            for model_error in _PROJECTIONS.values():
                mean, lower, upper = self._band(emulator, posterior, model_error)
                inside = flood.wet & (lower <= flood.values) & (flood.values <= upper)
                self.inside[kind, model_error] += inside
                self.rows.append(
                    {
                        "row": flood.row + 1,
                        "observation": kind,
                        "model_error": model_error,
                        "coverage": inside[flood.wet].mean(),
                        "width": (upper - lower)[flood.wet].mean(),
                        "rmse": scores.rmse(mean[flood.wet], flood.values[flood.wet]),
                    }
                )

    def _band(self, emulator: Emulator, posterior: Posterior, on: bool) -> list[np.ndarray]:
        with held_warnings(), progress.displayed_by(None):
            projection = project(emulator, posterior, seed=self._seed, draws=_DRAWS, model_error=on)
        return [projection.maps[name].values.ravel() for name in ("mean", "q05", "q95")]
