"""The linear Gaussian model of all rows, reduced to sizes that do not grow with the map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.calibration.likelihoods.discrepancy import Bumps
from torchcal.calibration.likelihoods.readings import Rows

# Rows whose products are formed at a time.
_BLOCK = 8192


@dataclass(frozen=True, eq=False)
class Products:
    """Inner products of the rows' columns, each row divided by its sd.

    The columns are the `patterns` of emulator error, the `bumps`, then every observation's
    drivers, and last the residual at the best fit. Dry rows take no part.
    """

    gram: np.ndarray
    patterns: int
    bumps: int
    rows: int

    @classmethod
    def of(
        cls, parts: Sequence[Rows], drivers: Sequence[np.ndarray], bumps: Bumps | None
    ) -> "Products":
        """`drivers` has each observation's drivers at the best fit."""
        shared, count = parts[0].errors.shape[1], len(bumps or ())
        owns = shared + np.cumsum([0, *(rows.own.shape[1] for rows in parts)])
        patterns = int(owns[-1])
        starts = patterns + count + np.cumsum([0, *map(len, drivers)])
        gram = np.zeros((starts[-1] + 1,) * 2)
        for index, (rows, best) in enumerate(zip(parts, drivers, strict=True)):
            own, driven = (slice(*each[index : index + 2]) for each in (owns, starts))
            columns = np.r_[:shared, own, patterns : starts[0], driven, -1]
            wet = np.flatnonzero(~rows.dry)
            for first in range(0, len(wet), _BLOCK):
                some = rows.take(wet[first : first + _BLOCK])
                smooth = [some.gain[:, None] * bumps(some.points)] if bumps else []
                residual = some.target - some.design @ best
                block = np.column_stack([some.errors, some.own, *smooth, some.design, residual])
                block /= some.sd[:, None]
                gram[np.ix_(columns, columns)] += block.T @ block
        return cls(gram, patterns, count, sum(int((~rows.dry).sum()) for rows in parts))

    def blind_to(self, shifts: np.ndarray) -> "Products":
        """The products of what is left when `shifts (directions, drivers)` cannot be seen."""
        driven = slice(self.patterns + self.bumps, -1)
        cross = self.gram[:, driven] @ shifts.T
        squares, directions = np.linalg.eigh(shifts @ cross[driven])
        kept = squares > 1e-12 * squares[-1]
        along = cross @ directions[:, kept] / np.sqrt(squares[kept])
        return replace(self, gram=self.gram - along @ along.T, rows=self.rows - int(kept.sum()))


class Gaussian:
    """Rows with covariance `noise^2 diag(sd^2) + scale^2 (errors errors' + bumps bumps')`.

    One eigendecomposition makes it diagonal for every `noise` and `scale`, so a particle costs a
    matrix-vector product.
    """

    def __init__(self, products: Products, device: torch.device) -> None:
        shared = products.patterns + products.bumps
        gram = products.gram
        variances, vectors = np.linalg.eigh(gram[:shared, :shared])
        kept = variances > max(1e-13 * variances[-1], 1e-9)
        variances, vectors = variances[kept], vectors[:, kept]
        along = (vectors / np.sqrt(variances)).T @ gram[:shared, shared:]
        squares, directions = np.linalg.eigh(gram[shared:, shared:] - along.T @ along)
        across = (directions * np.sqrt(squares.clip(0))).T
        self._heights = (vectors * np.sqrt(variances))[products.patterns :]
        self._rest = products.rows - len(variances)
        self._variances, self._along, self._across = (
            torch.tensor(each, device=device) for each in (variances, along, across)
        )

    def log_prob(self, shifts: Tensor, noise: Tensor, scale: Tensor) -> Tensor:
        """Up to a constant, with `shifts (points, drivers)` measured from the best fit.

        `noise` and `scale` broadcast against `(points,)`.
        """
        extended = _extend(shifts)
        variance = noise[..., None] ** 2 + scale[..., None] ** 2 * self._variances
        squares = (extended @ self._along.T).square()
        along = torch.einsum("...k,...k->...", squares, 1 / variance) + variance.log().sum(dim=-1)
        across = (extended @ self._across.T).square().sum(dim=-1) / noise**2
        return -0.5 * (along + across) - self._rest * noise.log()

    def heights(self, shifts: Tensor, noise: Tensor, scale: Tensor) -> np.ndarray:
        """The bumps' posterior mean, averaged over the points."""
        shrink = 1 / ((noise / scale)[..., None] ** 2 + self._variances)
        return (
            self._heights @ (shrink * (_extend(shifts) @ self._along.T)).mean(dim=0).cpu().numpy()
        )


def _extend(shifts: Tensor) -> Tensor:
    return torch.cat([-shifts, torch.ones_like(shifts[:, :1])], dim=1)
