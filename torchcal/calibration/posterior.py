"""The result of a calibration."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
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
from torchcal.core.checks import check_type
from torchcal.core.fields import Field
from torchcal.core.parameters import ParameterSpace
from torchcal.core.shown import Shown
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
class CalibratedFlood:
    """A flood that the files `sources` observed, through the emulator with this `signature`.

    `fixed` has the parameters that were known, and `inferred` the others' names in the posterior.
    `error` is the model's, for projections. `fit` is for the report, and is not saved.
    """

    name: str
    sources: list[str] = field(default_factory=list)
    signature: float | None = None
    fixed: dict[str, Any] = field(default_factory=dict)
    inferred: dict[str, str] = field(default_factory=dict)
    error: ModelError | None = field(default=None, repr=False)
    fit: Fit | None = field(default=None, repr=False)

    @property
    def own(self) -> list[str]:
        """The posterior's names of the parameters that this flood does not share."""
        return [ours for name, ours in self.inferred.items() if ours.casefold() != name.casefold()]

    def state(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("error", "fit")}


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Shown):
    """What `torchcal.calibrate` returns.

        posterior.summary["parameters"]["width"]["mean"]
        posterior.thinned(100)  # a design table
        posterior.save("cal")  # and `Posterior.load("cal")`

    `draws` and `prior` hold each parameter over `(chain, draw)`, a category as its index.

    `draws` also hold the error scales and inferred datums. `findings` say in words what the data
    determine. `method` names the sampler, likelihood and discrepancy. `checks` score each
    observation as predicted from the rest of the data, and `contributions` say what each of several
    adds. `fit` is that of the first of the `floods`.
    """

    space: ParameterSpace
    draws: xr.Dataset = field(repr=False)
    prior: xr.Dataset = field(repr=False)
    method: dict[str, Any]
    findings: list[str]
    warnings: list[str]
    fit: Fit | None = field(default=None, repr=False)
    checks: list[dict[str, Any]] = field(default_factory=list, repr=False)
    contributions: list[dict[str, Any]] = field(default_factory=list, repr=False)
    floods: tuple[CalibratedFlood, ...] = field(default=(), repr=False)

    @property
    def model_error(self) -> ModelError | None:
        """That of the first flood."""
        return self.floods[0].error if self.floods else None

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`; `lower` and `upper` bound the central 95%."""
        parameters = summaries(self.space, self.draws)
        others = [str(name) for name in self.draws if name not in parameters]
        rows = {name: summarise(self.draws[name].values) for name in others}
        return {"version": VERSION, "parameters": parameters, "errors": rows} | self._notes()

    def _notes(self) -> dict[str, Any]:
        keys = ("method", "findings", "warnings", "checks", "contributions")
        floods = [each.state() for each in self.floods]
        return {key: getattr(self, key) for key in keys} | {"floods": floods}

    def table(self, truth: Mapping[str, float] | None = None) -> tuple[list[str], list[list[Any]]]:
        """The summary as a header and rows, with as many digits as each interval's width needs."""
        rows = []
        for name, row in (self.summary["parameters"] | self.summary["errors"]).items():
            sharpness = abs(row["mean"]) / row["sd"] if row["sd"] else 1
            digits = int(np.clip(2 + np.log10(max(sharpness, 1)), 3, 10))
            mean, lower, upper = (f"{row[key]:#.{digits}g}" for key in ("mean", "lower", "upper"))
            cells = [mean, f"{row['sd']:.2g}", lower, upper]
            if chances := row.get("probabilities"):
                best = max(chances, key=chances.get)
                cells = [f"{best} ({chances[best]:.0%})", "", "", ""]
            cells += [f"{row['ess']:.0f}", f"{row['r_hat']:.3f}"]
            rows.append([name, *([truth.get(name, "")] if truth else []), *cells])
        first = ["parameter", "truth"] if truth else ["parameter"]
        return [*first, "mean", "sd", "2.5%", "97.5%", "ESS", "R-hat"], rows

    def spaced(self, count: int) -> np.ndarray:
        """The places of `count` evenly spaced draws at most, counting chain after chain."""
        total = self.draws.sizes["chain"] * self.draws.sizes["draw"]
        return np.linspace(0, total - 1, min(count, total)).round().astype(int)

    def settings(self, count: int) -> np.ndarray:
        """Evenly spaced draws `(draws, parameters)`, `count` at most."""
        rows = self.spaced(count)
        return np.column_stack([self.draws[name].values.ravel()[rows] for name in self.space.names])

    def thinned(self, count: int) -> pd.DataFrame:
        """Evenly spaced draws of the parameters, `count` at most, as a design table."""
        return self.space.labelled(self.settings(count))

    def to_arviz(self) -> Any:
        """A copy with the groups `posterior` and `prior`, for ArviZ, which must be installed.

        It is an `arviz.InferenceData`, or from ArviZ 1.0 on an `xarray.DataTree`:

            arviz.plot_pair(posterior.to_arviz())
        """
        try:
            import arviz
        except ImportError as error:
            raise ModuleNotFoundError("to_arviz needs ArviZ. Run: pip install arviz") from error
        both = {"posterior": self.draws, "prior": self.prior}
        groups: dict[str, Any] = {name: each.copy(deep=True) for name, each in both.items()}
        for group in groups.values():
            group.attrs["inference_library"] = "torchcal"
            for each in self.space:
                if each.choices:
                    group[each.name].attrs["choices"] = list(each.choices)
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
        return xr.DataTree.from_dict(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `posterior.nc` and `summary.json` to the folder that `posterior=` takes."""
        notes = self._notes() | {"space": self.space.state()}
        errors = {
            _prefix(number) + each.name: getattr(flood.error, each.name)
            for number, flood in enumerate(self.floods)
            if flood.error
            for each in fields(flood.error)
        }
        with result_folder(path) as folder:
            write_posterior(folder / "posterior.nc", self.draws, self.prior, notes, errors)
            (folder / "summary.json").write_text(
                json.dumps(self.summary, indent=2), encoding="utf-8"
            )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Posterior":
        """From a folder that `save` wrote, or its `posterior.nc`."""
        file = Path(path) / "posterior.nc" if Path(path).is_dir() else Path(path)
        draws, prior, notes, errors = read_posterior(file)
        floods, names = [], [each.name for each in fields(ModelError)]
        for number, state in enumerate(notes.pop("floods", [{"name": "1"}] if errors else [])):
            own = {key: errors[at] for key in names if (at := _prefix(number) + key) in errors}
            floods.append(CalibratedFlood(**state, error=ModelError(**own) if own else None))
        space = ParameterSpace.from_state(notes.pop("space"))
        return cls(space, draws, prior, **notes, floods=tuple(floods))

    @classmethod
    def given(cls, posterior: Any, argument: str = "posterior") -> "Posterior":
        """The value of an `argument` that takes a posterior or its folder."""
        if isinstance(posterior, str | os.PathLike):
            return cls.load(posterior)
        check_type(posterior, cls, argument, "what calibrate returned, or its folder")
        return posterior


def _prefix(flood: int) -> str:
    """What the names of a flood's error start with in the file."""
    return f"flood{flood + 1}_" if flood else ""


def summaries(space: ParameterSpace, draws: xr.Dataset) -> dict[str, dict[str, Any]]:
    """`summarise` of each parameter, with the `probabilities` of a category's choices."""
    rows: dict[str, dict[str, Any]] = {}
    for parameter in space:
        values = draws[parameter.name].values
        rows[parameter.name] = row = summarise(values)
        if parameter.discrete and not np.ptp(values):  # certainty, and no stuck chain
            row |= {"ess": float(values.size), "r_hat": 1.0}
        if parameter.choices:
            chances = (float(np.mean(values == index)) for index in parameter.values)
            row["probabilities"] = dict(zip(parameter.choices, chances, strict=True))
    return rows


def summarise(draws: np.ndarray) -> dict[str, Any]:
    """Moments, the central 95% interval and convergence of `(chains, draws)`."""
    lower, upper = np.quantile(draws, [0.025, 0.975])
    values = (draws.mean(), draws.std(ddof=1), lower, upper, effective_size(draws), r_hat(draws))
    return dict(
        zip(("mean", "sd", "lower", "upper", "ess", "r_hat"), map(float, values), strict=True)
    )
