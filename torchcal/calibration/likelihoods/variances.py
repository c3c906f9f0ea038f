"""The sizes of noise and discrepancy that best explain the residual at the best fit."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import linalg

from torchcal.calibration.config import DiscrepancyConfig
from torchcal.calibration.likelihoods.best_fit import BestFit
from torchcal.calibration.likelihoods.discrepancy import Bumps, expected_sd
from torchcal.calibration.likelihoods.gaussian import Products
from torchcal.calibration.likelihoods.readings import Drivers, Rows
from torchcal.calibration.surrogate import Surrogate

_ITERATIONS = 25
# How far the layers' common size leans, in the logarithm, towards the size expected beforehand.
_LEANING = 0.25


def size_errors(
    emulator: Surrogate,
    parts: Sequence[Rows],
    drivers: Sequence[Drivers],
    best: BestFit,
    config: DiscrepancyConfig,
) -> tuple[list[Rows], Bumps | None]:
    """Each observation's rows with their most probable noise, and the discrepancy's layers."""
    at = torch.tensor(np.vstack([best.coefficients, best.nearby]), device=emulator.device)
    driven = [each(at).cpu().numpy() for each in drivers]

    def fitted(rows: Sequence[Rows], values: Sequence[np.ndarray]) -> tuple[Bumps | None, float]:
        bumps = None
        if config.name != "none":
            points = np.concatenate([each.points for each in rows])
            bumps = Bumps.over(points, config.length, emulator.support.spacing)
        # The fit has absorbed all error that looks like a change of parameters, so those directions
        # would make errors seem small. They are left out, as in restricted maximum likelihood.
        absorbed = np.hstack([each[1:] - each[0] for each in values])
        residual = Products.of(rows, [each[0] for each in values], bumps).blind_to(absorbed)
        unknown = len(rows) == 1 and rows[0].noise is not None
        sizes, noise = fit_variances(residual, bumps, expected_sd(config, emulator), noise=unknown)
        return bumps and bumps.sized(sizes * bumps.sds), noise

    if len(parts) > 1:  # one multiplier cannot serve several: each estimates its own noise
        pairs = zip(parts, driven, strict=True)
        parts = [rows.scaled(fitted([rows], [at])[1]) if rows.noise else rows for rows, at in pairs]
    bumps, noise = fitted(parts, driven)
    return [rows.scaled(noise).scattered() for rows in parts], bumps


def fit_variances(
    products: Products, bumps: Bumps | None, expected: float, *, noise: bool
) -> tuple[np.ndarray, float]:
    """Multipliers of each layer of `bumps` and, if it is unknown, of the `noise`.

    They are MacKay's fixed point: a group's variance is its fitted heights' sum of squares over
    the number of them that the data determine. Each layer counts one more height of the size that
    the others suggest. No layer is smaller than a narrower one, and one with few heights is
    widened for that, because wide errors mimic the parameters best and show themselves least.
    """
    shares = bumps.sds**2 if bumps else np.zeros(0)
    layer = bumps.layer if bumps else np.zeros(0, int)
    shared = products.patterns + products.bumps
    gram, cross = products.gram[:shared, :shared], products.gram[:shared, -1]
    variances, scatter, counts = expected**2 * shares, 1.0, shares * 0
    for _ in range(_ITERATIONS):
        sizes = np.r_[np.ones(products.patterns), np.sqrt(variances / shares)[layer]]
        precision = gram * np.outer(sizes, sizes) / scatter
        precision[np.diag_indices(shared)] *= 1 + 1e-12
        root = linalg.lapack.dtrtri(np.linalg.cholesky(precision + np.eye(shared)), lower=1)[0]
        heights = root.T @ (root @ (sizes * cross)) / scatter
        determined = 1 - np.square(root).sum(axis=0)
        if noise:
            left = products.gram[-1, -1] - heights @ (sizes * cross) - scatter * heights @ heights
            spare = products.rows - determined.sum()
            scatter = max(left / spare, 1e-6) if spare >= 2 else scatter
        if bumps:
            counts = np.bincount(layer, determined[products.patterns :])
            squares = variances * np.bincount(layer, heights[products.patterns :] ** 2)
            common = variances.sum() ** (1 - _LEANING) * expected ** (2 * _LEANING)
            variances = (squares + common * shares) / (counts + 1)
            variances = np.maximum.accumulate(variances[::-1])[::-1]
    return np.sqrt(variances * (1 + 2 / (counts + 1)) / shares), float(np.sqrt(scatter))
