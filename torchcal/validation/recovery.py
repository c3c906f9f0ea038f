"""Calibrating against runs whose settings are known, to see whether the intervals hold them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from torchcal.calibration.inference import infer
from torchcal.core import progress
from torchcal.core.errors import held_warnings, listing
from torchcal.core.fields import Field
from torchcal.core.observations import Measured, Observation
from torchcal.emulation.emulator import Emulator
from torchcal.formats.presets import preset

# Enough to place the ends of an interval to about a twentieth of its width.
_SAMPLER = {"particles": 100, "ess": 800}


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
    told = None if run.size >= 30 else sd * (run.mean() if emulator.output.transform else 1)
    return Measured(Field(values, emulator.support), told)


def recover(
    emulator: Emulator,
    observations: Sequence[Observation],
    *,
    discrepancy: str = "none",
    likelihood: str = "auto",
    seed: int = 0,
) -> np.ndarray:
    """Posterior draws `(draws, parameters)` from a short, silent calibration."""
    with held_warnings(), progress.displayed_by(None):
        posterior = infer(
            emulator,
            observations,
            sampler=preset("sampler", _SAMPLER, default="smc"),
            discrepancy=preset("discrepancy", discrepancy),
            likelihood=likelihood,
            seed=seed,
        )
    return posterior.thinned(4000).to_numpy()


@dataclass(frozen=True, eq=False)
class Recovery:
    """Truths and their posteriors, each `(cases, parameters)`.

    `rank` is the share of the posterior below the truth: uniform if the posteriors are honest.
    """

    names: list[str]
    truth: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rank: np.ndarray

    @classmethod
    def of(cls, names: Sequence[str], cases: Sequence[tuple[np.ndarray, np.ndarray]]) -> "Recovery":
        """From pairs of a truth `(parameters,)` and its draws `(draws, parameters)`."""
        rows = [
            (truth, draws.mean(0), *np.quantile(draws, [0.025, 0.975], 0), (draws < truth).mean(0))
            for truth, draws in cases
        ]
        return cls(list(names), *np.moveaxis(np.array(rows), 1, 0))

    @property
    def covered(self) -> np.ndarray:
        return (self.lower <= self.truth) & (self.truth <= self.upper)

    @property
    def metrics(self) -> dict[str, dict[str, Any]]:
        columns = {
            "coverage": self.covered.mean(axis=0),
            "width": (self.upper - self.lower).mean(axis=0),
            "rmse": np.sqrt(np.square(self.mean - self.truth).mean(axis=0)),
            "bias": (self.mean - self.truth).mean(axis=0),
            "ranks": self.rank.T,
        }
        return {
            name: {key: values[index].tolist() for key, values in columns.items()}
            for index, name in enumerate(self.names)
        }

    def table(self) -> tuple[list[str], list[list[Any]]]:
        rows = [
            [name, f"{row['coverage']:.0%}", row["width"], row["rmse"], row["bias"]]
            for name, row in self.metrics.items()
        ]
        return ["parameter", "95% intervals cover", "mean width", "RMSE", "bias"], rows

    def finding(self) -> str:
        cases, hits = len(self.truth), self.covered.sum(axis=0)
        short = stats.binom.cdf(hits, cases, 0.95) < 0.05 / len(hits)
        if short.any():
            named = (f"{self.names[i]} ({hits[i]} of {cases})" for i in np.flatnonzero(short))
            return (
                f"The 95% intervals hold the truth too seldom for {listing(named)}. Do not trust "
                "them: add fine runs."
            )
        return (
            f"The 95% intervals held the truth in {hits.min()} of {cases} cases for the worst "
            "parameter, which is consistent with 95%."
        )
