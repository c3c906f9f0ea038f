"""One GP per component, over all levels, as a batch."""

import copy
from typing import Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from torchcal.core.errors import InputError
from torchcal.core.parameters import ParameterSpace
from torchcal.emulation.config import ModelConfig
from torchcal.emulation.gp.cholesky import factorise, trend_factors, whitened
from torchcal.emulation.gp.features import InputMap
from torchcal.emulation.gp.hyperpriors import Hyperprior
from torchcal.emulation.gp.kernel import FidelityKernel
from torchcal.emulation.gp.limits import Limits
from torchcal.emulation.gp.matern import FusedMatern
from torchcal.emulation.gp.noise import LevelLikelihood

Values = dict[str, Tensor]

# The least noise variance, as a share of the prior variance: it keeps Cholesky safe in float64.
_JITTER = 1e-12
_NOISE_FLOOR = 1e-10


class MultiFidelityGP(gpytorch.models.ExactGP):
    """A multitask GP whose task is the level, batched over components.

    Its runs are `settings (runs, parameters)` at `level (runs,)`, cheapest level first, with
    `targets (components, runs)`. `kernel` replaces the base kernel that `config` names, and
    `features` is the input map's network. `varied (levels, columns)` says which columns of `unit`
    a level's GP heeds. `cliff` has the boundaries of a jump in the runs.
    """

    varied: Tensor

    def __init__(
        self,
        config: ModelConfig,
        space: ParameterSpace,
        settings: Tensor,
        level: Tensor,
        targets: Tensor,
        kernel: gpytorch.kernels.Kernel | None = None,
        features: torch.nn.Module | None = None,
        cliff: Tensor | None = None,
    ) -> None:
        assert config.kernel != "auto"
        shape = (len(targets), int(level.max()) + 1)
        likelihood = LevelLikelihood(*shape, config.priors.noise_variance, self._noise_at)
        super().__init__((settings, level), targets, likelihood)
        self.config, self.space, self.shares = config, space, list(space.shares)
        self.fixed_trend = config.fit.estimator == "likelihood"
        self.kernel_name = config.kernel if kernel is None else type(kernel).__name__
        limits = Limits.of(space, settings.numpy(), level.numpy(), robust=config.robust)
        fine = settings[level == level.max()]
        self.input_map = InputMap(config.input_map, space, fine, features, limits, cliff)
        base = FusedMatern(config.kernel) if kernel is None else kernel
        owners, shortest = self.input_map.owners, torch.tensor(limits.shortest)
        self.register_buffer("varied", shortest.isfinite()[:, owners], persistent=False)
        if features is None:
            shortest = shortest / self.input_map.spread
        else:  # a network's features belong to no one parameter
            owners = torch.arange(self.input_map(settings)[0].shape[-1])
            shortest = shortest.new_zeros(shape[1], len(owners))
        if cliff is not None:
            owners = torch.cat([owners, owners[-1:] + 1])
            shortest = torch.nn.functional.pad(shortest, (0, 1))
        self.covar_module = FidelityKernel(base, shape[0], owners, shortest, config)

    @property
    def levels(self) -> int:
        return self.likelihood.log_noise.shape[-1]

    @property
    def settings(self) -> Tensor:
        return self.train_inputs[0]

    @property
    def level(self) -> Tensor:
        return self.train_inputs[1][:, 0]

    @property
    def unit(self) -> Tensor:
        """The runs' settings, `embedded`."""
        return self.embedded(self.settings)

    def embedded(self, settings: Tensor) -> Tensor:
        """Settings in the unit cube, with a category as its indicators."""
        return self.input_map.indicated(self.input_map.unit(settings), settings)

    def rows(self, level: int) -> Tensor:
        return (self.level == level).nonzero()[:, 0]

    def __call__(self, settings: Tensor, level: Tensor | int | None = None) -> MultivariateNormal:
        """The noise-free targets: their prior in train mode, and their posterior in eval mode."""
        settings = torch.as_tensor(settings).to(self.settings)
        runs = settings, self._column(settings, level)
        known = (runs[1] >= 0) & (runs[1] < self.levels)
        if settings.shape[1:] != self.settings.shape[1:] or not known.all():
            raise InputError(
                f"The GP takes settings of shape (runs, {self.settings.shape[1]}), and levels from "
                f"0 to {self.levels - 1}."
            )
        # Conjugate gradients, GPyTorch's choice for many runs, fail with so little noise.
        with gpytorch.settings.fast_computations(solves=False):
            result = super().__call__(*runs)
        if self.fixed_trend and not (self.training or gpytorch.settings.prior_mode.on()):
            result = MultivariateNormal(
                result.mean, result.lazy_covariance_matrix + self._trend_covariance(*runs)
            )
        result.runs = runs
        return result

    def forward(self, settings: Tensor, level: Tensor) -> MultivariateNormal:
        covariance = self.covar_module(self.inputs(settings, level)).evaluate_kernel()
        return MultivariateNormal(self.mean(settings, level), covariance)

    def _column(self, settings: Tensor, level: Tensor | int | None) -> Tensor:
        """Levels as `(runs, 1)`; by default the finest."""
        given = torch.as_tensor(self.levels - 1 if level is None else level, device=settings.device)
        return given.long().reshape(-1, 1).expand(len(settings), 1)

    def inputs(
        self, settings: Tensor, level: Tensor | int | None = None, side: float | None = None
    ) -> Tensor:
        """The kernel's rows `(..., runs, columns)`: features, the trend's terms and the level."""
        features, mapped = self.input_map(settings, side)
        terms = mapped[..., :0] if self.fixed_trend else self._terms(settings, mapped)
        parts = (features, terms, self._column(settings, level))
        return torch.cat([part.expand(*features.shape[:-1], -1) for part in parts], dim=-1)

    def _terms(self, settings: Tensor, mapped: Tensor) -> Tensor:
        """A constant and a slope per parameter. Shares sum to a constant, so they replace it."""
        raw = self.config.trend == "raw"
        slopes = self.input_map.indicated(settings, settings) if raw else mapped
        if not self.shares:
            return torch.cat([torch.ones_like(slopes[..., :1]), slopes], dim=-1)
        others = [owner not in self.shares for owner in self.input_map.owners.tolist()]
        others += [True] * (slopes.shape[-1] - len(others))  # a cliff's side
        shares = settings[:, self.shares] * len(self.shares)  # so that each is about one
        return torch.cat([shares.expand(*slopes.shape[:-1], -1), slopes[..., others]], dim=-1)

    def mean(self, settings: Tensor, level: Tensor) -> Tensor:
        """The prior mean `(components, runs)`: zero, unless the trend is fixed."""
        if not self.fixed_trend:
            return settings.new_zeros(len(self.train_targets), len(settings))
        return (self.fixed_terms(settings, level) @ self.fixed_slopes()).T

    def fixed_terms(self, settings: Tensor, level: Tensor | None = None) -> Tensor:
        """`(runs, levels * terms)` of a trend that is fitted by least squares, level by level."""
        own = torch.nn.functional.one_hot(self._column(settings, level), self.levels)
        return (own.mT * self._terms(settings, self.input_map(settings)[1])[:, None]).flatten(1)

    def fixed_slopes(self) -> Tensor:
        """That trend's coefficients `(levels * terms, components)`."""
        return torch.linalg.pinv(self.fixed_terms(*self.train_inputs)) @ self.train_targets.T

    def _trend_covariance(self, settings: Tensor, level: Tensor) -> Tensor:
        """What universal kriging adds to the posterior, for a trend that is not known."""
        x, kernel = self.inputs(*self.train_inputs), self.covar_module.forward
        factor, _ = factorise(kernel(x, x), self.noise(x))
        white, unmixing = trend_factors(factor, self.fixed_terms(*self.train_inputs))
        cross = kernel(x, self.inputs(settings, level))
        explained = whitened(cross, factor)
        error = unmixing.mT @ (self.fixed_terms(settings, level).T - white.mT @ explained)
        return error.mT @ error

    def noise(self, x: Tensor, signal: Tensor | None = None) -> Tensor:
        """The noise variance `(..., runs)` at `inputs`, whose prior variance is `signal`."""
        features, _, level = self.covar_module.unpack(x)
        floor = 0 if self.fixed_trend else _NOISE_FLOOR
        jitter = _JITTER * (
            self.covar_module.forward(x, x, diag=True) if signal is None else signal
        )
        return self.likelihood.variance(features, level) + jitter + floor

    def _noise_at(self, settings: Tensor, level: Tensor | int | None = None) -> Tensor:
        return self.noise(self.inputs(settings, level))

    def own(self) -> Values:
        """The hyperparameters that each component fits for itself, as `(components, ...)`."""
        fitted = ((name, value) for name, value in self.named_parameters() if value.requires_grad)
        return {name: value.data for name, value in fitted if not name.startswith("input_map.")}

    def varying(self, values: Values) -> Self:
        """A copy in which these parameters have these values, and all others are frozen."""
        with torch.no_grad():  # drops any graph that a layer has kept, which cannot be copied
            self.input_map(self.settings[:1])
        priors = (prior for _, _, prior, *_ in self.named_priors() if isinstance(prior, Hyperprior))
        constants = {id(each): each for each in (self.config, self.space, *priors)}
        varied = copy.deepcopy(self, constants).requires_grad_(False)
        for name, value in values.items():
            varied.get_parameter(name).requires_grad_().data = value.clone()
        return varied

    def subset(self, rows: Tensor, components: slice = slice(None)) -> Self:
        """A copy with only these runs and components, which counts its levels from their first."""
        level, values = self.level[rows], {}
        first, stop = int(level.min()), int(level.max()) + 1
        for name, value in self.own().items():
            # Cut by count from the top, since there is one rho fewer than there are levels.
            values[name] = value[components, first : value.shape[1] - (self.levels - stop)]
        part = self.varying(values)
        part.varied = self.varied[first:stop]
        part.covar_module.shortest = self.covar_module.shortest[first:stop]
        runs = (self.settings[rows], level - first)
        part.set_train_data(runs, self.train_targets[components, rows], strict=False)
        return part

    def assign(self, values: Values, first: int = 0) -> None:
        """Take the hyperparameters of the leading components, from the level `first` upwards."""
        own = self.own()
        for name, value in values.items():
            own[name][: len(value), first : first + value.shape[1]] = value
