"""Corrections that make an emulator's intervals as wide as its errors."""

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from torchcal.emulation.gp.exact import MultiFidelityGP
from torchcal.emulation.gp.features import COMPONENTS

# A neighbourhood reaches about as far as this many fine settings.
_NEIGHBOURS = 5
# This share of the truncation variance keeps the pattern of all runs, at the local size.
_POOLED = 0.25
_MOST_WEIGHTS_PER_RUN = 0.7


def optimism(gp: MultiFidelityGP, runs: int) -> float:
    """What the GP's variance is multiplied by, since its input map was fitted to its own runs.

    It is Akaike's final prediction error, `(runs + weights) / (runs - weights)`, with the map's
    weights shared among the components that it was learned from.
    """
    weights = gp.input_map.fitted_weights() / min(len(gp.train_targets), COMPONENTS)
    weights = min(weights, _MOST_WEIGHTS_PER_RUN * runs)
    return (runs + weights) / (runs - weights)


class LocalTruncation:
    """What the basis leaves out at a setting, judged by what it leaves out of the runs nearby.

    It is large at the shoreline of similar floods, near the edge of the design, and where a
    stochastic simulator is noisy. `features (runs, parameters)` are the fine runs' mapped
    settings, and `truncation (runs, cells)` is what was left out of each.
    """

    def __init__(self, features: Tensor, truncation: np.ndarray) -> None:
        self._features, self._squares = features, np.square(truncation)
        distinct = features.unique(dim=0)
        gaps = torch.cdist(distinct, distinct).sort(dim=1).values
        self._reach = gaps[:, min(_NEIGHBOURS, len(distinct) - 1)].median().clamp_min(1e-12)
        sizes = self._squares.sum(axis=1, dtype=float)
        self._sizes = sizes / max(sizes.sum(), 1e-300)

    def weights(self, features: Tensor) -> np.ndarray:
        """How much each run's truncation counts `(points, runs)` at `(points, parameters)`."""
        distances = torch.cdist(features, self._features) / self._reach
        near = (-4 * distances.square().log1p()).softmax(dim=1).cpu().numpy()
        return (1 - _POOLED) * near + _POOLED * (near @ self._sizes)[:, None]

    def variance(self, features: Tensor) -> np.ndarray:
        """`(points, cells)`."""
        return self.weights(features).astype(np.float32) @ self._squares


def censored_spread(z: np.ndarray) -> np.ndarray:
    """The root mean square of `max(z + e, 0) - max(z, 0)` for standard normal `e`."""
    density = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
    above = ndtr(z) - z * density + z**2 * ndtr(-z)
    below = (1 + z**2) * ndtr(z) + z * density
    return np.sqrt(np.maximum(np.where(z > 0, above, below), 0))
