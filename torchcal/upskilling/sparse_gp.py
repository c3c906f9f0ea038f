"""Sparse variational Gaussian processes (Titsias 2009) from coarse inputs to fine coefficients.

A batch holds `gps` processes, each with its own kernel and inducing points, and each predicting
`outputs` coefficients that differ only in scale. The best variational distribution and scales
have closed forms, so only the kernel, the noise and the inducing points are searched. The
emulator's sparse GP has other kernels and fits them exactly on a sample, so the two share only
their algebra.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.core.layouts import spread_out
from torchcal.emulation.fit.module import GPFit
from torchcal.emulation.fit.trainer import TrainerOptions
from torchcal.emulation.gp.cholesky import least_squares, ridged_factor, whitened
from torchcal.emulation.gp.matern import FusedMatern

JITTER = 1e-8
_MOST_FITTED = 4096  # snapshots in the search for the kernel; all of them condition the result
_BATCH_VALUES = 2**22
_LEAST_NOISE = 1e-6
# Medians of log-normal priors for inputs whose variances sum to one, and the sd of the logarithms.
_MEDIANS = {"lengthscale": 4.0, "noise": 1e-3, "trend": 0.1}
_PRIOR_SD = 2.0

Values = Mapping[str, Tensor]


def covariance(values: Values, first: Tensor, second: Tensor, *, diag: bool = False) -> Tensor:
    """`(gps, m, n)` for inputs `(gps, m, inputs)` and `(gps, n, inputs)`; `(gps, m)` with `diag`.

    `values` are logarithms `(gps,)`. With a `trend` the kernel is Matern 3/2 plus a linear one,
    which carries on beyond the training events. Without, it is exponential.
    """
    scale = (-values["lengthscale"][:, None, None]).exp()
    kernel = FusedMatern("matern32" if "trend" in values else "matern12")
    local = kernel.forward(first * scale, second * scale, diag=diag)
    if "trend" not in values:
        return local
    sloped = first * values["trend"][:, None, None].exp()
    return local + ((sloped * second).sum(dim=-1) if diag else sloped @ second.mT)


def noise_of(values: Values) -> Tensor:
    """The noise variance `(gps,)`, as a share of the signal's."""
    return values["noise"].exp() + _LEAST_NOISE


def _inducing_root(values: Values) -> Tensor:
    points = values["inducing"]
    return ridged_factor(covariance(values, points, points), JITTER)


