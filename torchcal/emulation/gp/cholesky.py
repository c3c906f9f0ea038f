"""Batches of Cholesky factors, and the solves that every GP does with them."""

from collections.abc import Iterable
from itertools import pairwise

import torch
from torch import Tensor

# Only the lower triangle of a Gram matrix is needed. So many strips skip 3/8 of the work.
_STRIPS = 4


def factorise(covariance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky factors of covariance plus noise, and which of them failed."""
    noisy = covariance.clone()
    noisy.diagonal(dim1=-2, dim2=-1).add_(noise)
    # The transpose of a symmetric matrix is itself, laid out as LAPACK wants it.
    factor, failed = torch.linalg.cholesky_ex(noisy.mT)
    if failed.any():
        factor[failed > 0] = torch.eye(factor.shape[-1]).to(factor)
    return factor, failed > 0


def sure_factor(covariance: Tensor, noise: Tensor, least: int = -8) -> Tensor:
    """`factorise`, with from `10**least` of the diagonal upwards added where that fails."""
    factor, failed = factorise(covariance, noise)
    for power in range(least, 1):
        if failed.any():
            noise = noise + 10.0**power * covariance.diagonal(0, 1, 2) * failed[:, None]
            factor, failed = factorise(covariance, noise)
    return factor


def ridged_factor(matrix: Tensor, diagonal: float) -> Tensor:
    """The Cholesky factor with `diagonal` added; NaN where there is none."""
    factor, failed = torch.linalg.cholesky_ex(
        matrix + diagonal * torch.eye(matrix.shape[-1]).to(matrix)
    )
    return factor.where(failed[..., None, None] == 0, torch.nan)


def whitened(columns: Tensor, factor: Tensor) -> Tensor:
    """`columns` divided by a lower triangular `factor`."""
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def back_solved(columns: Tensor, factor: Tensor) -> Tensor:
    """`columns` divided by the transpose of that `factor`."""
    return torch.linalg.solve_triangular(factor.mT, columns, upper=True)


def divided(columns: Tensor, factor: Tensor) -> Tensor:
    """`torch.cholesky_solve`, without its copy of the factor."""
    return back_solved(whitened(columns, factor), factor)


def trend_factors(factor: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """A fixed trend's `terms (runs, terms)` whitened by a Cholesky factor, and their inverse.

    With `explained` a cross covariance whitened alike, `inverse' (new terms' - white' explained)`
    is a factor of the covariance that universal kriging adds for the unknown trend.
    """
    white = whitened(terms, factor)
    return white, torch.linalg.pinv(white, rtol=1e-10)


def least_squares(blocks: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor, Tensor]:
    """Regression with a standard normal prior and noise, from one block of rows at a time.

    A block is features `(batch, features, rows)` and targets `(batch, rows, outputs)`. The results
    are the Cholesky factor of the weights' precision, their mean `(batch, features, outputs)`,
    and the targets' quadratic form `(batch, outputs)`.
    """
    gram = pull = squares = torch.zeros(())
    for features, targets in blocks:
        batch, count, _ = features.shape
        if not gram.ndim:
            gram = features.new_zeros(batch, count, count)
        for first, stop in pairwise(count * strip // _STRIPS for strip in range(_STRIPS + 1)):
            gram[:, first:stop, :stop] += features[:, first:stop] @ features[:, :stop].mT
        pull, squares = pull + features @ targets, squares + targets.square().sum(dim=1)
    gram = gram.tril_() + gram.tril(-1).mT
    factor = sure_factor(gram, gram.new_ones(batch, count), least=-15)
    weights = divided(pull, factor)
    return factor, weights, (squares - (pull * weights).sum(dim=1)).clamp_min(0)
