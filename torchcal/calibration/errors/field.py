"""What a calibration has learned of reality minus the simulator, cell by cell."""

import math
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg

from torchcal.calibration.errors.patches import distances
from torchcal.calibration.errors.sizes import Sizes, correlation
from torchcal.core.study import Output
from torchcal.core.supports import Grid, Support
from torchcal.core.units import is_elevation, known_unit, words

# A mixture of kernels is read from a table of so many distances.
_TABLE = 2048
# Words that leave a quantity what it is, and those that stand for no name.
_FILLERS = {"water", "flood", "max", "maximum", "peak", "output", "none"}


@dataclass(frozen=True, eq=False)
class Kernel:
    """The smooth error's covariance, averaged over draws of its sd and its length."""

    kind: str
    sds: np.ndarray
    lengths: np.ndarray
    _tables: dict[float, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, sizes: Sizes, kind: str) -> "Kernel":
        return cls(kind, sizes.smooth.cpu().numpy(), sizes.length.cpu().numpy())

    @property
    def variance(self) -> float:
        return float(np.mean(self.sds**2))

    def unshared(self, spreads: np.ndarray) -> np.ndarray:
        """The variance that the points of a patch do not share."""
        return (self.variance - self(np.sqrt(2 * spreads))).clip(0)

    def seen(
        self, centres: np.ndarray, spreads: np.ndarray, variances: np.ndarray, kinship: Any = 1.0
    ) -> np.ndarray:
        """The covariance of patches that are seen with errors of these `variances`.

        `kinship` is the correlation of the floods that they were seen in.
        """
        # The table's rounding must not make it indefinite.
        own = variances + 1e-5 * self.variance
        return kinship * self(distances(centres, centres, spreads, spreads)) + np.diag(own)

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        """In the precision of `distance`."""
        # The table is even in the square root of distance, and so finest where kernels are steep.
        reach = 2 ** math.ceil(math.log2(np.max(distance, initial=1e-30)))
        if reach not in self._tables:
            table = reach * np.linspace(0, 1, _TABLE)[:, None] ** 2
            values = correlation(table, self.lengths, self.kind) @ self.sds**2 / len(self.sds)
            self._tables[reach] = np.array([values, np.diff(values, append=0)])
        values, rises = self._tables[reach].astype(distance.dtype)
        position = np.sqrt(distance)
        position *= (_TABLE - 1) / reach**0.5
        whole = np.floor(position)
        below = whole.astype(np.intp)
        position -= whole
        position *= rises.take(below, mode="clip")
        position += values.take(below, mode="clip")
        return position


@dataclass(frozen=True, eq=False)
class ModelError:
    """Plain arrays, saved with the posterior. Values are those of the latent output.

    The error is `shape (cells,)` times a Gaussian process with the `Kernel` of `kind`, `sds` and
    `lengths`, plus a rough part of variance `rough * shape^2 + steep * steepness`. It was learned
    beside the fit `reference (cells,)`, of the `quantity` on the support with these `landmarks`.
    Cells up to `damp` above the lower bound count as dry.

    The process was seen in patches with `centres` and `spreads`, as `means` with the `variances`.
    At one posterior draw the means are `means - modes @ loadings[draw]`. Where several floods
    were seen, each patch is `of` one, their errors have the correlation `kinship`, and this is the
    error of the one numbered `flood`.

    Single `cells` were seen as in `Sightings`, with the variance `noise`. A value takes the share
    `trust` of its cell's error upon itself.

    Error that was learned from an image moves the shore in full, but only its `depth_share` is
    taken to change the depth behind the shore.
    """

    kind: str
    quantity: str
    landmarks: np.ndarray
    reference: np.ndarray
    damp: float
    shape: np.ndarray
    sds: np.ndarray
    lengths: np.ndarray
    rough: float
    steep: float
    centres: np.ndarray
    spreads: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    modes: np.ndarray
    loadings: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    side: np.ndarray
    rate: np.ndarray
    noise: np.ndarray
    trust: np.ndarray
    depth_share: float = 1.0
    flood: int = 0
    of: np.ndarray = field(default_factory=lambda: np.zeros(1, int))
    kinship: np.ndarray = field(default_factory=lambda: np.eye(1))

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.kind, self.sds, self.lengths)

    def same_cells(self, other: "ModelError") -> bool:
        """Whether both are of one quantity on one support."""
        ours, theirs = self.landmarks, other.landmarks
        alike = ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9)
        return alike and same_quantity(self.quantity, other.quantity)

    def is_on(self, support: Support) -> bool:
        """Whether it was learned on these cells."""
        ours, theirs = self.landmarks, landmarks(support)
        return ours.shape == theirs.shape and np.allclose(ours, theirs, 0, 1e-3 * support.spacing)

    def _covariance(self, points: np.ndarray, kind: DTypeLike = float) -> np.ndarray:
        origin = points[:1]  # map coordinates have too many digits for single precision
        ours, theirs = ((each - origin).astype(kind) for each in (points, self.centres))
        covariance = self.kernel(distances(ours, theirs, 0.0, self.spreads.astype(kind)))
        covariance *= self.kinship[self.flood, self.of].astype(kind)
        return covariance

    @cached_property
    def _whitening(self) -> np.ndarray:
        kinship = self.kinship[np.ix_(self.of, self.of)]
        seen = self.kernel.seen(self.centres, self.spreads, self.variances, kinship)
        return linalg.solve_triangular(np.linalg.cholesky(seen), np.eye(len(seen)), lower=True)

    @cached_property
    def _white(self) -> np.ndarray:
        return self._whitening @ np.column_stack([self.means, self.modes])

    def mean(self, points: np.ndarray) -> np.ndarray:
        """That of the process at `(points, axes)`."""
        return self._covariance(points) @ (self._whitening.T @ self._white[:, 0])

    def kriged(self, points: np.ndarray, kind: DTypeLike = float) -> tuple[np.ndarray, ...]:
        """The process's mean, modes `(points, modes)` and variance, in this `kind` of float.

        At one posterior draw it has the mean `mean - modes @ loadings[draw]`.
        """
        white = self._covariance(points, kind) @ self._whitening.T.astype(kind)
        both = white @ self._white.astype(kind)
        left = self.kernel.variance - np.vecdot(white, white)
        return both[:, 0], both[:, 1:], left.clip(0)


def quantity(output: Output) -> str:
    """What an error is an error of."""
    return f"{output.name} ({output.units}, {output.transform})".casefold()


def same_quantity(one: str, other: str) -> bool:
    """Whether two results of `quantity` are one, however it is spelled or left unnamed."""
    (*ours, transform), (*theirs, other_transform) = _parts(one), _parts(other)
    pairs = zip(ours, theirs, strict=True)
    return transform == other_transform and all(a == b or not a or not b for a, b in pairs)


def _parts(text: str) -> tuple[str, str, str]:
    """The name, units and transform in what `quantity` returns, in one spelling."""
    match = re.fullmatch(r"(.*) \((.*), (\w+)\)", text, re.DOTALL)
    name, units, transform = match.groups() if match else (text, "none", "none")
    kept = [word for word in words(name) if word not in _FILLERS and not known_unit(word)]
    name = "elevation" if is_elevation(name) else "".join(kept).removeprefix("water")
    return name, known_unit(units) or "".join(words(units)).replace("none", ""), transform


def landmarks(support: Support) -> np.ndarray:
    """A few numbers by which to know a support again."""
    ends = support.points_at(np.array([0, support.size - 1]))
    middle = (ends if isinstance(support, Grid) else support.points).mean(axis=0)
    return np.r_[support.size, *ends, middle]
