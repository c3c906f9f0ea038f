"""The result of a calibration."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torchcal.calibration.diagnostics import effective_size, r_hat
from torchcal.calibration.errors.checks import Check
from torchcal.calibration.errors.field import ModelError
from torchcal.calibration.likelihoods.rows import Comparison
from torchcal.core.fields import Field
from torchcal.core.parameters import ParameterSpace
from torchcal.formats.atomic import result_folder
from torchcal.formats.results.posterior import VERSION, read_posterior, write_posterior


@dataclass(frozen=True, eq=False)
class Fit:
    """The posterior mean output, the observations beside it, and their left-out checks."""

    mean: Field
    comparisons: tuple[Comparison, ...]
    checks: tuple[Check, ...]
    error_units: str


@dataclass(frozen=True, eq=False)
class Posterior:
    """`draws` and `prior` hold each parameter over `(chain, draw)`; `draws` also the error scales.

    `findings` say in words what the data determine. `method` names the sampler, likelihood and
    discrepancy. `checks` score each observation as predicted from the rest of the data.
    `model_error` is for projections. `fit` is for the report, and is not saved.
    """

    space: ParameterSpace
    draws: xr.Dataset = field(repr=False)
    prior: xr.Dataset = field(repr=False)
    method: dict[str, Any]
    findings: list[str]
    warnings: list[str]
    fit: Fit | None = field(default=None, repr=False)
    checks: list[dict[str, Any]] = field(default_factory=list, repr=False)
    model_error: ModelError | None = field(default=None, repr=False)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`; `lower` and `upper` bound the central 95%."""
        rows = {str(name): summarise(values.values) for name, values in self.draws.items()}
        parameters = {name: rows.pop(name) for name in self.space.names}
        return {"version": VERSION, "parameters": parameters, "errors": rows} | self._notes()

    def _notes(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("method", "findings", "warnings", "checks")}

    def table(self, truth: Mapping[str, float] | None = None) -> tuple[list[str], list[list[Any]]]:
        """The summary as a header and rows, with as many digits as each interval's width needs."""
        rows = []
        for name, row in (self.summary["parameters"] | self.summary["errors"]).items():
            sharpness = abs(row["mean"]) / row["sd"] if row["sd"] else 1
            digits = int(np.clip(2 + np.log10(max(sharpness, 1)), 3, 10))
            mean, lower, upper = (f"{row[key]:#.{digits}g}" for key in ("mean", "lower", "upper"))
            rest = [f"{row['sd']:.2g}", lower, upper, f"{row['ess']:.0f}", f"{row['r_hat']:.3f}"]
            rows.append([name, *([truth.get(name, "")] if truth else []), mean, *rest])
        first = ["parameter", "truth"] if truth else ["parameter"]
        return [*first, "mean", "sd", "2.5%", "97.5%", "ESS", "R-hat"], rows

    def spaced(self, count: int) -> np.ndarray:
        """The places of `count` evenly spaced draws at most, counting chain after chain."""
        total = self.draws.sizes["chain"] * self.draws.sizes["draw"]
        return np.linspace(0, total - 1, min(count, total)).round().astype(int)

    def thinned(self, count: int) -> pd.DataFrame:
        """Evenly spaced draws of the parameters, `count` at most, as a design table."""
        rows = self.spaced(count)
        return pd.DataFrame(
            {name: self.draws[name].values.ravel()[rows] for name in self.space.names}
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `posterior.nc` and `summary.json` to the folder that `posterior=` takes."""
        notes = self._notes() | {"space": self.space.state()}
        error = asdict(self.model_error) if self.model_error else None
        with result_folder(path) as folder:
            write_posterior(folder / "posterior.nc", self.draws, self.prior, notes, error)
            (folder / "summary.json").write_text(
                json.dumps(self.summary, indent=2), encoding="utf-8"
            )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Posterior":
        """From a folder that `save` wrote, or its `posterior.nc`."""
        file = Path(path) / "posterior.nc" if Path(path).is_dir() else Path(path)
        draws, prior, notes, error = read_posterior(file)
        notes["model_error"] = ModelError(**error) if error else None
        return cls(ParameterSpace.from_state(notes.pop("space")), draws, prior, **notes)


def summarise(draws: np.ndarray) -> dict[str, float]:
    """Moments, the central 95% interval and convergence of `(chains, draws)`."""
    lower, upper = np.quantile(draws, [0.025, 0.975])
    values = (draws.mean(), draws.std(ddof=1), lower, upper, effective_size(draws), r_hat(draws))
    return dict(
        zip(("mean", "sd", "lower", "upper", "ess", "r_hat"), map(float, values), strict=True)
    )
