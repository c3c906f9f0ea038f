"""Telling when an observation is unlike anything in training."""

import numpy as np
import torch

# How far past the most extreme training cases an observation must be.
_MARGIN = 1.1
_REST_MARGIN = 1.5
_EXTREME = 0.999
_BLOCK = 4096


def is_unusual(
    scores: np.ndarray, left: np.ndarray, known: np.ndarray, variances: np.ndarray, limit: float
) -> np.ndarray:
    """Which rows of `scores (rows, components)` stand apart from the `known` cases' scores.

    A row does so by being far from every case (another level or size), by scores that are large
    for their `variances` (another shape), or by having `left` more than `limit` outside the basis
    (spikes, or more noise).
    """
    far = _nearest(scores, known, 1) > _MARGIN * np.quantile(_nearest(known, known, 2), _EXTREME)
    own, usual = (np.sqrt(each**2 @ (1 / variances)) for each in (scores, known))
    return far | (own > _MARGIN * np.quantile(usual, _EXTREME)) | (left > _REST_MARGIN * limit)


def _nearest(points: np.ndarray, known: np.ndarray, rank: int) -> np.ndarray:
    """Each point's distance to its `rank`-th nearest known case."""
    others = torch.tensor(known)
    blocks = (torch.cdist(block, others) for block in torch.tensor(points).split(_BLOCK))
    return torch.cat([each.topk(rank, largest=False).values[:, -1] for each in blocks]).numpy()
