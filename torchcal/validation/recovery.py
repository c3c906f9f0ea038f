"""Calibrating against runs whose settings are known, to see whether the intervals hold them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from torchcal.calibration.inference import posterior_of
from torchcal.calibration.joint.problem import Problem
from torchcal.calibration.posterior import Posterior
from torchcal.calibration.surrogate import typical_spread
from torchcal.core import progress
from torchcal.core.errors import held_warnings, listing
from torchcal.core.fields import Field
from torchcal.core.observations import Marks, Measured, Observation
from torchcal.core.parameters import Parameter, ParameterSpace
from torchcal.core.supports import Grid, Mesh
from torchcal.core.units import is_elevation
from torchcal.emulation.emulator import Emulator
from torchcal.formats.presets import preset

# Enough to place the ends of an interval to about a twentieth of its width.
_SAMPLER = {"particles": 100, "ess": 800}
# Small beside what the parameters change, so that noise does not hide the other errors.
_NOISE_SHARE = 0.02
# About as many as a survey after a flood finds.
_MARKS = 25


def usual_noise(emulator: Emulator) -> float:
    """The sd of the noise, if the user names none."""
    return _NOISE_SHARE * typical_spread(emulator)


def as_observed(emulator: Emulator, run: np.ndarray, sd: float, seed: int) -> Measured:
    """A run `(cells,)` with normal noise where it is above the output's bound, and cut there.

    Under a log transform the noise is in the logarithm.
    """
    noise, lower = np.random.default_rng(seed).normal(0, sd, run.shape), emulator.output.lower
    if emulator.output.transform == "log":
        values = run * np.exp(noise)
    else:
        values = run + noise if lower is None else np.maximum(run + noise * (run > lower), lower)
    # Too few values cannot tell the size of their own noise.
    told = None if run.size >= 30 else sd * (np.nanmean(run) if emulator.output.transform else 1)
    return Measured(Field(values, emulator.support), told)


def as_marks(
    emulator: Emulator, run: np.ndarray, wet: np.ndarray, sd: float, seed: int
) -> Marks | Measured:
    """A few of the `wet (cells,)` values of `as_observed`, half at most, with their error told.

    They are `Marks` where those can be, and else a field with gaps.
    """
    support, output = emulator.support, emulator.output
    count = min(_MARKS, (wet.sum() + 1) // 2)
    cells = np.random.default_rng([seed, 1]).choice(np.flatnonzero(wet), count, replace=False)
    values = np.full(run.shape, np.nan)
    values[cells] = as_observed(emulator, run, sd, seed).field.flat[cells]
    sds = sd * (values if output.transform else np.ones(run.shape))
    elevations = is_elevation(output.name)
    if isinstance(support, Grid | Mesh) and (elevations or (run[cells] > 0).all()):
        quantity: Any = "elevation" if elevations else "depth"
        return Marks(support.points[cells], values[cells], quantity, sds[cells])
    return Measured(Field(values, support), sds)


def calibrated(
    emulator: Emulator,
    observations: Sequence[Observation],
    *,
    discrepancy: str = "auto",
    likelihood: str = "auto",
    seed: int = 0,
) -> Posterior:
    """A short, silent calibration."""
    with held_warnings(), progress.displayed_by(None):
        return posterior_of(
            Problem.plain(emulator, observations),
            sampler=preset("sampler", _SAMPLER, default="smc"),
            discrepancy=preset("discrepancy", discrepancy),
            likelihood=likelihood,
            seed=seed,
        )


def recover(
    emulator: Emulator,
    observations: Sequence[Observation],
    *,
    discrepancy: str = "none",
    **options: Any,
) -> np.ndarray:
    """The draws `(draws, parameters)` of `calibrated`, by default for a simulator that is right."""
    return calibrated(emulator, observations, discrepancy=discrepancy, **options).settings(4000)


@dataclass(frozen=True, eq=False)
class Recovery:
    """Truths and their posteriors, each `(cases, parameters)`.

    `rank` is the share of the posterior below the truth, with ties split at random: uniform if the
    posteriors are honest. `probability` is the share that equals it. A category has `choices`,
    which are ranked from the likeliest down; its `mean` is the likeliest, and its `width` the
    number of them that make up 95%.
    """

    names: list[str]
    choices: list[tuple[str, ...]]
    truth: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rank: np.ndarray
    probability: np.ndarray
    width: np.ndarray
    covered: np.ndarray

    @classmethod
    def of(
        cls,
        parameters: ParameterSpace | Sequence[str],
        cases: Sequence[tuple[np.ndarray, np.ndarray]],
    ) -> "Recovery":
        """From pairs of a truth `(parameters,)` and its draws `(draws, parameters)`.

        Parameters that are given by name are real numbers.
        """
        if not isinstance(parameters, ParameterSpace):
            parameters = ParameterSpace.of(dict.fromkeys(parameters, (0, 1)))
        random = np.random.default_rng(0)
        rows = [
            [
                _recovered(*each, random.random())
                for each in zip(parameters, truth, draws.T, strict=True)
            ]
            for truth, draws in cases
        ]
        *columns, covered = np.moveaxis(np.array(rows, dtype=float), 2, 0)
        arrays = [*columns, covered > 0]
        return cls(parameters.names, [p.choices for p in parameters], *arrays)

    @property
    def metrics(self) -> dict[str, dict[str, Any]]:
        metrics = {}
        for index, name in enumerate(self.names):
            errors = (self.mean - self.truth)[:, index]
            row = {"coverage": self.covered[:, index].mean(), "width": self.width[:, index].mean()}
            if self.choices[index]:
                row |= {"accuracy": np.mean(errors == 0)}
            else:
                row |= {"rmse": np.sqrt(np.square(errors).mean()), "bias": errors.mean()}
            row |= {"ranks": self.rank[:, index]}
            metrics[name] = {key: value.tolist() for key, value in row.items()}
        return metrics

    def table(self) -> tuple[list[str], list[list[Any]]]:
        rows = []
        for name, row in self.metrics.items():
            if "accuracy" in row:
                cells = [
                    f"{row['width']:.3g} of its choices",
                    f"{1 - row['accuracy']:.0%} wrong",
                    "",
                ]
            else:
                cells = [row["width"], row["rmse"], row["bias"]]
            rows.append([name, f"{row['coverage']:.0%}", *cells])
        return ["parameter", "95% intervals cover", "mean width", "RMSE", "bias"], rows

    def too_seldom(self) -> str:
        """The parameters for which a binomial test rejects 95% coverage, in words; or nothing."""
        cases, hits = len(self.truth), self.covered.sum(axis=0)
        short = stats.binom.cdf(hits, cases, 0.95) < 0.05 / len(hits)
        return listing(f"{self.names[i]} ({hits[i]} of {cases})" for i in np.flatnonzero(short))

    def finding(self) -> str:
        cases, hits = len(self.truth), self.covered.sum(axis=0)
        if missed := self.too_seldom():
            return (
                f"The 95% intervals hold the truth too seldom for {missed}. Do not trust "
                "them: add fine runs."
            )
        return (
            f"The 95% intervals held the truth in {hits.min()} of {cases} cases for the worst "
            "parameter, which is consistent with 95%."
        )


def _recovered(
    parameter: Parameter, truth: float, draws: np.ndarray, split: float
) -> tuple[Any, ...]:
    """One entry of each array of a `Recovery`. The share `split` of a tie counts as below."""
    tied = np.mean(draws == truth)
    if parameter.choices:
        shares = np.bincount(draws.astype(int), minlength=len(parameter.choices)) / len(draws)
        likelier = (shares > shares[:, None]) @ shares
        rank, held = likelier[int(truth)] + split * tied, (likelier < 0.95) & (shares > 0)
        return truth, shares.argmax(), np.nan, np.nan, rank, tied, held.sum(), held[int(truth)]
    method: Any = "inverted_cdf" if parameter.integer else "linear"
    lower, upper = np.quantile(draws, [0.025, 0.975], method=method)
    rank = np.mean(draws < truth) + split * tied
    return truth, draws.mean(), lower, upper, rank, tied, upper - lower, lower <= truth <= upper
