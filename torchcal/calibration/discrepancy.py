"""Smooth model error, as Gaussian bumps on a lattice with standard normal heights (Higdon 1998)."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from torchcal.calibration.settings import DiscrepancySettings
from torchcal.calibration.surrogate import Surrogate, typical_spread
from torchcal.core.errors import InputError

MOST_KNOTS = 500
# The prior of the discrepancy's sd is log-normal, with this sd of the logarithm.
SPREAD = 1.0


def expected_sd(settings: DiscrepancySettings, emulator: Surrogate) -> float:
    """The median of that prior: as given, or a fifth of the runs' spread."""
    return settings.sd or 0.2 * typical_spread(emulator)


@dataclass(frozen=True, eq=False)
class Bumps:
    """A process of unit variance whose correlation at distance `d` is about `exp(-(d / length)^2)`.

    It also has a share that is as wide as the domain, and a constant one: those are the errors
    that look most like a change of parameters, and the data can say least about their size.
    """

    length: float
    layers: tuple[tuple[np.ndarray, float], ...]

    @classmethod
    def over(cls, points: np.ndarray, length: float) -> "Bumps":
        widths = (length / 2, max(span(points), length) / 4)
        return cls(length, tuple((_knots(points, width), width) for width in widths))

    def __len__(self) -> int:
        return 1 + sum(len(knots) for knots, _ in self.layers)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """`(points, bumps)`."""
        columns = [np.full((len(points), 1), 0.5)]
        for (knots, width), share in zip(self.layers, (0.5, 0.25), strict=True):
            heights = np.exp(-cdist(points / width, knots / width, "sqeuclidean").clip(max=120) / 2)
            columns.append(heights * np.sqrt(share / np.pi ** (points.shape[1] / 2)))
        return np.hstack(columns)


def span(points: np.ndarray) -> float:
    return float(np.ptp(points, axis=0).max()) or 1.0


def _knots(points: np.ndarray, width: float) -> np.ndarray:
    """The lattice points, `width` apart, within two steps of a point."""
    corner = points.min(axis=0)
    nearest = np.unique(np.round((points - corner) / width), axis=0)
    around = np.indices([5] * points.shape[1]).reshape(points.shape[1], -1).T - 2
    around = around[np.square(around).sum(axis=1) <= 4]
    return corner + width * np.unique(np.concatenate(nearest + around[:, None]), axis=0)


def candidates(points: np.ndarray, length: float | None, spacing: float) -> list[Bumps]:
    """The bumps of the given length; or of half the domain, and shorter while they stay few."""
    points = points[:: len(points) // 20_000 + 1]
    if length is not None:
        bumps = Bumps.over(points, length)
        if len(bumps) > MOST_KNOTS:
            raise InputError(
                f"discrepancy.length={length:g} needs {len(bumps)} kernels, but the limit is "
                f"{MOST_KNOTS}. Give a longer one; the observations span {span(points):g}."
            )
        return [bumps]
    found = [Bumps.over(points, span(points) / 2)]
    while found[-1].length >= 4 * spacing:
        shorter = Bumps.over(points, found[-1].length / 2)
        if len(shorter) > MOST_KNOTS:
            break
        found.append(shorter)
    return found
