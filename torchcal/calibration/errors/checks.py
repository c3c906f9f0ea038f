"""Proof from the user's own data: predicting each mark or block from all the others."""

from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchcal.calibration.errors.residuals import Residuals
from torchcal.calibration.errors.sizes import Sizes

# A map, an image or a series is left out in so many blocks.
_BLOCKS = 16
_BAND = 0.9


@dataclass(frozen=True, eq=False)
class Check:
    """Each reading's `miss` when its block is left out, the `sd` expected, and the prior's miss.

    An image's readings are the wet shares of its patches of shoreline.
    """

    observation: int
    source: str
    kind: str
    blocks: int
    miss: np.ndarray
    sd: np.ndarray
    prior_miss: np.ndarray

    @property
    def scores(self) -> dict[str, Any]:
        return {
            "source": self.source,
            "readings": len(self.miss),
            "blocks": self.blocks,
            "coverage90": float(np.mean(abs(self.miss) <= ndtri(0.5 + _BAND / 2) * self.sd)),
            "rmse": float(np.sqrt(np.mean(self.miss**2))),
            "prior_rmse": float(np.sqrt(np.mean(self.prior_miss**2))),
        }

    def sentence(self) -> str:
        scores, name = self.scores, PurePath(self.source).name
        if self.blocks < 2:
            return f"{name} has too few readings to predict one from the others."
        blocks = f"the {self.blocks} marks" if self.kind == "marks" else f"{self.blocks} blocks"
        of = {"marks": "them", "extent": "the patches' wet shares"}.get(self.kind, "the readings")
        ratio = scores["rmse"] / max(scores["prior_rmse"], 1e-300)
        change = f"{1 - ratio:.0%} less" if ratio < 1 else f"{ratio - 1:.0%} more"
        return (
            f"Predicting each of {blocks} of {name} from the others, the {_BAND:.0%} band held for "
            f"{scores['coverage90']:.0%} of {of}. The RMSE was {scores['rmse']:.2g}, {change} than "
            f"the {scores['prior_rmse']:.2g} before calibration."
        )


def cross_validate(residuals: Residuals, sizes: Sizes, before: Tensor) -> list[Check]:
    """The parameters are refitted for each block, to first order, but the sizes of error are not.

    `before (draws, states)` is the state at draws from the prior.
    """
    covariance, miss = residuals.marginal(sizes)
    precision = torch.linalg.inv(covariance.mean(dim=0)).cpu().numpy()
    pulls = precision @ miss.cpu().numpy()
    # What a patch's mean has of its readings' own errors gives way to those of one reading.
    change = (residuals.unshared(sizes) - residuals.independent(sizes)).mean(0).cpu().numpy()
    parts = sizes.parts.mean(dim=0).cpu().numpy()
    checks, first = [], 0
    for index, each in enumerate(residuals.terms):
        source, kind = each.model.source, each.model.kind
        rows, patches = residuals.rows[index], residuals.patches[index]
        miss = residuals.misses[index]
        count = len(patches) if kind == "marks" else min(len(patches), _BLOCKS)
        shift, variance = -patches.pool @ miss, change[first : first + len(patches)].copy()
        for block in np.array_split(np.arange(len(patches)), count) if count else ():
            spread = np.linalg.inv(precision[np.ix_(first + block, first + block)])
            shift[block] += spread @ pulls[first + block]
            variance[block] += spread.diagonal()
        first += len(patches)
        sd = np.sqrt(variance.clip(0)[patches.of] + rows.variances @ parts[index])
        prior = rows.target - rows.design @ each.drivers(before).mean(dim=0).cpu().numpy()
        if count:
            checks.append(
                Check(each.index, source, kind, count, miss + shift[patches.of], sd, prior)
            )
    return checks
