"""The fitted GP conditioned on its runs, with every factor cached."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcal.core import linalg
from torchcal.emulation.gp.blind import probes
from torchcal.emulation.gp.cholesky import (
    back_solved,
    divided,
    sure_factor,
    trend_factors,
    whitened,
)
from torchcal.emulation.gp.exact import MultiFidelityGP
from torchcal.emulation.gp.kernel import FidelityKernel, first_row
from torchcal.emulation.gp.left_out import batched, fine_planes, on_plane, twins

# Covariance entries computed at a time. Larger blocks come fresh from the system, which is slow.
BLOCK = 2**20
# The error of a correlation, some tens of roundings. Weights that nearly cancel magnify it.
_ROUNDING = 2.0**-47

State = Mapping[str, np.ndarray]


def in_parts(kernel: FidelityKernel, entries: int) -> Iterator[tuple[slice, FidelityKernel]]:
    """Some components at a time and their kernel, for work on so many `entries` of each."""
    (components,), size = kernel.batch_shape, max(BLOCK // entries, 1)
    for first in range(0, components, size):
        some = slice(first, first + size)
        yield some, kernel if size >= components else kernel[some]


class Predictor:
    """What calling `source` in eval mode gives at the finest level, for thousands of settings.

    It works on `gp`, a frozen copy, so it serves threads and ignores later changes to `source`.
    A fixed trend keeps its least-squares coefficients, and adds the variance of universal kriging.
    The last runs, by default all of the finest level, are `checked` by leaving them out. That
    cannot show the `rounding_variance (components,)` of the mean.
    """

    def __init__(self, source: MultiFidelityGP, checked: int | None = None) -> None:
        self.source, self.gp = source, source.varying({})
        gp, kernel = self.gp, self.gp.covar_module
        self.checked = gp.settings[-(checked or len(gp.rows(gp.levels - 1))) :]
        if gp.fixed_trend:
            self._slopes = gp.fixed_slopes()
        self._x, self._factor, self._weights = self._conditioned()

        # The mean is linear in the trend and in each level's correlations: fold in all the rest.
        features, terms, level = kernel.unpack(self._x)
        finest = kernel.loadings(gp.level[-1:])
        scaled = finest * kernel.loadings(level) * self._weights.mT
        self._trends = scaled @ terms
        amounts, self._levels = scaled * (2 * kernel.log_sd[..., None]).exp(), {}
        self.rounding_variance = (_ROUNDING * amounts).square().sum(dim=(1, 2))
        for each in range(gp.levels):
            reached = finest[:, each, 0].nonzero()[:, 0]  # the components that lean on this level
            rows = slice(first_row(level, each), None)
            if len(reached) and len(features[rows]):
                self._levels[each] = (reached, features[rows], amounts[reached, each, rows])

    def _conditioned(self) -> tuple[Tensor, Tensor, Tensor]:
        """The kernel's inputs that carry the mean, their Cholesky factor, and their weights."""
        gp = self.gp
        self._twins = twins(gp, self.checked, gp.settings, gp.level)
        # Runs to be left out come last in their level: only that corner needs to be inverted.
        rank = 2 * gp.level
        rank[list(set().union(*self._twins))] += 1
        self._order = rank.argsort(stable=True)
        x = gp.inputs(*gp.train_inputs)[self._order]
        noise, factor = gp.noise(x), x.new_empty(len(gp.train_targets), len(x), len(x)).mT
        for some, kernel in in_parts(gp.covar_module, len(x) ** 2):
            factor[some] = sure_factor(kernel.forward(x, x), noise[some])
        if gp.fixed_trend:
            terms = gp.fixed_terms(*gp.train_inputs)[self._order]
            self._white_terms, self._unmixing = trend_factors(factor, terms)
        self._residuals = (gp.train_targets - gp.mean(*gp.train_inputs))[:, self._order]
        return x, factor, divided(self._residuals[..., None], factor)

    @property
    def state(self) -> State | None:
        """What is worth saving, because it takes long to compute again."""
        return None

    def remarks(self) -> list[str]:
        """What a user should know of how the runs are used."""
        return []

    def mean(self, settings: Tensor, side: float | None = None, level: int | None = None) -> Tensor:
        """`(points, components)` at `(points, parameters)`, on any `side`; differentiable.

        With a `level`, it is only the part that comes from that level's own GP and trend.
        """
        gp, kernel = self.gp, self.gp.covar_module
        features, terms, _ = kernel.unpack(gp.inputs(settings, side=side))
        total = terms @ (self._trends.sum(dim=1) if level is None else self._trends[:, level]).T
        if gp.fixed_trend and level in (None, gp.levels - 1):
            total = gp.fixed_terms(settings) @ self._slopes
        for each, (reached, *runs) in self._levels.items():
            if level in (None, each):
                sums = kernel.local_sums(features, each, reached, *runs)
                total = total.index_add(1, reached, sums.T)
        return total

    def variance(self, settings: Tensor) -> Tensor:
        """`(points, components)`: that of a new run, so with the finest level's noise."""
        x, changes = self.gp.inputs(settings), []
        # A triangular solve is quick only for a few hundred points at once.
        size = min(max(BLOCK // len(self._x), 256), max(len(x), 1))
        for some, kernel in in_parts(self.gp.covar_module, size * len(self._x)):
            blocks = zip(settings.split(size), x.split(size), strict=True)
            pairs = (self._factors(*block, some, kernel) for block in blocks)
            parts = [
                added.square().sum(1) - explained.square().sum(1) for explained, added in pairs
            ]
            changes.append(torch.cat(parts, dim=1))
        remaining = self.gp.covar_module.forward(x, x, diag=True) + torch.cat(changes)
        return (remaining.clamp_min(0) + self.gp.noise(x)).T

    def covariance(
        self, settings: Tensor, level: Tensor | None = None, *, noisy: bool = True
    ) -> Tensor:
        """`(components, points, points)` at `level (points,)` or the finest, with noise or not."""
        x, parts = self.gp.inputs(settings, level), []
        for some, kernel in in_parts(self.gp.covar_module, len(x) * len(self._x)):
            explained, added = self._factors(settings, x, some, kernel)
            parts.append(kernel.forward(x, x) - explained.mT @ explained + added.mT @ added)
        remaining = torch.cat(parts)
        return remaining + torch.diag_embed(self.gp.noise(x)) if noisy else remaining

    def _factors(
        self, settings: Tensor, x: Tensor, some: slice, kernel: FidelityKernel
    ) -> tuple[Tensor, Tensor]:
        """For `some` components, factors of what the runs explain and what doubt is added."""
        explained = whitened(kernel.forward(x, self._x).mT, self._factor[some])
        return explained, self._doubt(settings, x, some, explained)

    def _doubt(self, settings: Tensor, x: Tensor, some: slice, explained: Tensor) -> Tensor:
        """The factor of what an unknown trend adds."""
        if not self.gp.fixed_trend:
            return explained[:, :0]
        terms = self.gp.fixed_terms(settings, x[:, -1])
        return self._unmixing[some].mT @ (terms.T - self._white_terms[some].mT @ explained)

    def coupling_variance(self, settings: Tensor) -> Tensor:
        """What `variance` would gain were the finest level's `rho` integrated out, not fitted.

        It is that of universal kriging, with the mean of the level below as the regressor.
        """
        gp, (solved, information) = self.gp, self._regressor
        cross = gp.covar_module.forward(gp.inputs(settings), self._x)
        precision = gp.config.priors.rho.b**-2 + information
        return ((self._below(settings) - cross @ solved)[..., 0].square() / precision).T

    @cached_property
    def _regressor(self) -> tuple[Tensor, Tensor]:
        fine = self.gp.settings[self.gp.rows(self.gp.levels - 1)]
        return self._solved(self._below(fine))

    def _solved(self, fine: Tensor) -> tuple[Tensor, Tensor]:
        """The weights and the quadratic form of targets that are zero but at the `fine` runs."""
        known = torch.nn.functional.pad(fine, (0, 0, len(self._x) - fine.shape[1], 0))
        solved = divided(known[:, self._order], self._factor)
        return solved, (known[:, self._order] * solved).sum(dim=1)

    def _below(self, settings: Tensor) -> Tensor:
        x = self.gp.inputs(settings, self.gp.levels - 2)
        return self.gp.covar_module.forward(x, self._x) @ self._weights

    def log_likelihood(self) -> Tensor:
        """Each component's log marginal likelihood, over all runs of all levels."""
        misfit = (self._residuals * self._weights[..., 0]).sum(dim=1)
        volume = self._factor.diagonal(dim1=-2, dim2=-1).log().sum(dim=1)
        return -0.5 * (misfit + self._residuals.shape[1] * math.log(2 * math.pi)) - volume

    @property
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Errors (run minus prediction) and variances `(checked runs, components)`, in closed form.

        Every run at the same setting, at any level, is left out together: a new setting has no
        coarse twin to lean on. Nor does it lie on the planes of a grid, so a robust model adds
        what leaving out each of the run's planes changes.
        """
        return self._left_out[0], self._left_out[1]

    @property
    def variance_on_planes(self) -> Tensor:
        """The variances of `leave_one_out`, without what the planes add."""
        return self._left_out[2]

    @cached_property
    def between_planes(self) -> np.ndarray:
        """What each checked run's left-out error is multiplied by, to stand for a new setting's.

        A left-out plane of a grid is twice as far from the runs as any new setting, or outside
        them. The GP's variances say by how much that overstates the error. Off a grid it is one.
        """
        _, apart, within = self._left_out
        if torch.equal(apart, within):
            return np.ones(len(apart))
        typical = self.variance(probes(self.gp)).mean(dim=0)
        return (typical.maximum(within) / apart).clamp(0, 1).sqrt().mean(dim=1).cpu().numpy()

    @cached_property
    def _left_out(self) -> Tensor:
        """Errors, variances and variances on planes, `(3, checked runs, components)`."""
        gp, place = self.gp, self._order.argsort()
        planes = [np.flatnonzero(plane) for plane in fine_planes(gp, self.checked)]
        flats = [
            sorted(set(on_plane(gp, self.checked[plane])).union(*(self._twins[i] for i in plane)))
            for plane in planes
        ]
        first = int(place[list(set().union(*self._twins, *flats))].min())
        factor, weights = self._factor[:, first:, first:], self._weights[:, first:]
        place, precision = place - first, torch.cholesky_inverse(factor)
        if gp.fixed_trend:
            span = (self._white_terms @ self._unmixing)[:, first:]
            lost = back_solved(span, factor)

        def without(groups: list) -> Tensor:
            """Errors and variances `(2, checked runs, components)`; each needs its own group."""
            results = weights.new_zeros(2, *weights.shape[:2])
            for _, runs in batched(groups):
                rows = place[runs]
                block = precision[:, rows[..., None], rows[:, None]]
                covariance = linalg.inverse(block)
                results[0][:, rows] = (covariance @ weights[:, rows])[..., 0]
                if gp.fixed_trend:
                    covariance = torch.linalg.pinv(block - lost[:, rows] @ lost[:, rows].mT)
                results[1][:, rows] = covariance.diagonal(0, -2, -1)
            return results[..., place[-len(self.checked) :]].mT

        alone = without(list(dict.fromkeys(map(tuple, self._twins))))
        total = alone.clone()
        for plane, flat in zip(planes, flats, strict=True):
            total[:, plane] += (without([flat]) - alone)[:, plane]
        return torch.cat([total, alone[1:]])
