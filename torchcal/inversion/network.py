"""The default network: filtered coefficients of a series or a map, then gated residual layers."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import torch
from torch import Tensor, nn

from torchcal.inversion.config import InverseConfig
from torchcal.inversion.conformal import QUANTILES
from torchcal.inversion.noise import NODES, Noise

_LEADING = 32
_FILTERS = 10
_FLOOR = 0.05  # keeps features that repeat each other from being blown up
# The ranges that filters and misfits are made for. Long ranges are the commoner.
_FILTER_NODES = [round((NODES - 1) * share) for share in (0.35, 0.5, 0.62, 0.74, 0.86, 1)]
_MISFIT_NODES = [round((NODES - 1) * share) for share in np.linspace(0, 1, 10) ** 0.75]


class Encoder(nn.Module):
    """Features of `coefficients (cases, components)`, fixed by the noise and not trained.

    They are the leading coefficients; for several ranges, the filters that best tell runs from
    noise of that range; and how ill each range fits, which says which filters to believe.
    """

    filters: Tensor
    whiteners: Tensor
    centre: Tensor
    decorrelator: Tensor

    def __init__(self, components: int) -> None:
        super().__init__()
        self.leading = min(components, _LEADING)
        filters = self.leading + len(_FILTER_NODES) * min(components, _FILTERS)
        self.size = filters + len(_MISFIT_NODES)
        self.register_buffer("filters", torch.zeros(components, filters))
        self.register_buffer(
            "whiteners", torch.zeros(self.leading, len(_MISFIT_NODES), self.leading)
        )
        self.register_buffer("centre", torch.zeros(self.size))
        self.register_buffer("decorrelator", torch.eye(self.size))

    def adapt(self, clean: np.ndarray, noisy: np.ndarray, error: np.ndarray, noise: Noise) -> None:
        """Fit to coefficients without and with noise, and to the emulator's `error` covariance."""
        signal = clean.T @ clean / len(clean)
        error = error + 1e-11 * noisy.var(axis=0).max() * np.eye(len(signal))
        filters = [np.eye(len(signal))[:, : self.leading]]
        for node in _FILTER_NODES:
            directions = scipy.linalg.eigh(signal, noise.covariance(node) + error)[1]
            filters.append(directions[:, ::-1][:, :_FILTERS])
        stacked = np.hstack(filters)
        self.filters.copy_(torch.tensor(stacked / (3 * np.median(abs(noisy @ stacked), axis=0))))
        for index, node in enumerate(_MISFIT_NODES):
            total = (signal + error + noise.covariance(node))[: self.leading, : self.leading]
            self.whiteners[:, index] = torch.tensor(np.linalg.inv(np.linalg.cholesky(total)).T)
        features = self(torch.tensor(noisy))
        spread = features.std(dim=0).clamp_min(1e-6)
        variances, axes = torch.linalg.eigh(torch.cov((features / spread).T))
        self.centre = features.mean(dim=0)
        self.decorrelator = (axes / (variances + _FLOOR).sqrt() / spread[:, None]).contiguous()

    def forward(self, coefficients: Tensor) -> Tensor:
        coefficients = coefficients.float()
        filtered = coefficients @ self.filters
        whitened = torch.tensordot(coefficients[:, : self.leading], self.whiteners, dims=1)
        squashed = filtered.clamp(-1, 1) + filtered.sign() * filtered.abs().clamp_min(1).log()
        misfits = (whitened.square().mean(dim=-1) + 1e-6).log()
        return (torch.cat([squashed, misfits], dim=1) - self.centre) @ self.decorrelator


class _Gated(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.value, self.gate, self.out = (nn.Linear(width, width) for _ in range(3))

    def forward(self, state: Tensor) -> Tensor:
        normed = self.norm(state)
        return state + self.out(self.value(normed) * nn.functional.silu(self.gate(normed)))


class GatedNetwork(nn.Module):
    """Quantiles `(cases, parameters, 3)` that never cross."""

    def __init__(self, components: int, parameters: int, config: InverseConfig) -> None:
        super().__init__()
        self.encoder = Encoder(components)
        self.first = nn.Linear(self.encoder.size, config.width)
        self.body = nn.Sequential(*(_Gated(config.width) for _ in range(config.layers)))
        self.head = nn.Linear(config.width, 3 * parameters)
        self.head.weight.data *= 0.1

    def forward(self, coefficients: Tensor) -> Tensor:
        raw = self.head(self.body(self.first(self.encoder(coefficients))))
        below, median, above = raw.unflatten(1, (3, -1)).unbind(dim=1)
        below, above = nn.functional.softplus(below), nn.functional.softplus(above)
        return 0.5 + torch.stack([median - below, median, median + above], dim=-1) / 4


def pinball(quantiles: Tensor, truth: Tensor) -> Tensor:
    """The loss that the true quantiles minimise, for `truth (cases, parameters)`."""
    error = truth[..., None] - quantiles
    return 3 * (error * (quantiles.new_tensor(QUANTILES) - (error < 0).to(error.dtype))).mean()


def block_size(values: int) -> int:
    """How many cases of so many `values` to take at a time, to stay in the processor's cache."""
    return max(2**16 // values, 16)


@torch.no_grad()
def evaluate(
    network: nn.Module, inputs: np.ndarray, part: Callable[[Tensor], Tensor] | None = None
) -> np.ndarray:
    """What the network, or a `part` of it, makes of `inputs (cases, values)`."""
    blocks = torch.tensor(inputs).split(block_size(inputs.shape[1]))
    device = next(network.parameters()).device
    return torch.cat([(part or network)(block.to(device)) for block in blocks]).cpu().numpy()


def quantiles_of(network: nn.Module, inputs: np.ndarray) -> np.ndarray:
    """`(cases, parameters, 3)`, in order and in the unit cube even for inputs that overflow."""
    quantiles = evaluate(network, inputs).astype(float)
    quantiles[~np.isfinite(quantiles).all(axis=-1)] = QUANTILES
    return np.sort(quantiles, axis=-1).clip(0, 1)
