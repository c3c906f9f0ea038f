"""The posterior of the errors' sizes, by importance sampling about its mode."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from torchcal.calibration.errors.residuals import Residuals
from torchcal.calibration.errors.sizes import Sizes

# Each of two rounds draws as many points as fill so many entries of covariance, within limits.
_ENTRIES, _FEWEST, _MOST = 4_000_000, 160, 2000
_AT_A_TIME = 400_000
# The priors are standard normal, and a float holds their tails up to here.
_REACH = 7.0
_FREEDOM, _SEARCHES = 8, 8


@dataclass(frozen=True, eq=False)
class SizePosterior:
    """Weighted draws, in the order of how sharp they leave the parameters."""

    draws: Sizes
    cumulative: Tensor

    def at(self, shares: Tensor) -> Sizes:
        """The draws at these quantiles."""
        rows = torch.searchsorted(self.cumulative, shares.to(self.cumulative))
        return self.draws[rows.clamp_max(len(self.cumulative) - 1)]

    def strata(self, count: int) -> Sizes:
        """So many draws of equal weight that stand for all."""
        return self.at((torch.arange(count) + 0.5) / count)


@dataclass(frozen=True, eq=False)
class _StudentT:
    """A multivariate t distribution. That of Pyro would import SymPy, which is slow to load."""

    centre: Tensor
    root: Tensor

    def sample(self, count: int) -> Tensor:
        """From a Sobol sequence, which reaches the tails more evenly than random draws do."""
        sobol = torch.quasirandom.SobolEngine(1 + len(self.centre), scramble=True)
        shares = sobol.draw(count, dtype=torch.float64).clamp(1e-12, 1 - 1e-12).numpy()
        scale = np.sqrt(_FREEDOM / special.chdtri(_FREEDOM, shares[:, -1:]))
        return (
            self.centre + self.root.new_tensor(scale * special.ndtri(shares[:, :-1])) @ self.root.T
        )

    def log_prob(self, points: Tensor) -> Tensor:
        """Up to a constant that is the same for all."""
        white = torch.linalg.solve_triangular(self.root, (points - self.centre).T, upper=False)
        fall = (white.square().sum(dim=0) / _FREEDOM).log1p()
        return -0.5 * (_FREEDOM + len(white)) * fall - self.root.diagonal().log().sum()


def _heights(residuals: Residuals, points: Tensor) -> tuple[Tensor, Tensor]:
    """The log posterior density of each point, and the information that it leaves."""
    batch = max(_AT_A_TIME // max(len(residuals.miss), 1) ** 2, 1)
    within = points.clamp(-_REACH, _REACH)
    parts = [residuals.log_likelihood(residuals.prior(some)) for some in within.split(batch)]
    likelihood, information = map(torch.cat, zip(*parts, strict=True))
    return likelihood - 0.5 * points.square().sum(dim=1), information


@torch.enable_grad()
def _slopes(residuals: Residuals, points: Tensor) -> tuple[Tensor, Tensor]:
    points = points.clone().requires_grad_()
    heights = _heights(residuals, points)[0]
    return heights.detach(), torch.autograd.grad(heights.sum(), points)[0].nan_to_num(0, 0, 0)


def _axes(residuals: Residuals, point: Tensor) -> Tensor:
    """The root of the covariance that the curvature at a point implies, or the prior's if less."""
    steps = 1e-4 * torch.eye(len(point)).to(point)
    slopes = _slopes(residuals, torch.cat([point[None], point + steps]))[1]
    curvature = (slopes[0] - slopes[1:]) / 1e-4
    values, vectors = torch.linalg.eigh((curvature + curvature.T) / 2)
    return vectors * values.abs().clamp_min(1).rsqrt()


def _mode(residuals: Residuals) -> tuple[Tensor, Tensor]:
    """The mode and its `_axes`, in the coordinates of the prior.

    A map settles its noise a hundred times more sharply than the other sizes, which stalls a plain
    search. So each search runs along the axes of the point that it starts from.
    """

    def loss(free: np.ndarray, origin: Tensor, axes: Tensor, base: float) -> tuple[float, Any]:
        height, slope = _slopes(residuals, (origin + axes @ residuals.tensor(free))[None])
        return min(base - height.item(), 1e15), -(slope[0] @ axes).cpu().numpy()

    sizes = [float(np.sqrt(miss @ miss / max(len(miss), 1))) for miss in residuals.misses]
    starts = residuals.tensor(residuals.prior.starts(sizes))
    heights = _heights(residuals, starts)[0]
    point, height = starts[heights.argmax()], heights.max().clamp_min(-1e15).item()
    for _ in range(_SEARCHES):
        axes, options = _axes(residuals, point), {"maxfun": 20, "gtol": 0.2}
        given, zero = (point, axes, height), np.zeros(len(point))
        found = optimize.minimize(loss, zero, given, "L-BFGS-B", jac=True, options=options)
        point, height = point + axes @ residuals.tensor(found.x), height - found.fun
        if found.fun > -1:
            break
    return point, axes


def size_posterior(residuals: Residuals) -> SizePosterior:
    """The first round draws from the curvature at the mode, the second from the first's moments."""
    mode, axes = _mode(residuals)
    centre, spread = mode, axes @ axes.T
    count = int(np.clip(_ENTRIES // max(len(residuals.miss), 1) ** 2, _FEWEST, _MOST))
    proposals, points, found = [], mode[None], [_heights(residuals, mode[None])]
    for _ in range(2):
        proposals.append(_StudentT(centre, torch.linalg.cholesky(spread)))
        points = torch.cat([points, proposals[-1].sample(count)])
        found.append(_heights(residuals, points[-count:]))
        heights, information = map(torch.cat, zip(*found, strict=True))
        proposed = torch.stack([each.log_prob(points) for each in proposals]).logsumexp(dim=0)
        weights = (heights - proposed).softmax(dim=0).nan_to_num(1 / len(points))
        # Few effective draws say little of the moments, so they count only beside the old ones.
        trust = 1 / (1 + len(mode) * weights.square().sum())
        centre = centre.lerp(weights @ points, trust)
        spread = spread.lerp((points - centre).T * weights @ (points - centre), trust)
    order = information.nan_to_num().argsort()
    draws = residuals.prior(points[order].clamp(-_REACH, _REACH))
    return SizePosterior(draws, weights[order].cumsum(dim=0))
