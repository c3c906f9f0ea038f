"""One GP per component, over all levels, as a batch."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

from torchcal.emulation.config import ModelConfig
from torchcal.emulation.gp.features import InputMap
from torchcal.emulation.gp.hyperpriors import Hyperprior
from torchcal.emulation.gp.kernel import FidelityKernel, Inputs
from torchcal.emulation.gp.noise import NoiseField

# The least noise variance, as a share of the prior variance: it keeps Cholesky safe in float64.
_JITTER = 1e-12
_NOISE_FLOOR = 1e-10


class Design(NamedTuple):
    """Runs, cheapest level first: settings `(runs, parameters)` and `level (runs,)`."""

    unit: Tensor
    raw: Tensor
    level: Tensor

    def take(self, rows: Tensor | slice) -> "Design":
        return Design(self.unit[rows], self.raw[rows], self.level[rows])

    def alone(self, rows: Tensor) -> "Design":
        """Some runs of one level, as if it were the only one."""
        return Design(self.unit[rows], self.raw[rows], self.level[rows] * 0)

    def rows(self, level: int) -> Tensor:
        return (self.level == level).nonzero()[:, 0]


class MultiFidelityGP(gpytorch.models.GP):
    """A multitask GP whose task is the level, batched over components.

    `shares` are the columns of a mixture. `noise_field`, once set, lets the finest level's noise
    vary; `part` does not carry it along.
    """

    def __init__(
        self,
        config: ModelConfig,
        parameters: int,
        levels: int,
        components: int,
        shares: Sequence[int] = (),
    ) -> None:
        super().__init__()
        assert config.kernel != "auto"
        self.config, self.levels, self.shares = config, levels, list(shares)
        self.fixed_trend = config.fit.estimator == "likelihood"
        self.noise_field: NoiseField | None = None
        self.input_map = InputMap(config.input_map, parameters)
        self.kernel = FidelityKernel(
            config.kernel,
            parameters,
            levels,
            config.priors,
            (components,),
            separable=config.separable,
        )
        prior = Hyperprior(config.priors.noise_variance)
        start = torch.full((components, levels), prior.centre, dtype=torch.float64)
        self.register_parameter("log_noise", torch.nn.Parameter(start))
        self.register_prior("log_noise_prior", prior, "log_noise")

    def inputs(self, design: Design) -> Inputs:
        features = self.input_map(design.unit)
        trend = features[..., :0] if self.fixed_trend else self._terms(design, features)
        return Inputs(features, trend, design.level)

    def _terms(self, design: Design, features: Tensor) -> Tensor:
        """A constant and a slope per parameter. Shares sum to a constant, so they replace it."""
        slopes = design.raw if self.config.trend == "raw" else features
        if not self.shares:
            return torch.cat([torch.ones_like(slopes[..., :1]), slopes], dim=-1)
        others = [column for column in range(slopes.shape[-1]) if column not in self.shares]
        shares = design.raw[:, self.shares] * len(self.shares)  # so that each is about one
        return torch.cat([shares.expand(*slopes.shape[:-1], -1), slopes[..., others]], dim=-1)

    def fixed_terms(self, design: Design) -> Tensor:
        """`(runs, levels * terms)` of a trend that is fitted by least squares, level by level."""
        own = torch.nn.functional.one_hot(design.level, self.levels)
        terms = self._terms(design, self.input_map(design.unit))
        return (own[..., None] * terms[:, None]).flatten(1)

    def noise(self, inputs: Inputs) -> Tensor:
        """Noise variance `(..., runs)`."""
        floor = _JITTER * self.kernel.variance(inputs) + (0 if self.fixed_trend else _NOISE_FLOOR)
        noise = self.log_noise.exp()[..., inputs.level]
        if self.noise_field is not None:
            noise = (
                noise
                * (self.noise_field(inputs.features) * (inputs.level == self.levels - 1)).exp()
            )
        return noise + floor

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        """The prior of the noise-free scores at `inputs(design).packed()`."""
        covariance = self.kernel(x)
        return gpytorch.distributions.MultivariateNormal(
            x.new_zeros(covariance.shape[:-1]), covariance
        )

    def log_marginal(self, design: Design, scores: Tensor, known: Tensor | None = None) -> Tensor:
        """The exact log marginal likelihood `(...)` of `scores (..., runs)`; NaN where it fails.

        `known (..., runs, runs)` is added to the covariance.
        """
        inputs = self.inputs(design)
        covariance = self.kernel.covariance(inputs, inputs)
        if known is not None:
            covariance = covariance + known
        return _LogMarginal.apply(covariance, self.noise(inputs), scores)

    def part(self, levels: slice, components: slice = slice(None)) -> "MultiFidelityGP":
        """The GP of some levels and components, which shares its hyperparameters with this one."""
        own = range(self.levels)[levels]
        count = len(self.log_noise[components])
        part = MultiFidelityGP(
            self.config, len(self.input_map.centre), len(own), count, self.shares
        )
        part.input_map = self.input_map
        for name, value in self.own().items():
            stop = own.stop - (name == "kernel.rho")
            part.get_parameter(name).data = value[components, own.start : stop]
        return part

    def own(self) -> dict[str, Tensor]:
        """The hyperparameters that each component has to itself, as `(components, levels, ...)`."""
        named = self.named_parameters()
        return {name: value.data for name, value in named if not name.startswith("input_map.")}

    def log_prior(self) -> Tensor:
        """The log prior of every hyperparameter, summed over all axes but the first."""
        terms = (
            prior.log_prob(closure(module)).flatten(1).sum(dim=1)
            for _, module, prior, closure, _ in self.named_priors()
        )
        return sum(terms, self.log_noise.new_zeros(()))


def factorise(covariance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky factors of covariance plus noise, and which of them failed."""
    noisy = covariance.clone()
    noisy.diagonal(dim1=-2, dim2=-1).add_(noise)
    # The transpose of a symmetric matrix is itself, laid out as LAPACK wants it.
    factor, failed = torch.linalg.cholesky_ex(noisy.mT)
    if failed.any():
        factor[failed > 0] = torch.eye(factor.shape[-1]).to(factor)
    return factor, failed > 0


class _LogMarginal(torch.autograd.Function):
    """The gradient by the covariance is (w w' - inverse) / 2, with w = inverse @ scores."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, noise: Tensor, scores: Tensor) -> Tensor:
        factor, failed = factorise(covariance, noise)
        white = torch.linalg.solve_triangular(factor, scores[..., None], upper=False)
        ctx.save_for_backward(factor, white)
        value = -0.5 * white.square().sum(dim=(-2, -1)) - factor.diagonal(0, -2, -1).log().sum(-1)
        return (value - 0.5 * scores.shape[-1] * math.log(2 * math.pi)).where(~failed, torch.nan)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factor, white = ctx.saved_tensors
        weights = torch.linalg.solve_triangular(factor.mT, white, upper=True)
        gradient = torch.cholesky_inverse(factor).mT.addcmul_(weights, weights.mT, value=-1)
        gradient.mul_(-0.5 * upstream[..., None, None])
        return (
            gradient,
            gradient.diagonal(0, -2, -1).clone(),
            -upstream[..., None] * weights[..., 0],
        )
