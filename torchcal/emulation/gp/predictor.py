"""The fitted GP conditioned on its runs, with every factor cached."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchcal.emulation.gp.exact import Design, MultiFidelityGP, factorise
from torchcal.emulation.gp.kernel import first_row
from torchcal.emulation.gp.stationary import weighted_sums

# Covariance entries computed at a time: small enough to stay in the processor's cache.
_BLOCK = 2**18


class Predictor:
    """Predicts the finest level's scores from `scores (components, runs)` at `design`.

    A fixed trend keeps its least-squares coefficients, and adds the variance of universal kriging.
    """

    def __init__(self, gp: MultiFidelityGP, design: Design, scores: Tensor) -> None:
        self.gp, self.design, self.scores = gp.requires_grad_(False), design, scores
        kernel, self._inputs = gp.kernel, gp.inputs(design)
        covariance, noise = kernel.covariance(self._inputs, self._inputs), gp.noise(self._inputs)
        self._factor, failed = factorise(covariance, noise)
        for extra in torch.logspace(-8, 0, 9).tolist():
            if failed.any():
                noise = noise + extra * failed[:, None] * kernel.variance(self._inputs)
                self._factor, failed = factorise(covariance, noise)
        self._residuals = scores
        if gp.fixed_trend:
            terms = gp.fixed_terms(design)
            self._coefficients = torch.linalg.pinv(terms) @ scores.T
            self._residuals = scores - (terms @ self._coefficients).T
            self._white_terms = self._explained(terms.expand(len(scores), -1, -1))
            self._unmixing = torch.linalg.pinv(self._white_terms, rtol=1e-10)
        self._weights = torch.cholesky_solve(self._residuals[..., None], self._factor)

        # The mean is linear in the trend and in each level's correlations: fold in all the rest.
        loadings = kernel.loadings(design.level)
        finest = kernel.loadings(design.level[-1:])
        scaled = finest * loadings * self._weights.mT
        self._trend = scaled.sum(dim=1) @ self._inputs.trend
        self._starts = [first_row(design.level, level) for level in range(gp.levels)]
        amounts, self._levels = scaled * (2 * kernel.log_sd[..., None]).exp(), []
        for level, start in enumerate(self._starts):
            reached = finest[:, level, 0].nonzero()[:, 0]  # the components that lean on this level
            if len(reached):
                known, scales = self._inputs.features[start:], (-kernel.log_lengthscale).exp()
                self._levels.append(
                    (reached, known, scales[reached, level], amounts[reached, level, start:])
                )

    def _at(self, unit: Tensor, raw: Tensor) -> Design:
        return Design(unit, raw, self.design.level[-1].expand(len(unit)))

    def mean(self, unit: Tensor, raw: Tensor) -> Tensor:
        """`(points, components)` at settings `(points, parameters)`; differentiable."""
        inputs = self.gp.inputs(self._at(unit, raw))
        total = inputs.trend @ self._trend.T
        if self.gp.fixed_trend:
            total = self.gp.fixed_terms(self._at(unit, raw)) @ self._coefficients
        for reached, *level in self._levels:
            total = total.index_add(1, reached, self._sums(inputs.features, *level).T)
        return total

    def _sums(self, points: Tensor, known: Tensor, scales: Tensor, amounts: Tensor) -> Tensor:
        """What one level's GP adds to the mean, `(components, points)`."""
        kernel = self.gp.kernel
        if not (points.requires_grad or kernel.separable):
            return weighted_sums(kernel.name, points, known, scales, amounts)
        parts = [
            amounts[:, None] @ kernel.correlation(known * scales[:, None], some * scales[:, None])
            for some in points.split(max(_BLOCK // amounts.numel(), 16))
        ]
        return torch.cat(parts, dim=-1)[:, 0]

    def variance(self, unit: Tensor, raw: Tensor) -> Tensor:
        """`(points, components)`: that of a new run, so with the finest level's noise."""
        parts = []
        size = max(16 * _BLOCK // self.scores.numel(), 16)
        for some in zip(unit.split(size), raw.split(size), strict=True):
            inputs = self.gp.inputs(self._at(*some))
            explained = self._explained(self.gp.kernel.covariance(self._inputs, inputs))
            remaining = self.gp.kernel.variance(inputs) - explained.square().sum(dim=-2)
            if self.gp.fixed_trend:
                remaining = remaining + self._trend_error(*some, explained).square().sum(dim=-2)
            parts.append(remaining.clamp_min(0) + self.gp.noise(inputs))
        return torch.cat(parts, dim=-1).T

    def covariance(self, unit: Tensor, raw: Tensor, *, noisy: bool = True) -> Tensor:
        """`(components, points, points)`, with the finest level's noise or without."""
        inputs = self.gp.inputs(self._at(unit, raw))
        explained = self._explained(self.gp.kernel.covariance(self._inputs, inputs))
        remaining = self.gp.kernel.covariance(inputs, inputs) - explained.mT @ explained
        if self.gp.fixed_trend:
            error = self._trend_error(unit, raw, explained)
            remaining = remaining + error.mT @ error
        return remaining + noisy * torch.diag_embed(self.gp.noise(inputs))

    def _explained(self, cross: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, cross, upper=False)

    def _trend_error(self, unit: Tensor, raw: Tensor, explained: Tensor) -> Tensor:
        """A factor `(components, runs, points)` of the covariance due to the unknown trend."""
        terms = self.gp.fixed_terms(self._at(unit, raw))
        return self._unmixing.mT @ (terms.T - self._white_terms.mT @ explained)

    def log_likelihood(self) -> Tensor:
        """Each component's log marginal likelihood, over all runs of all levels."""
        misfit = (self._residuals * self._weights[..., 0]).sum(dim=1)
        volume = self._factor.diagonal(dim1=-2, dim2=-1).log().sum(dim=1)
        return -0.5 * (misfit + self.scores.shape[1] * math.log(2 * math.pi)) - volume

    @cached_property
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Errors (run minus prediction) and variances `(fine runs, components)`, in closed form.

        Every run at the same setting, at any level, is left out together: a new setting has no
        coarse twin to lean on.
        """
        precision = universal = torch.cholesky_inverse(self._factor)
        if self.gp.fixed_trend:
            span = self._white_terms @ self._unmixing
            lost = torch.linalg.solve_triangular(self._factor.mT, span, upper=True)
            universal = precision - lost @ lost.mT
        errors, variances = [], []
        for run in range(self._starts[-1], len(self.design.level)):
            same = (self.design.unit - self.design.unit[run]).abs().amax(dim=-1) < 1e-6
            group = same.nonzero()[:, 0]
            own = int(same[:run].sum())
            covariance = torch.linalg.inv(precision[:, group][:, :, group])
            errors.append((covariance @ self._weights[:, group])[:, own, 0])
            if self.gp.fixed_trend:
                covariance = torch.linalg.pinv(universal[:, group][:, :, group])
            variances.append(covariance[:, own, own])
        return torch.stack(errors), torch.stack(variances)
