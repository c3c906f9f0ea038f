"""Priors, each cut to its parameter's range.

They are plain data, so that they are saved without code, and their densities take NumPy arrays
and tensors alike.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import scipy  # which loads the slow `stats` on first use
from scipy import special

from torchcal.core.checks import as_floats
from torchcal.core.errors import InputError, choices

_KEYS = {
    "uniform": (),
    "log-uniform": (),
    "normal": ("mean", "sd"),
    "log-normal": ("mean", "sd"),
    "beta": ("alpha", "beta"),
    "table": (),
    "weights": (),
}
# A table is refined until the log density changes and bends this little between knots, wherever it
# is within so much of its peak. Forty halvings pin down a jump to the precision of a float.
_STEP, _BEND, _DEPTH, _HALVINGS = 0.1, 1e-3, 20.0, 40
_MOST_KNOTS = 20_000
# Stands for the logarithm of zero, which JSON cannot hold and interpolation would spread.
_NEVER = -1e30


@dataclass(frozen=True)
class Prior:
    """A prior, cut to its parameter's range.

    `normal` takes `mean` and `sd`; `log-normal` takes those of the natural logarithm; `beta`
    takes `alpha` and `beta` and is stretched over the range. Any other torch distribution is kept
    as a `table` of values and their log densities. `weights` gives one for each value of an
    integer or a category, in order.
    """

    kind: str = "uniform"
    mean: float | None = None
    sd: float | None = None
    alpha: float | None = None
    beta: float | None = None
    table: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)
    weights: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if self.kind not in _KEYS or (self.kind == "table") != (self.table is not None):
            named = [kind for kind in _KEYS if kind != "table"]
            raise InputError(f"Unknown prior '{self.kind}'. {choices(self.kind, named)}")
        for key in ("mean", "sd", "alpha", "beta"):
            value, needed = getattr(self, key), key in _KEYS[self.kind]
            if needed != (value is not None):
                verb = "needs" if needed else "does not take"
                raise InputError(f"A {self.kind} prior {verb} '{key}'.")
            if needed and not (np.isfinite(value) and (key == "mean" or value > 0)):
                raise InputError(f"A {self.kind} prior cannot have {key} = {value}.")
        if self.table is not None:
            object.__setattr__(self, "table", tuple(map(tuple, self.table)))
        if (self.kind == "weights") != (self.weights is not None):
            verb = "needs" if self.weights is None else "does not take"
            raise InputError(f"A {self.kind} prior {verb} 'weights'.")
        if self.weights is not None:
            weights = as_floats(self.weights, "A prior's list of weights")
            if weights.ndim != 1 or not (0 < weights.sum() < np.inf and weights.min() >= 0):
                raise InputError("A prior's weights must be numbers from 0 up, and not all 0.")
            object.__setattr__(self, "weights", tuple(weights.tolist()))

    @classmethod
    def of(cls, given: Any, low: float, high: float, *, whole: bool = False) -> "Prior":
        """From a name, a mapping of keys, weights or a torch distribution, for this range.

        With `whole` values, the range reaches half a step beyond the first and the last.
        """
        if isinstance(given, Prior):
            return given
        if given is None or isinstance(given, str):
            return cls((given or "uniform").strip().casefold())
        if isinstance(given, Mapping) and set(given) <= set(cls.__dataclass_fields__):
            return cls(**given)
        if isinstance(given, list | tuple | np.ndarray):
            return cls("weights", weights=tuple(given))
        if not hasattr(given, "log_prob"):
            raise InputError(
                f"{given!r} is not a prior. Give a name such as 'log-uniform', a torchcal.Prior "
                "or a torch distribution."
            )
        return _from_torch(given, low, high, whole)

    @property
    def logged(self) -> bool:
        return self.kind.startswith("log")

    def log_density(self, values: Any, low: float, high: float, xp: ModuleType = np) -> Any:
        """At `values` within the range. `xp` is `numpy` or `torch`, whichever they belong to."""
        prior: Any = self
        if self.table is not None:
            knots, heights = xp.asarray(self.table, dtype=values.dtype, device=values.device)
            right = xp.searchsorted(knots, values * 1).clip(1, len(knots) - 1)
            share = ((values - knots[right - 1]) / (knots[right] - knots[right - 1])).clip(0, 1)
            return (1 - share) * heights[right - 1] + share * heights[right]
        jacobian = 0 * values
        if self.logged:
            values, low, high = xp.log(values), math.log(low), math.log(high)
            jacobian = -values
        if self.kind.endswith("normal"):
            ends = ((end - prior.mean) / prior.sd for end in (low, high))
            constant = math.log(prior.sd) + _log_normal_mass(*ends)
            return jacobian - 0.5 * ((values - prior.mean) / prior.sd) ** 2 - constant
        if self.kind == "beta":
            unit = ((values - low) / (high - low)).clip(1e-15, 1 - 1e-15)
            bend = (prior.alpha - 1) * xp.log(unit) + (prior.beta - 1) * xp.log1p(-unit)
            return bend - special.betaln(prior.alpha, prior.beta) - math.log(high - low)
        return jacobian - math.log(high - low)

    def quantile(self, shares: np.ndarray, low: float, high: float) -> np.ndarray:
        """The values below which the prior holds these `shares`."""
        prior: Any = self
        first, last = np.log([low, high]) if self.logged else (low, high)
        if self.table is not None:
            knots, heights = np.array(self.table)
            masses = np.r_[0, _masses(knots, heights).cumsum()]
            values = np.interp(shares * masses[-1], masses, knots)
        elif self.kind.endswith("normal"):
            ends = ((end - prior.mean) / prior.sd for end in (first, last))
            values = scipy.stats.truncnorm.ppf(shares, *ends, prior.mean, prior.sd)
        elif self.kind == "beta":
            values = scipy.stats.beta.ppf(shares, prior.alpha, prior.beta, low, high - low)
        else:
            values = first + shares * (last - first)
        return np.clip(np.exp(values) if self.logged else values, low, high)

    def masses(self, edges: np.ndarray) -> np.ndarray:
        """The probability between each two `edges`, of which the outer ones are the range."""
        prior: Any = self
        edges = np.log(edges) if self.logged else edges
        if self.weights is not None:
            masses = np.array(self.weights)
        elif self.table is not None:
            knots, heights = np.array(self.table)
            masses = np.diff(np.interp(edges, knots, np.r_[0, _masses(knots, heights).cumsum()]))
        elif self.kind.endswith("normal"):
            scores = (edges - prior.mean) / prior.sd
            masses = special.softmax(_log_normal_masses(scores[:-1], scores[1:]))
        elif self.kind == "beta":
            law = scipy.stats.beta(prior.alpha, prior.beta, edges[0], edges[-1] - edges[0])
            masses = np.diff(law.cdf(edges))
        else:
            masses = np.diff(edges)
        return masses / masses.sum()


def _log_normal_masses(low: Any, high: Any) -> Any:
    """The logarithm of the integral of `exp(-z^2 / 2)`, also far out in a tail."""
    below, above = special.log_ndtr(np.where(low > 0, [-high, -low], [low, high]))
    return above + np.log(-np.expm1(below - above)) + 0.5 * np.log(2 * np.pi)


@cache
def _log_normal_mass(low: float, high: float) -> float:
    return float(_log_normal_masses(low, high))


def _masses(knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    return np.diff(knots) * (np.exp(heights[1:]) + np.exp(heights[:-1])) / 2


def _from_torch(law: Any, low: float, high: float, whole: bool) -> Prior:
    import torch

    name = type(law).__name__
    if (law.batch_shape + law.event_shape).numel() != 1 or (law.support.is_discrete and not whole):
        raise InputError(f"This {name} cannot be a prior. Give one continuous distribution.")
    for kind, family in (("normal", "Normal"), ("log-normal", "LogNormal")):
        if isinstance(law, getattr(torch.distributions, family)) and (low > 0 or kind == "normal"):
            return Prior(kind, law.loc.item(), law.scale.item())

    @torch.no_grad()
    def log_density(values: np.ndarray) -> np.ndarray:
        with torch.random.fork_rng([]):
            points = torch.tensor(values, device=law.sample().device).reshape(-1, *law.event_shape)
        inside, heights = law.support.check(points).reshape(-1), np.full(len(values), _NEVER)
        if inside.any():
            heights[inside.cpu().numpy()] = law.log_prob(points[inside]).cpu().numpy()
        return np.nan_to_num(heights, nan=_NEVER, posinf=_NEVER, neginf=_NEVER)

    if law.support.is_discrete:
        heights = log_density(np.arange(low + 0.5, high))
        return Prior("weights", weights=tuple(np.exp(heights - max(heights.max(), _NEVER / 2))))
    # The ends of the support are knots too, so that a narrow one is not stepped over.
    ends = [float(getattr(law.support, end, low)) for end in ("lower_bound", "upper_bound")]
    knots = np.unique(np.r_[np.linspace(low, high, 257), np.clip(ends, low, high)])
    for _ in range(_HALVINGS):
        middles = (knots[1:] + knots[:-1]) / 2
        heights, between = log_density(knots), log_density(middles)
        trios = np.stack([heights[:-1], between, heights[1:]])
        bends = abs(between - (heights[:-1] + heights[1:]) / 2)
        coarse = (np.ptp(trios, axis=0) > _STEP) | (bends > _BEND)
        coarse &= trios.max(axis=0) > trios.max() - _DEPTH
        if not coarse.any() or len(knots) > _MOST_KNOTS:
            break
        knots = np.union1d(knots, middles[coarse])
    heights = log_density(knots)
    if heights.max() == _NEVER:
        raise InputError(f"This {name} is zero from {low:g} to {high:g}. Change it, or the range.")
    heights -= heights.max()
    heights -= np.log(_masses(knots, heights).sum())
    return Prior("table", table=(tuple(knots.tolist()), tuple(heights.tolist())))
