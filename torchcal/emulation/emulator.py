"""The trained emulator."""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.special import ndtri
from torch import Tensor

from torchcal.core.devices import resolve_device
from torchcal.core.errors import InputError
from torchcal.core.parameters import ParameterSpace
from torchcal.core.study import Output
from torchcal.core.supports import Grid, Mesh, Support
from torchcal.emulation.basis.components import Basis
from torchcal.emulation.config import ModelConfig
from torchcal.emulation.diagnostics import leave_one_out, likelihood_lines, run_errors
from torchcal.emulation.errors import LocalTruncation, censored_spread, optimism
from torchcal.emulation.gp.exact import Design, MultiFidelityGP
from torchcal.emulation.gp.noise import NoiseField
from torchcal.emulation.gp.predictor import Predictor
from torchcal.formats.results.models import load_model, save_model

KIND = "gp"
VERSION = 1
MOST_PREDICTED_VALUES = 500_000_000


@dataclass(frozen=True, eq=False)
class Emulator:
    """A fast stand-in for the finest level of a study.

    Its *latent* output is the output after any log transform and before the lower bound:
    `basis.reconstruct(scores)` in the `varying` cells and `background` elsewhere. The GP
    predicts `(scores - shift) / scale`. `truncation (fine runs, varying cells)` is what the
    basis leaves out of a run that it has not seen. `log_likelihoods` has the marginal ones
    `(components,)` of each kernel that was tried.
    """

    space: ParameterSpace
    output: Output
    support: Support
    terrain: np.ndarray | None = field(repr=False)
    levels: tuple[str, ...]
    background: np.ndarray = field(repr=False)
    varying: np.ndarray = field(repr=False)
    basis: Basis = field(repr=False)
    shift: np.ndarray = field(repr=False)
    scale: np.ndarray = field(repr=False)
    truncation: np.ndarray = field(repr=False)
    predictor: Predictor = field(repr=False)
    log_likelihoods: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)

    @property
    def config(self) -> ModelConfig:
        return self.predictor.gp.config

    @property
    def device(self) -> torch.device:
        return self.predictor.scores.device

    def predict(self, design: Any) -> xr.Dataset:
        """`mean` and `sd` over `run` and the support's dimensions.

        Series, scalars and outputs with a log transform also get `band` as `lower95` and `upper95`.
        `design` is a table, a mapping of columns, or an array `(runs, parameters)`.
        """
        settings = self.space.matrix(design)
        if not 0 < len(settings) * self.support.size <= MOST_PREDICTED_VALUES:
            raise InputError(
                f"Cannot predict {len(settings)} runs of {self.support.size} cells: give from 1 to "
                f"{MOST_PREDICTED_VALUES // self.support.size} runs at a time."
            )
        dims, shape = ("run", *self.support.dims), (len(settings), *self.support.shape)
        units = {"units": self.output.units} if self.output.units else {}
        results = dict(zip(("mean", "sd"), self.moments(settings), strict=True))
        if self.output.transform or not isinstance(self.support, Grid | Mesh):
            results |= zip(("lower95", "upper95"), self.band(settings), strict=True)
        variables = {
            name: (
                dims,
                values.reshape(shape),
                {"long_name": f"{name} of {self.output.name}"} | units,
            )
            for name, values in results.items()
        }
        coords = self.support.coords()
        taken = {*coords, *dims, *variables}
        for name, column in zip(self.space.names, settings.T, strict=True):
            coords[f"parameter_{name}" if name in taken else name] = ("run", column)
        crs = {"crs": self.support.crs} if self.support.crs else {}
        return xr.Dataset(variables, coords, crs)

    def mean(self, settings: np.ndarray) -> np.ndarray:
        """The best prediction `(runs, cells)`: the latent mean, transformed back and bounded."""
        return self.to_output(self.latent(self._numpy(self.coefficient_mean, settings)))

    def moments(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`mean`, and the root mean square of a run's departure from it, both `(runs, cells)`."""
        latent, sd = self.latent_moments(settings)
        mean, lower = self.to_output(latent), self.output.lower
        if self.output.transform == "log":
            return mean, mean * np.sqrt(
                np.maximum(np.expm1(2 * sd**2) - 2 * np.expm1(sd**2 / 2), 0)
            )
        if lower is not None:
            near = (sd > 0) & (latent < lower + 6 * sd)
            sd[near] *= censored_spread((latent[near] - lower) / sd[near])
        return mean, sd

    def band(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The central 95% interval of a run, as lower and upper ends `(runs, cells)`."""
        latent, sd = self.latent_moments(settings)
        reach = ndtri(0.975) * sd
        return self.to_output(latent - reach), self.to_output(latent + reach)

    def latent_moments(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and sd `(runs, cells)` of the latent output, from the GP and from truncation."""
        latent = self.latent(self._numpy(self.coefficient_mean, settings))
        variance = self._numpy(self.coefficient_variance, settings) @ self.basis.vectors**2
        variance += self._local.variance(self._features(settings))
        sd = latent * 0
        sd[:, self.varying] = np.sqrt(variance)
        return latent, sd

    def sample(
        self, settings: np.ndarray, *, seed: int = 0, cells: slice = slice(None)
    ) -> np.ndarray:
        """One plausible run `(runs, cells)` per setting. Slices under one seed fit together."""
        return self.sampler(settings, seed=seed)(cells)

    def sampler(self, settings: np.ndarray, *, seed: int = 0) -> Callable[[slice], np.ndarray]:
        """`sample` as a function of the cells, for maps that are too large to draw at once."""
        random = np.random.default_rng(seed)
        scores = self._numpy(self.coefficient_mean, settings)
        sd = np.sqrt(self._numpy(self.coefficient_variance, settings))
        scores = scores + sd * random.standard_normal(scores.shape)
        weights = self.neighbours(settings)
        amounts = np.sqrt(weights) * random.standard_normal(weights.shape)

        def at(cells: slice) -> np.ndarray:
            column = self.columns[cells]
            used = column[column >= 0]
            latent = np.tile(self.background[cells], (len(scores), 1))
            latent[:, column >= 0] = (
                self.basis.mean[used]
                + scores @ self.basis.vectors[:, used]
                + amounts @ self.truncation[:, used]
            )
            return self.to_output(latent)

        return at

    def neighbours(self, settings: np.ndarray) -> np.ndarray:
        """The weight of each fine run's squared error at each setting, `(settings, fine runs)`."""
        return self._local.weights(self._features(settings))

    def coefficient_mean(self, settings: Tensor) -> Tensor:
        """`(runs, components)` at `(runs, parameters)`; differentiable."""
        standard = self.predictor.mean(to_unit(self.space, settings), settings)
        return settings.new_tensor(self.shift) + settings.new_tensor(self.scale) * standard

    def coefficient_variance(self, settings: Tensor) -> Tensor:
        """`(runs, components)` at `(runs, parameters)`; differentiable."""
        standard = self.predictor.variance(to_unit(self.space, settings), settings)
        return settings.new_tensor(self.optimism * self.scale**2) * standard

    def _numpy(self, function: Any, settings: np.ndarray) -> np.ndarray:
        return function(self._tensor(settings)).cpu().numpy()

    def _tensor(self, settings: np.ndarray) -> Tensor:
        return torch.tensor(np.array(settings, dtype=float), device=self.device)

    def _features(self, settings: np.ndarray) -> Tensor:
        return self.predictor.gp.input_map(to_unit(self.space, self._tensor(settings)))

    @cached_property
    def _local(self) -> LocalTruncation:
        return LocalTruncation(self._features(self.fine_settings), self.truncation)

    @cached_property
    def optimism(self) -> float:
        """The factor by which `coefficient_variance` exceeds the predictor's."""
        return optimism(self.predictor.gp, len(self.truncation))

    def latent(self, scores: np.ndarray) -> np.ndarray:
        """`(runs, cells)` from `(runs, components)`."""
        latent = np.tile(self.background, (len(scores), 1))
        latent[:, self.varying] = self.basis.reconstruct(scores)
        return latent

    def to_output(self, latent: np.ndarray) -> np.ndarray:
        values = np.exp(latent) if self.output.transform == "log" else latent
        return values if self.output.lower is None else np.maximum(values, self.output.lower)

    @cached_property
    def columns(self) -> np.ndarray:
        """Each cell's column in the basis, or -1 if it does not vary."""
        columns = np.full(self.support.size, -1)
        columns[self.varying] = np.arange(len(self.varying))
        return columns

    @property
    def fine_settings(self) -> np.ndarray:
        """`(fine runs, parameters)`."""
        return self.predictor.design.raw[-len(self.truncation) :].cpu().numpy()

    @property
    def fine_coefficients(self) -> np.ndarray:
        """`(fine runs, components)`."""
        standard = self.predictor.scores[:, -len(self.truncation) :].T.cpu().numpy()
        return self.shift + self.scale * standard

    @cached_property
    def errors(self) -> np.ndarray:
        """Each latent fine run minus its leave-one-out prediction, `(runs, varying cells)`."""
        scores = self.predictor.leave_one_out[0].cpu().numpy() * self.scale
        return self.truncation + scores.astype(np.float32) @ self.basis.vectors.astype(np.float32)

    def leave_one_out(self) -> xr.Dataset:
        """Each fine run's `score`, as `predicted` from the others, over `(run, component)`.

        Basis, trend and hyperparameters stay as they are. `lower95` and `upper95` are Student's t
        intervals, and `coverage` is the share of scores in them. `rmse (run)` is in the output's
        units. `log_likelihood (kernel, component)` is that of all runs.
        """
        return leave_one_out(self)

    @cached_property
    def error_variances(self) -> np.ndarray:
        """The sum of squares `(fine runs,)` that the GP expects of each run's `errors`."""
        return self.optimism * self.predictor.leave_one_out[1].cpu().numpy() @ self.scale**2

    def describe(self) -> str:
        counts = self.predictor.design.level.bincount().tolist()
        runs = ", ".join(f"{n} of {name}" for n, name in zip(counts, self.levels, strict=True))
        error, units = run_errors(self).mean(), self.output.units or ""
        summary = (
            f"Emulator '{self.config.name}' of {self.output.name} on a "
            f"{self.support.describe()}\nParameters: {', '.join(self.space.names)}. Runs: {runs}. "
            f"Components: {len(self.basis)}. Leave-one-out RMSE: {f'{error:.3g} {units}'.strip()}."
        )
        return "\n".join([summary, *likelihood_lines(self)])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the folder that `torchcal.load` and `emulator=` take."""
        predictor = self.predictor
        tensors = {"scores": predictor.scores, **predictor.design._asdict()}
        state = {
            "space": self.space.state(),
            "output": asdict(self.output),
            "support": self.support.state(),
            "settings": self.config.model_dump(),
            "basis": self.basis.state(),
            "runs": {key: value.cpu().numpy() for key, value in tensors.items()},
            "gp": {key: value.cpu().numpy() for key, value in predictor.gp.state_dict().items()},
        }
        save_model(path, KIND, VERSION, state | {key: getattr(self, key) for key in _PLAIN})

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, device: str = "auto") -> "Emulator":
        return load_model(path, KIND, VERSION, lambda state: _restore(state, device))


_PLAIN = (
    "terrain",
    "levels",
    "background",
    "varying",
    "shift",
    "scale",
    "truncation",
    "log_likelihoods",
)


def _restore(state: Mapping[str, Any], device: str) -> Emulator:
    where = resolve_device(device)
    space, basis = ParameterSpace.from_state(state["space"]), Basis.from_state(state["basis"])
    settings = ModelConfig.check(state["settings"])
    gp = MultiFidelityGP(settings, len(space), len(state["levels"]), len(basis), space.shares)
    values = {key: torch.tensor(value) for key, value in state["gp"].items()}
    if settings.noise == "varying":
        gp.noise_field = NoiseField(values["noise_field.knots"], len(basis), settings.priors)
    gp.load_state_dict(values)
    runs = {key: torch.tensor(value, device=where) for key, value in state["runs"].items()}
    scores = runs.pop("scores")
    return Emulator(
        space=space,
        output=Output(**state["output"]),
        support=Support.from_state(state["support"]),
        basis=basis,
        predictor=Predictor(gp.to(where), Design(**runs), scores),
        levels=tuple(state["levels"]),
        **{key: state[key] for key in _PLAIN if key in state and key != "levels"},
    )


def to_unit(space: ParameterSpace, settings: Tensor) -> Tensor:
    """`ParameterSpace.to_unit` for tensors."""
    logged = torch.as_tensor(space.logged, device=settings.device)
    low, high, values = (
        torch.where(logged, each.where(logged, 1.0).log(), each)
        for each in (settings.new_tensor(space.low), settings.new_tensor(space.high), settings)
    )
    return (values - low) / (high - low)
