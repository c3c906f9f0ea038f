"""The exact posterior of the bump function: the limit for any inverse method.

The settings are uniform on the unit cube, and the nugget variance, sill variance and range are
uniform over the ranges that the networks train on. Each observation gets its own adaptive
Metropolis chain over all six, started without knowledge of the truth. One eigendecomposition
per range makes a likelihood cost about a microsecond.
"""

import numba
import numpy as np

from torchcal.examples.bump import POSITIONS, bump

RANGE_NODES = 128
STRIDE = 8  # a bump is smooth enough to be recovered from every eighth value


def exact_posterior(observed, noise, *, steps=24_000, seed=0):
    """The 2.5%, 50% and 97.5% quantiles `(cases, 3, 3)` for `observed (cases, 480)`.

    `noise` holds `nugget_sd`, `sill_sd` and `range`, each as `[low, high]`.
    """
    rng = np.random.default_rng(seed)
    settings = rng.random((2000, 3))
    curves = bump(settings) - 0.3
    basis = np.linalg.svd(curves, full_matrices=False)[2][:32]
    kept = slice(STRIDE // 2, None, STRIDE)
    to_scores = np.linalg.pinv(basis[:, kept]).T.copy()

    edges = np.geomspace(*noise["range"], RANGE_NODES + 1)
    lags = np.subtract.outer(*[np.arange(len(POSITIONS))] * 2)
    pairs = [np.linalg.eigh(np.exp(-((lags / r) ** 2))) for r in np.sqrt(edges[1:] * edges[:-1])]
    counts = np.array([(values > 1e-9).sum() for values, _ in pairs])
    values = np.array([values[::-1][: counts.max()] for values, _ in pairs])
    vectors = np.array([vectors.T[::-1][: counts.max()] for _, vectors in pairs])
    tables = (POSITIONS[kept].copy(), to_scores, vectors @ basis.T, values, counts)

    logs = np.log([np.square(noise["nugget_sd"]), np.square(noise["sill_sd"]), noise["range"]])
    bounds = np.vstack([[[0.0, 1.0]] * 3, logs])
    quantiles = np.empty((len(observed), 3, 3))
    for case, series in enumerate(observed - 0.3):
        scores = basis @ series
        data = (scores, series @ series - scores @ scores, vectors @ series)
        nearest = settings[((curves - series) ** 2).sum(axis=1).argmin()]
        start = np.array([*nearest, *(logs @ [0.1, 0.9])[:2], logs[2] @ [0.9, 0.1]])
        chain = _chain(start, bounds, data, tables, steps, rng)
        quantiles[case] = np.quantile(chain[steps // 4 :, :3], [0.025, 0.5, 0.975], axis=0).T
    return quantiles


@numba.njit(fastmath=True)
def _chain(start, bounds, data, tables, steps, rng):
    chain, work = np.empty((steps, 6)), np.empty((2, len(POSITIONS)))
    point, density = start.copy(), _log_density(start, bounds, data, tables, work)
    root, proposal = np.diag(np.array([0.01, 0.01, 0.01, 0.1, 0.3, 0.1])), start.copy()
    for step in range(steps):
        if 400 <= step <= steps // 4 and step % 400 == 0:
            recent = np.cov(chain[step // 2 : step].T)
            root = np.linalg.cholesky(recent + 1e-4 * np.diag(np.diag(recent)) + 1e-9 * np.eye(6))
        size, inside = np.exp(rng.uniform(-0.8, 0.3)), True
        for row in range(6):
            work[0, row] = size * rng.standard_normal()
            proposal[row] = point[row]
            for column in range(row + 1):
                proposal[row] += root[row, column] * work[0, column]
            inside &= bounds[row, 0] < proposal[row] < bounds[row, 1]
        if inside:
            proposed = _log_density(proposal, bounds, data, tables, work)
            if np.log(rng.random()) < proposed - density:
                point, proposal, density = proposal, point, proposed
        for row in range(6):
            chain[step, row] = point[row]
    return chain


@numba.njit(fastmath=True, inline="always")
def _log_density(point, bounds, data, tables, work):
    """At three settings and the logarithms of nugget variance, sill variance and range."""
    positions, to_scores, rotations, values, counts = tables
    scores, outside, rotated = data
    # On even steps, the ratio of a Gaussian's neighbouring values changes by a constant factor.
    width, first, step = point[2] + 0.1, positions[0] - point[1] + 0.5, positions[1] - positions[0]
    value = (point[0] + 0.3) / np.sqrt(2 * np.pi * width) * np.exp(-(first**2) / width)
    ratio, change = np.exp(-step * (2 * first + step) / width), np.exp(-2 * step**2 / width)
    for index in range(len(positions)):
        work[0, index] = value
        value, ratio = value * ratio, ratio * change
    squares = outside
    for score in range(len(scores)):
        model = 0.0
        for index in range(len(positions)):
            model += to_scores[score, index] * work[0, index]
        work[1, score] = model
        squares += (scores[score] - model) ** 2

    nugget, sill = np.exp(point[3]), np.exp(point[4])
    node = int(RANGE_NODES * (point[5] - bounds[5, 0]) / (bounds[5, 1] - bounds[5, 0]))
    logarithm, product = len(POSITIONS) * point[3], 1.0
    for mode in range(counts[node]):
        residual = rotated[node, mode]
        for score in range(len(scores)):
            residual -= rotations[node, mode, score] * work[1, score]
        ratio = 1 + sill * values[node, mode] / nugget
        squares -= residual**2 * (1 - 1 / ratio)
        product *= ratio
        if product > 1e200:
            logarithm, product = logarithm + np.log(product), 1.0
    return point[3] + point[4] + point[5] - (squares / nugget + logarithm + np.log(product)) / 2
