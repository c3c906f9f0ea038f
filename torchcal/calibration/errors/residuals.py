"""The residuals at the best fit, and how likely they are under given sizes of error."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import linalg
from scipy.spatial import KDTree
from torch import Tensor

from torchcal.calibration.config import DiscrepancyConfig
from torchcal.calibration.errors.patches import Patches, distances
from torchcal.calibration.errors.sizes import SizePrior, Sizes, correlation, stretch
from torchcal.calibration.likelihoods.best_fit import BestFit
from torchcal.calibration.likelihoods.rows import ObservationModel, Part, Rows
from torchcal.calibration.surrogate import Surrogate, typical_spread

# Large observations share so many patches, but each gets a few.
_PATCHES, _FEW = 160, 32


class Residuals:
    """All observations as one Gaussian over their patches' means, linear in the parameters.

    The steps between neighbours in a patch tell the rough errors from the smooth one. The
    parameters are integrated out, as in restricted maximum likelihood: the fit has absorbed all
    error that looks like a change of them, which would otherwise make errors seem small.

    By observation, `rows` are those read as values, `dry` the others, `fitted` the drivers at the
    best fit and `slopes (drivers, directions)` their change per sd of the prior. Tensors have the
    patches of all observations along their first axis.
    """

    def __init__(
        self,
        emulator: Surrogate,
        observed: Sequence[ObservationModel],
        best: BestFit,
        config: DiscrepancyConfig,
    ) -> None:
        self.observed, self.best, self.device = observed, best, emulator.device
        every = [each.rows(best) for each in observed]
        self.rows = [rows.take(~rows.dry) if rows.dry.any() else rows for rows in every]
        self.dry = [rows.take(rows.dry) for rows in every]
        near = self.tensor(np.vstack([best.coefficients, best.nearby]))
        driven = [each.drivers(near).cpu().numpy() for each in observed]
        self.fitted = [each[0] for each in driven]
        self.slopes = [(each[1:] - each[0]).T / best.steps for each in driven]
        self.misses = [
            r.target - r.design @ at for r, at in zip(self.rows, self.fitted, strict=True)
        ]
        large = sum(len(rows) > _FEW for rows in self.rows)
        most = max(_PATCHES // max(large, 1), _FEW)
        self.patches = [Patches.of_rows(rows, most) for rows in self.rows]
        self._pool()
        unknown = [bool(rows.variances[:, Part.EVEN].any()) for rows in every]
        grows = all(each.kind != "extent" for each in observed)  # a shore has only one depth
        self.prior = SizePrior(
            config, typical_spread(emulator), *_extents(best, config), unknown, grows=grows
        )

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.device)

    def pooled(self, values: Sequence[np.ndarray]) -> Tensor:
        """The patches' means of a value or row for each reading, given by observation."""
        pairs = zip(self.patches, values, strict=True)
        return self.tensor(np.concatenate([patches.pool @ each for patches, each in pairs]))

    def _pool(self) -> None:
        rows, patches = self.rows, self.patches
        owner = np.repeat(np.arange(len(rows)), list(map(len, patches)))
        self.owner = torch.tensor(owner, device=self.device)
        self._level = self.pooled([r.level for r in rows])
        self.miss, self._gain = self.pooled(self.misses), self.pooled([r.gain for r in rows])
        self.tangent = self.pooled([r.design @ s for r, s in zip(rows, self.slopes, strict=True)])
        own = linalg.block_diag(*(p.pool @ r.own for p, r in zip(patches, rows, strict=True)))
        patterns = torch.cat([self.pooled([r.errors for r in rows]), self.tensor(own)], dim=1)
        self._shared = patterns @ patterns.T
        centres = np.concatenate([each.centres for each in patches])
        spreads = np.concatenate([each.spreads for each in patches])
        self._distances = self.tensor(distances(centres, centres, spreads, spreads))
        means = [p.mean_variances(r.variances) for p, r in zip(patches, rows, strict=True)]
        self.mean_shapes = self.tensor(np.concatenate(means))
        self._own_share = self.pooled([each.pool.sum(axis=0) for each in patches])
        steps = map(_steps, rows, patches, self.misses)
        self._steps = [self.tensor(np.concatenate(each)) for each in zip(*steps, strict=True)]

    def _sd(self, sizes: Sizes) -> Tensor:
        return sizes.smooth[:, None] * self._gain * stretch(sizes.growth[:, None], self._level)

    def smooth(self, sizes: Sizes) -> Tensor:
        """The covariance `(draws, patches, patches)` of the smooth error that a patch shares."""
        sd = self._sd(sizes)
        shared = correlation(self._distances, sizes.length[:, None, None], self.prior.kind)
        return sd[:, :, None] * shared * sd[:, None]

    def unshared(self, sizes: Sizes) -> Tensor:
        """The variance `(draws, patches)` of the rest of the smooth error, in one reading."""
        shared = correlation(self._distances.diagonal(), sizes.length[:, None], self.prior.kind)
        return self._sd(sizes) ** 2 * (1 - shared)

    def independent(self, sizes: Sizes) -> Tensor:
        """The variance `(draws, patches)` of a patch's mean that no other patch shares."""
        rough = (sizes.parts[:, self.owner] * self.mean_shapes).sum(dim=-1)
        return rough + self.unshared(sizes) * self._own_share

    def covariance(self, sizes: Sizes) -> Tensor:
        """Of the patches' means, `(draws, patches, patches)`."""
        total = sizes.emulator[:, None, None] ** 2 * self._shared
        total = total if self.prior.kind == "none" else total + self.smooth(sizes)
        return total + (self.independent(sizes) + 1e-12 * total.diagonal(0, 1, 2)).diag_embed()

    def log_likelihood(self, sizes: Sizes) -> tuple[Tensor, Tensor]:
        """Of each draw, and the information about the parameters that it leaves."""
        root, failed = torch.linalg.cholesky_ex(self.covariance(sizes))
        columns = torch.column_stack([self.tangent, self.miss]).expand(len(root), -1, -1)
        white = torch.linalg.solve_triangular(root, columns, upper=False)
        means, information = integrated(white.mT @ white, self.tensor(self.best.offset))
        squares, shapes, gaps, freedom = self._steps
        apart = 1 - correlation(gaps, sizes.length[:, None], self.prior.kind)
        expected = (sizes.parts[:, self.owner] * shapes).sum(dim=-1) + (freedom == 0)
        expected = expected + self._sd(sizes) ** 2 * apart
        scatter = -0.5 * (expected.log() + squares / expected) @ freedom
        total = means - root.diagonal(0, 1, 2).log().sum(dim=1) + scatter
        return total.where((failed == 0) & total.isfinite(), -torch.inf), information


