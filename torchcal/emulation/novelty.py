"""Telling when something is unlike all that a model was trained on."""

import numpy as np
import torch
from torch import Tensor

# Rows compared at a time, so that their distances to a few thousand runs stay below 100 MB.
_BLOCK = 4096


def limit(known: np.ndarray, margin: float = 1.0, *, share: float = 1.0) -> float:
    """The most of a measure that is familiar: `margin` times the largest of its `known` values.

    Where those are random draws, a `share` just below one keeps a freak from setting the limit.
    """
    return margin * float(np.quantile(known, share))


def novelty(
    runs: np.ndarray, observed: np.ndarray, noise: float = 0.0, *, share: float = 1.0
) -> np.ndarray:
    """The distance to the nearest of `runs (runs, values)`, as a multiple of their widest gap.

    `observed (..., values)` gives a result `(...)`. Distances are root mean squares, and a gap is
    a run's distance to its nearest neighbour. The sd of the `noise` in a value widens the gaps,
    and `share` is that of `limit`.
    """
    centre, size = runs.mean(axis=0), runs.shape[1]
    known, new = (
        torch.from_numpy((each - centre).reshape(-1, size) / size**0.5).double()
        for each in (runs, observed)
    )
    widest = np.hypot(limit(_nearest(known, known, rank=2), share=share), noise)
    return _nearest(new, known, rank=1).reshape(observed.shape[:-1]) / max(widest, 1e-150)


def _nearest(points: Tensor, known: Tensor, rank: int) -> np.ndarray:
    """Each point's distance to the `rank`-th nearest of the `known`."""
    blocks = (torch.cdist(block, known) for block in points.split(_BLOCK))
    return torch.cat([each.topk(rank, largest=False).values[:, -1] for each in blocks]).numpy()
