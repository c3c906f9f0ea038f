"""The trained inverse model."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import nn

from torchcal.core.devices import resolve_device
from torchcal.core.errors import InputError, listing, warn
from torchcal.core.isolation import isolated
from torchcal.core.parameters import ParameterSpace
from torchcal.core.study import Output
from torchcal.core.supports import Support, TimeAxis
from torchcal.emulation.basis.components import Basis
from torchcal.emulation.novelty import limit, novelty
from torchcal.formats.results.models import load_model, save_model
from torchcal.inversion import conformal
from torchcal.inversion.alignment import View, interpolation
from torchcal.inversion.config import InverseConfig
from torchcal.inversion.lstm import LstmNetwork
from torchcal.inversion.network import GatedNetwork, quantiles_of
from torchcal.inversion.observations import Observed, read_observed
from torchcal.inversion.problem import Cases, latent

KIND = "inverse"
VERSION = 3
LEAST_POINTS = 10
MOST_GAP_LAYOUTS = 2000
_OBJECTS = ("space", "support", "basis", "output", "validation")
_PLAIN = ("terrain", "cells", "stretch", "rest_limit")
_CASE_KEYS = ("unit", "scores", "rest")
_COLUMNS = ("lower", "median", "upper")
# An observation is unusual this far past all but the most extreme thousandth of the reference
# cases. What it leaves outside the basis is judged by a few runs only, so that margin is wider.
_MARGIN, _SHARE, _REST_MARGIN = 1.1, 0.999, 1.5


@dataclass(frozen=True)
class Validation:
    """How a model does on held-out runs with noise; the arrays are `(parameters,)`."""

    training_runs: int
    held_out_runs: int
    epochs: int
    rmse: np.ndarray
    width: np.ndarray
    coverage: np.ndarray

    @classmethod
    def of(
        cls, space: ParameterSpace, quantiles: np.ndarray, unit: np.ndarray, *counts: int
    ) -> "Validation":
        lower, median, upper = _settings(space, np.moveaxis(quantiles, -1, 0))
        truth = space.from_unit(unit)
        rmse = np.sqrt(np.square(median - truth).mean(axis=0))
        coverage = ((lower <= truth) & (truth <= upper)).mean(axis=0)
        return cls(counts[0], counts[1], counts[2], rmse, (upper - lower).mean(axis=0), coverage)


@dataclass(frozen=True, eq=False)
class InverseModel:
    """A network from an output to the parameters that gave it, with 95% intervals.

    It reads the support's `cells`, or their coefficients in `basis`. `stretch (parameters,)` is the
    conformal adjustment. `reference` holds cases like those in training, and `rest_limit` is the
    most that such a case leaves outside the basis.
    """

    space: ParameterSpace
    output: Output
    support: Support
    terrain: np.ndarray | None = field(repr=False)
    config: InverseConfig
    cells: np.ndarray = field(repr=False)
    basis: Basis = field(repr=False)
    network: nn.Module = field(repr=False)
    stretch: np.ndarray
    reference: Cases = field(repr=False)
    rest_limit: float
    validation: Validation

    def invert(self, observation: Any, **keys: Any) -> pd.DataFrame:
        """`NAME_lower`, `NAME_median`, `NAME_upper` and `unusual`, with a row per observation.

        `observation` is a path, an array, a table or a `Field` with one output, or one series per
        row; or a list of those. `keys` are `variable`, `units`, `crs` and `date_format`.
        """
        parts = read_observed(observation, self.support, self.output, self.terrain, **keys)
        results = [self._answer(part) for part in parts]
        labels = pd.concat([part.labels for part in parts], ignore_index=True)
        if len({part.source for part in parts}) > 1:
            labels = labels.rename(columns={"file": "label_file"})
            labels.insert(0, "file", [part.source for part in parts for _ in part.values])
        estimates = pd.concat(results, ignore_index=True)
        taken = {name: f"label_{name}" for name in labels if name in estimates}
        return labels.rename(columns=taken).join(estimates)

    def _answer(self, observed: Observed) -> pd.DataFrame:
        values = latent(observed.values, self.output, observed.source)
        matrix = interpolation(self.support, self.cells, observed.support)
        usable = np.isfinite(values) & (np.diff(matrix.indptr) > 0)
        groups: dict[bytes, list[int]] = {}
        for row, layout in enumerate(np.packbits(usable, axis=1)):
            groups.setdefault(layout.tobytes(), []).append(row)
        self._check_overlap(observed, usable.sum(axis=1), len(groups))

        quantiles = np.empty((len(values), len(self.space), 3))
        unusual, widening = np.zeros(len(values), bool), np.full(len(values), np.nan)
        for rows in groups.values():
            points = np.flatnonzero(usable[rows[0]])
            answers = self._estimate(values[rows][:, points], matrix[points])
            quantiles[rows], unusual[rows], widening[rows] = answers
        _warn(observed, unusual, widening, self.support)

        ends = map(self.space.labelled, _settings(self.space, np.moveaxis(quantiles, -1, 0)))
        tables = dict(zip(_COLUMNS, ends, strict=True))
        columns = {f"{n}_{end}": tables[end][n] for n in self.space.names for end in _COLUMNS}
        return pd.DataFrame(columns).assign(unusual=unusual)

    def _check_overlap(self, observed: Observed, counts: np.ndarray, layouts: int) -> None:
        least = min(LEAST_POINTS, len(self.cells))
        for row in np.flatnonzero(counts < least)[:1]:
            raise InputError(
                f"{observed.place(row)} ({observed.support.describe()}) has {counts[row]} values "
                f"within the {self.support.describe()} that the network was trained on, and "
                f"{least} are needed. Check that both describe the same place and time."
            )
        if layouts > MOST_GAP_LAYOUTS:
            raise InputError(
                f"{observed.source} has {layouts} different layouts of gaps, but "
                f"{MOST_GAP_LAYOUTS} are taken at a time. Split the file."
            )

    def _estimate(
        self, values: np.ndarray, matrix: sparse.csr_array
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Quantiles, which rows are unusual, and the widening, which is NaN if nothing is missing.

        The network never saw a filled gap. So the reference cases get the same gaps, and the
        intervals are widened by what it takes to cover those as well as before.
        """
        view = View(self.basis, matrix, float(np.sqrt(np.square(self.reference.rest).mean())))
        coefficients, left = view.coefficients(values)
        if view.complete:
            known, widening = self.reference.coefficients, np.ones(len(self.space))
            inputs = values @ matrix if self.config.lstm else coefficients
            quantiles = quantiles_of(self.network, inputs)
        else:
            known = view.degrade(self.reference)
            widening = (self._needed(known) / self._needed_without_gaps).clip(1)
            quantiles = self._from_coefficients(coefficients)
        unusual = self._unusual(coefficients, left, known)
        intervals = conformal.stretched(
            quantiles, self.stretch * widening, snap=not self.config.lstm
        )
        return intervals, unusual, np.nan if view.complete else widening.max()

    def _unusual(self, coefficients: np.ndarray, left: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Which rows stand apart from the `known` cases' coefficients.

        A row does so by being far from every case (another level or size), by coefficients that
        are large for their variances (another shape), or by having too much `left` outside the
        basis (spikes, or more noise).
        """
        far = novelty(known, coefficients, share=_SHARE) > _MARGIN
        sd = np.sqrt(self.basis.variances)
        own, usual = (np.linalg.norm(each / sd, axis=1) for each in (coefficients, known))
        misshapen = own > limit(usual, _MARGIN, share=_SHARE)
        return far | misshapen | (left > _REST_MARGIN * self.rest_limit)

    def _from_coefficients(self, coefficients: np.ndarray) -> np.ndarray:
        inputs = self.basis.reconstruct(coefficients) if self.config.lstm else coefficients
        return quantiles_of(self.network, inputs)

    def _needed(self, coefficients: np.ndarray) -> np.ndarray:
        """The stretch `(parameters,)` that covers the reference cases, given their coefficients."""
        quantiles = self._from_coefficients(coefficients)
        needs = conformal.needed(quantiles, self.reference.unit, snap=not self.config.lstm)
        return np.quantile(needs, conformal.LEVEL, axis=0).clip(1e-6)

    @cached_property
    def _needed_without_gaps(self) -> np.ndarray:
        return self._needed(self.reference.coefficients)

    def describe(self) -> str:
        checked, noise = self.validation, self.config.noise.model_dump()
        nugget, sill, reach = (f"{low:.3g} to {high:.3g}" for low, high in noise.values())
        units = " in the logarithm" if self.output.transform else f" {self.output.units or ''}"
        steps = "steps" if isinstance(self.support, TimeAxis) else "cells"
        lines = [
            f"Inverse model '{self.config.name}' of {self.output.name} on a "
            f"{self.support.describe()}",
            f"Noise: nugget sd {nugget}, sill sd {sill}{units.rstrip()}; range {reach} {steps}.",
            f"Trained for {checked.epochs} epochs from {checked.training_runs} runs. On "
            f"{checked.held_out_runs} held-out runs with that noise:",
        ]
        for index, name in enumerate(self.space.names):
            lines.append(
                f"  {name}: RMSE {checked.rmse[index]:.3g}; 95% intervals are "
                f"{checked.width[index]:.3g} wide and cover {checked.coverage[index]:.0%}"
            )
        return "\n".join(lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the folder that `torchcal.load` and `emulator=` take."""
        state = {key: getattr(self, key) for key in (*_OBJECTS, *_PLAIN)}
        state["settings"], state["weights"] = self.config, self.network.state_dict()
        state["reference"] = dict(zip(_CASE_KEYS, self.reference, strict=True))
        save_model(path, KIND, VERSION, state)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, device: str = "auto") -> "InverseModel":
        """Read the model onto `device` from the folder that `save` wrote."""
        where, state = resolve_device(device), load_model(path, KIND, VERSION)
        space, basis = ParameterSpace.from_state(state["space"]), Basis(**state["basis"])
        config = InverseConfig.check(state["settings"])
        kind, inputs = (LstmNetwork, state["cells"]) if config.lstm else (GatedNetwork, basis)
        with isolated(0, where):  # a new network draws its first weights
            network = kind(len(inputs), len(space), config)
            weights = {key: torch.tensor(value) for key, value in state["weights"].items()}
            network.load_state_dict(weights, assign=True)
            network.to(where).eval()
        return cls(
            space=space,
            output=Output(**state["output"]),
            support=Support.from_state(state["support"]),
            config=config,
            basis=basis,
            network=network,
            reference=Cases(*(state["reference"][key] for key in _CASE_KEYS)),
            validation=Validation(**state["validation"]),
            **{key: state[key] for key in _PLAIN},
        )


def _settings(space: ParameterSpace, unit: np.ndarray) -> np.ndarray:
    """Points of the unit cube as settings, each integer or choice being the nearest."""
    values = space.from_unit(unit, whole=False)
    return np.where(space.discrete, values.round(), values)


def _warn(observed: Observed, unusual: np.ndarray, widening: np.ndarray, support: Support) -> None:
    def which(chosen: np.ndarray) -> str:
        rows = f", rows {listing(np.flatnonzero(chosen) + 1)}" if len(chosen) > 1 else ""
        return observed.source + rows

    if (partial := np.isfinite(widening)).any():
        by = "its time stamps" if isinstance(support, TimeAxis) else "its coordinates"
        warn(
            f"{which(partial)}: not every value of the {support.describe()} is given. It is "
            f"aligned by {by}, the rest is filled in, and intervals are up to "
            f"{np.nanmax(widening):.1f} times wider."
        )
    if unusual.any():
        warn(
            f"{which(unusual)}: unlike anything in training, so the estimates cannot be trusted. "
            "Check the units and times, or train with wider model.noise or parameter ranges."
        )