def integrated(gram: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """The log integral of `exp(-|miss - tangent @ step|^2 / 2)` over the prior of the step.

    `gram (draws, directions + 1, directions + 1)` has the products of the tangent's columns and
    the miss. The prior is a standard normal about `-offset`. The second result is the log
    determinant of the step's posterior precision.
    """
    precision = gram[:, :-1, :-1] + torch.eye(len(offset)).to(gram)
    root = torch.linalg.cholesky_ex(precision)[0]
    pull = torch.linalg.solve_triangular(root, (gram[:, :-1, -1] - offset)[..., None], upper=False)
    information = 2 * root.diagonal(0, 1, 2).log().sum(dim=1)
    return -0.5 * (gram[:, -1, -1] - pull.square().sum(dim=(1, 2)) + information), information


def _steps(rows: Rows, patches: Patches, miss: np.ndarray) -> tuple[np.ndarray, ...]:
    """By patch, half the mean square step from a miss to the nearest one in it.

    With that come the shape of each `Part` in it, the distance, and the degrees of freedom.
    """
    one = other = np.zeros(0, int)
    if len(miss) > len(patches):
        # The patch's number is one more coordinate, and so far that no pair spans two.
        places = np.column_stack(
            [rows.points, patches.of * (4 * np.ptp(rows.points, axis=0).max() + 1)]
        )
        one = np.flatnonzero(patches.counts[patches.of] > 1)
        found = KDTree(places, balanced_tree=False).query(places[one], 2)[1]
        other = np.where(found[:, 0] == one, found[:, 1], found[:, 0])
    shapes = (rows.variances[one] + rows.variances[other]) / 2
    shapes[:, Part.EMULATOR] = np.square(rows.errors[one] - rows.errors[other]).sum(axis=1) / 2
    gaps = np.linalg.norm(rows.points[one] - rows.points[other], axis=1)
    # Each reading is in about two steps, which leaves about two thirds of the freedom.
    pool, spare = patches.pool[:, one], patches.counts - 1.0
    freedom = np.minimum(spare, 2 / 3 * patches.counts)
    return pool @ (miss[one] - miss[other]) ** 2 / 2, pool @ shapes, pool @ gaps, freedom


def _extents(best: BestFit, config: DiscrepancyConfig) -> tuple[tuple[float, float], float]:
    """The correlation lengths that the flood has room for, and its mean steepness."""
    relief = best.relief
    cells = np.flatnonzero(relief.wet | ~relief.wet.any())
    cells = cells[:: len(cells) // 4000 + 1]
    shortest = config.length or relief.support.spacing
    span = float(np.ptp(relief.support.points[cells], axis=0).max(initial=shortest))
    return (shortest, span), float(relief.steepness(cells).mean()) or 1.0
