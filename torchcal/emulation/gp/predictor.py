"""The fitted GP conditioned on its runs, with every factor cached."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchcal.core.layouts import SAME, Layout
from torchcal.emulation.gp.exact import MultiFidelityGP
from torchcal.emulation.gp.kernel import first_row
from torchcal.emulation.gp.marginal import factorise, trend_factors

# Covariance entries computed at a time, which bounds memory.
_BLOCK = 2**22


class Predictor:
    """What calling `source` in eval mode gives at the finest level, for thousands of settings.

    It works on `gp`, a frozen copy, so it serves threads and ignores later changes to `source`.
    A fixed trend keeps its least-squares coefficients, and adds the variance of universal kriging.
    """

    def __init__(self, source: MultiFidelityGP) -> None:
        self.source, self.gp = source, source.varying({})
        gp, kernel = self.gp, self.gp.covar_module
        self._x = gp.inputs(*gp.train_inputs)
        covariance, noise = kernel.forward(self._x, self._x), gp.noise(self._x)
        self._factor, failed = factorise(covariance, noise)
        for power in range(-8, 1):
            if failed.any():
                noise = noise + 10.0**power * covariance.diagonal(0, 1, 2) * failed[:, None]
                self._factor, failed = factorise(covariance, noise)
        self._residuals = gp.train_targets - gp.mean(*gp.train_inputs)
        if gp.fixed_trend:
            terms, self._slopes = gp.fixed_terms(*gp.train_inputs), gp.fixed_slopes()
            self._white_terms, self._unmixing = trend_factors(self._factor, terms)
        self._weights = torch.cholesky_solve(self._residuals[..., None], self._factor)

        # The mean is linear in the trend and in each level's correlations: fold in all the rest.
        features, terms, level = kernel.unpack(self._x)
        finest = kernel.loadings(level.max()[None])
        scaled = finest * kernel.loadings(level) * self._weights.mT
        self._trends = scaled @ terms
        self._trend = self._trends.sum(dim=1)
        amounts, self._levels = scaled * (2 * kernel.log_sd[..., None]).exp(), []
        for each in range(gp.levels):
            reached = finest[:, each, 0].nonzero()[:, 0]  # the components that lean on this level
            if len(reached):
                rows = slice(first_row(level, each), None)
                self._levels.append((each, reached, features[rows], amounts[reached, each, rows]))

    def mean(self, settings: Tensor, side: float | None = None) -> Tensor:
        """`(points, components)` at `(points, parameters)`, on any `side`; differentiable."""
        kernel = self.gp.covar_module
        features, terms, _ = kernel.unpack(self.gp.inputs(settings, side=side))
        total = terms @ self._trend.T
        if self.gp.fixed_trend:
            total = self.gp.fixed_terms(settings) @ self._slopes
        for level, reached, *runs in self._levels:
            total = total.index_add(
                1, reached, kernel.local_sums(features, level, reached, *runs).T
            )
        return total

    def own_mean(self, settings: Tensor, level: int) -> Tensor:
        """The part of `mean` that comes from one level's own GP and trend."""
        kernel = self.gp.covar_module
        features, terms, _ = kernel.unpack(self.gp.inputs(settings))
        total = terms @ self._trends[:, level].T
        if self.gp.fixed_trend and level == self.gp.levels - 1:
            total = self.gp.fixed_terms(settings) @ self._slopes
        for each, reached, *runs in self._levels:
            if each == level:
                total[:, reached] += kernel.local_sums(features, level, reached, *runs).T
        return total

    def variance(self, settings: Tensor) -> Tensor:
        """`(points, components)`: that of a new run, so with the finest level's noise."""
        parts = []
        for some in settings.split(max(_BLOCK // self._residuals.numel(), 16)):
            x, explained, added = self._factors(some)
            remaining = self.gp.covar_module.forward(x, x, diag=True)
            remaining = remaining - explained.square().sum(dim=-2) + added.square().sum(dim=-2)
            parts.append(remaining.clamp_min(0) + self.gp.noise(x))
        return torch.cat(parts, dim=-1).T

    def coupling_variance(self, settings: Tensor) -> Tensor:
        """What `variance` would gain were the finest level's `rho` integrated out, not fitted.

        It is that of universal kriging, with the mean of the level below as the regressor.
        """
        gp, (known, solved) = self.gp, self._regressor
        cross = gp.covar_module.forward(gp.inputs(settings), self._x)
        precision = gp.config.priors.rho.b**-2 + (known * solved).sum(dim=1)
        return ((self._below(settings) - cross @ solved)[..., 0].square() / precision).T

    @cached_property
    def _regressor(self) -> tuple[Tensor, Tensor]:
        """At the runs, `(components, runs, 1)`, and the same divided by their covariance."""
        known, fine = torch.zeros_like(self._weights), self.gp.rows(self.gp.levels - 1)
        known[:, fine] = self._below(self.gp.settings[fine])
        return known, torch.cholesky_solve(known, self._factor)

    def _below(self, settings: Tensor) -> Tensor:
        x = self.gp.inputs(settings, self.gp.levels - 2)
        return self.gp.covar_module.forward(x, self._x) @ self._weights

    def covariance(self, settings: Tensor, *, noisy: bool = True) -> Tensor:
        """`(components, points, points)`, with the finest level's noise or without."""
        x, explained, added = self._factors(settings)
        remaining = self.gp.covar_module.forward(x, x) - explained.mT @ explained + added.mT @ added
        return remaining + noisy * torch.diag_embed(self.gp.noise(x))

    def _factors(self, settings: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The kernel's inputs, and factors of what the runs explain and an unknown trend adds."""
        x = self.gp.inputs(settings)
        cross = self.gp.covar_module.forward(self._x, x)
        explained = torch.linalg.solve_triangular(self._factor, cross, upper=False)
        if not self.gp.fixed_trend:
            return x, explained, explained[:, :0]
        gap = self.gp.fixed_terms(settings).T - self._white_terms.mT @ explained
        return x, explained, self._unmixing.mT @ gap

    def log_likelihood(self) -> Tensor:
        """Each component's log marginal likelihood, over all runs of all levels."""
        misfit = (self._residuals * self._weights[..., 0]).sum(dim=1)
        volume = self._factor.diagonal(dim1=-2, dim2=-1).log().sum(dim=1)
        return -0.5 * (misfit + self._residuals.shape[1] * math.log(2 * math.pi)) - volume

    @property
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Errors (run minus prediction) and variances `(fine runs, components)`, in closed form.

        Every run at the same setting, at any level, is left out together: a new setting has no
        coarse twin to lean on. Nor does it lie on the planes of a grid, so a robust model adds
        what leaving out each of the run's planes changes.
        """
        return self._left_out[:2]

    @property
    def variance_on_planes(self) -> Tensor:
        """The variances of `leave_one_out`, without what the planes add."""
        return self._left_out[2]

    @cached_property
    def _left_out(self) -> tuple[Tensor, Tensor, Tensor]:
        gp, precision = self.gp, torch.cholesky_inverse(self._factor)
        if gp.fixed_trend:
            span = self._white_terms @ self._unmixing
            lost = torch.linalg.solve_triangular(self._factor.mT, span, upper=True)
            universal = precision - lost @ lost.mT

        def without(group: Tensor, wanted: Tensor) -> Tensor:
            """Errors and variances `(2, wanted runs, components)`, with a mask of runs left out."""
            rows = group.nonzero()[:, 0]
            covariance = torch.linalg.inv(precision[:, rows[:, None], rows])
            errors = (covariance @ self._weights[:, rows])[..., 0]
            if gp.fixed_trend:
                covariance = torch.linalg.pinv(universal[:, rows[:, None], rows])
            own = torch.searchsorted(rows, wanted)
            return torch.stack([errors, covariance.diagonal(0, 1, 2)])[..., own].mT

        unit, fine = gp.unit, gp.rows(gp.levels - 1)
        heeded = gp.varied[gp.level]
        twins = torch.stack(
            [(((unit - at).abs() < 1e-6) | ~heeded).all(dim=1) for at in unit[fine]]
        )
        alone = torch.cat(list(map(without, twins, fine[:, None])), dim=1)
        total = alone.clone()
        layout = Layout(gp.space, gp.settings[fine].cpu().numpy())
        for plane in layout.planes() if gp.config.robust else ():
            own = unit[fine[plane]]
            axes = heeded & (own.amax(dim=0) - own.amin(dim=0) <= SAME) & gp.varied[-1]
            group = axes.any(dim=1) & (((unit - own[0]).abs() <= SAME) | ~axes).all(dim=1)
            group |= twins[plane].any(dim=0)
            total[:, plane] += without(group, fine[plane]) - alone[:, plane]
        return total[0], total[1], alone[1]