def _features(values: Values, root: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Whitened features `(gps, inducing, rows)`, and the variance `(gps, rows)` they leave out."""
    inputs = inputs.expand(len(root), -1, -1)
    features = whitened(covariance(values, values["inducing"], inputs), root)
    prior = covariance(values, inputs, inputs, diag=True)
    return features, (prior - features.square().sum(dim=1)).clamp_min(0)


def bound(values: Values, inputs: Tensor, outputs: Tensor) -> Tensor:
    """The lower bound `(gps, outputs)` on the log likelihood, at each output's best scale.

    `inputs` are `(rows, inputs)` and `outputs` are `(gps, rows, outputs)`.
    """
    rows, noise = len(inputs), noise_of(values)[:, None]
    features, left = _features(values, _inducing_root(values), inputs)
    root = ridged_factor(features @ features.mT / noise[..., None], 1.0)
    explained = whitened(features @ outputs, root).square().sum(dim=1) / noise
    scale = ((outputs.square().sum(dim=1) - explained) / noise / rows).clamp_min(1e-300)
    log_root = root.diagonal(dim1=1, dim2=2).log().sum(dim=1, keepdim=True)
    fit = rows / 2 * (1 + (2 * math.pi * scale * noise).log()) + log_root
    return -fit - left.sum(dim=1, keepdim=True) / noise / 2


@dataclass(frozen=True, eq=False)
class SparseGP:
    """Fitted processes. `root` and `precision_root` are `(gps, inducing, inducing)`, `weights`
    are `(gps, inducing, outputs)` and the signal variances `scales` are `(gps, outputs)`.
    """

    values: dict[str, Tensor]
    root: Tensor
    precision_root: Tensor
    weights: Tensor
    scales: Tensor

    @classmethod
    def conditioned(cls, values: Values, inputs: Tensor, outputs: Tensor) -> "SparseGP":
        """The processes given `inputs (rows, inputs)` and `outputs (gps, rows, outputs)`."""
        root, sd = _inducing_root(values), noise_of(values).sqrt()[:, None, None]
        blocks = torch.arange(len(inputs), device=inputs.device).split(_rows_at_once(root))
        precision_root, weights, squares = least_squares(
            (_features(values, root, inputs[at])[0] / sd, outputs[:, at] / sd) for at in blocks
        )
        return cls(dict(values), root, precision_root, weights, squares / len(inputs))

    def predict(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances `(rows, components)`, noise included, at `(rows, inputs)`."""
        means, variances = [], []
        for some in torch.as_tensor(inputs).to(self.root).split(_rows_at_once(self.root)):
            features, left = _features(self.values, self.root, some)
            doubt = whitened(features, self.precision_root).square().sum(dim=1)
            share = left + doubt + noise_of(self.values)[:, None]
            means.append(features.mT @ self.weights)
            variances.append(share[..., None] * self.scales[:, None])
        mean, variance = (
            torch.cat(parts, dim=1).transpose(0, 1).flatten(1).cpu().numpy()
            for parts in (means, variances)
        )
        return mean, variance

    @classmethod
    def from_state(cls, state: Mapping[str, Any], device: torch.device) -> "SparseGP":
        def tensors(arrays: Mapping[str, Any]) -> dict[str, Tensor]:
            return {k: torch.tensor(v, device=device) for k, v in arrays.items() if k != "values"}

        return cls(tensors(state["values"]), **tensors(state))


def _rows_at_once(root: Tensor) -> int:
    return max(_BATCH_VALUES // (root.shape[0] * root.shape[1]), 64)


def fit_sparse_gp(
    inputs: np.ndarray,
    coefficients: np.ndarray,
    folds: np.ndarray,
    *,
    shared: bool,
    inducing: int,
    steps: int,
    seed: int,
    device: torch.device,
    trainer: TrainerOptions | None = None,
) -> tuple[SparseGP, np.ndarray, np.ndarray]:
    """Fit `coefficients (rows, components)` to `inputs (rows, inputs)` of total variance one.

    `shared` gives all components one kernel and leaves the inducing points at training inputs.
    Otherwise each has an exponential kernel of its own, and moves its inducing points.
    Also returns each row's mean and variance as predicted without the rows of its fold. Call it
    inside `isolated`.
    """
    x, y = (torch.as_tensor(each, device=device).double() for each in (inputs, coefficients))
    y = y[None] if shared else y.T[..., None]
    points = x[spread_out(inputs, inducing)].expand(len(y), -1, -1)
    medians = {name: value for name, value in _MEDIANS.items() if shared or name != "trend"}
    start = {name: x.new_full((len(y),), math.log(value)) for name, value in medians.items()}
    rows = torch.as_tensor(np.random.default_rng(seed).permutation(len(x))[:_MOST_FITTED])
    importance = y.square().mean(dim=1)
    importance /= importance.sum(dim=1, keepdim=True)

    def loss(free: dict[str, Tensor], gps: Tensor) -> Tensor:
        bounds = bound({"inducing": points[gps]} | free, x[rows], y[gps][:, rows])
        strays = sum((free[name] - math.log(value)) ** 2 for name, value in medians.items())
        return strays / (2 * _PRIOR_SD**2) - (importance[gps] * bounds).sum(dim=1)

    free = start if shared else start | {"inducing": points.clone()}
    chunk = max(_BATCH_VALUES // (len(rows) * points.shape[1]), 1)
    gp = torch.nn.ParameterDict(free.items())
    fit = GPFit(gp, loss, len(y), stage="sparse GP", tolerance=0.1, chunk=chunk)
    fit.minimise(steps, trainer)
    values = {"inducing": points.contiguous()} | {name: value.data for name, value in gp.items()}
    mean, variance = np.empty_like(coefficients), np.empty_like(coefficients)
    for fold in np.unique(folds):
        out = folds == fold
        kept = torch.as_tensor(~out, device=device)
        others = SparseGP.conditioned(values, x[kept], y[:, kept])
        mean[out], variance[out] = others.predict(inputs[out])
    return SparseGP.conditioned(values, x, y), mean, variance
