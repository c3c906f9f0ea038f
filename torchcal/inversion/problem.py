"""A study made ready for an inverse network: its runs split, and a basis for runs and noise."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from torchcal.core.errors import InputError, listing
from torchcal.core.study import Output, Study
from torchcal.core.supports import Scalar, TimeAxis
from torchcal.emulation.basis.components import Basis
from torchcal.inversion.config import InverseConfig
from torchcal.inversion.noise import NODES, Noise

MOST_CELLS = 300_000
MOST_VALUES = 200_000_000
MOST_LSTM_STEPS = 10_000
LEAST_HELD_OUT = 4
COMPONENTS = 128
_RUN_COMPONENTS = 40
_PROBES = 256
# The inner products of so many runs take 128 MB. More of them add nothing to the leading patterns.
_MOST_DECOMPOSED = 4000


class Cases(NamedTuple):
    """Noisy outputs with known answers.

    `unit (cases, parameters)` are the settings on the unit cube, `coefficients (cases, components)`
    the outputs in the basis, and `rest (cases,)` their typical size in a direction outside it.
    """

    unit: np.ndarray
    coefficients: np.ndarray
    rest: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Cases":
        return Cases(*(each[rows] for each in self))


@dataclass(frozen=True, eq=False)
class Problem:
    """The finest level's `runs (runs, cells)` at `unit (runs, parameters)`; some are `held` out.

    `cells` index the support. `noise` is drawn in those cells, and `basis_noise` in the basis.
    """

    study: Study
    cells: np.ndarray
    unit: np.ndarray
    runs: np.ndarray
    held: np.ndarray
    basis: Basis
    noise: Noise
    basis_noise: Noise

    @classmethod
    def of(cls, study: Study, config: InverseConfig, seed: int) -> "Problem":
        _check(study, config)
        support, unit = study.fine.support, study.space.to_unit(study.inputs(study.fine))
        random = np.random.default_rng(seed)
        held = _held_out(study, unit, config, random)
        runs = latent(study.fine.matrix(), study.output, f"A run of {study.source}")
        varies = np.ptp(runs[~held], axis=0) > 0
        if not varies.any():
            raise InputError(
                f"The runs of level '{study.fine.name}' in {study.source} are all the same. Check "
                "that the simulator was given the design's values."
            )
        # Land that never floods is dry in an observation too, whatever the error elsewhere.
        cells = np.flatnonzero(np.isfinite(runs[0]) if isinstance(support, TimeAxis) else varies)
        if len(cells) > MOST_CELLS:
            raise InputError(
                f"The runs of {study.source} vary in {len(cells):,} cells, but an inverse network "
                f"takes {MOST_CELLS:,} at most. Crop the outputs, or use 'torchcal calibrate'."
            )
        runs = runs[:, cells]
        spread = float(np.sqrt(runs[~held].var(axis=0).mean()))
        noise = Noise.at(support.points[cells] / support.spacing, config.noise, spread)
        return cls(study, cells, unit, runs, held, *_basis(runs[~held], noise, random))

    def contaminate(
        self, unit: np.ndarray, coefficients: np.ndarray, random: np.random.Generator
    ) -> Cases:
        """Add one draw of noise to each row of `coefficients (cases, components)`."""
        nugget, sill, nodes = levels = self.basis_noise.levels(len(unit), random)
        rest = np.hypot(nugget, sill * self._escaping()[nodes])
        return Cases(unit, coefficients + self.basis_noise.draw(levels, random), rest)

    def _escaping(self) -> np.ndarray:
        """For each range, the sd of smooth noise of unit sill in a direction outside the basis."""
        caught = np.array([np.square(self.basis_noise.root(node)).sum() for node in range(NODES)])
        return np.sqrt(
            (len(self.cells) - caught).clip(0) / max(len(self.cells) - len(self.basis), 1)
        )

    def rest_limit(self) -> float:
        """The largest root mean square that a run with noise is expected to leave off the basis."""
        runs = self.runs[self.held]
        left = np.square(runs - self.basis.reconstruct(self.basis.project(runs))).mean(axis=1).max()
        smooth = self.noise.sill_sd[1] * self._escaping().max()
        return float(np.sqrt(left + smooth**2 + self.noise.nugget_sd[1] ** 2))


def latent(values: np.ndarray, output: Output, source: str) -> np.ndarray:
    """Values on the scale where noise is added: their logarithm, if the study asks for that."""
    if output.transform != "log":
        return values
    if (values <= 0).any():
        raise InputError(
            f"{source} holds {np.nanmin(values):g}, but the study has 'transform: log'. Remove "
            "values of zero or less, or train without the transform."
        )
    return np.log(values)


def _check(study: Study, config: InverseConfig) -> None:
    if not len(study.space):
        raise InputError(f"{study.source} has no parameters to estimate. Add them.")
    if unordered := [each.name for each in study.space if len(each.choices) > 2]:
        raise InputError(
            f"An inverse network gives intervals, but the choices of {listing(unordered)} in "
            f"{study.source} have no order. Use model=default, then 'torchcal calibrate'."
        )
    support = study.fine.support
    if isinstance(support, Scalar):
        raise InputError(
            f"The output of {study.source} is one number, but an inverse network needs a series "
            "or a map. Use model=default, then 'torchcal calibrate'."
        )
    if config.lstm and not isinstance(support, TimeAxis):
        raise InputError(
            f"model={config.name} reads series only, but the output of {study.source} is a "
            f"{support.describe()}. Use model=inverse."
        )
    copies = len(study.fine) * support.size * config.draws
    if config.lstm and (support.size > MOST_LSTM_STEPS or copies > MOST_VALUES):
        raise InputError(
            f"model={config.name} takes at most {MOST_LSTM_STEPS:,} steps, and {MOST_VALUES:,} "
            f"values in all noisy copies; {study.source} has {support.size:,} and {copies:,}. Use "
            "model=inverse, or lower model.draws."
        )
    if len(study.fine) * support.size > MOST_VALUES:
        raise InputError(
            f"The finest runs of {study.source} hold {len(study.fine) * support.size:,} values, "
            f"but the limit is {MOST_VALUES:,}. Crop the outputs, or use fewer runs."
        )


def _held_out(
    study: Study, unit: np.ndarray, config: InverseConfig, random: np.random.Generator
) -> np.ndarray:
    """Which runs are held out. Repeats of a setting stay together.

    An emulator keeps the outermost third. Without them it would extrapolate to the very runs that
    judge it, and one such run would widen every interval.
    """
    distinct, setting = np.unique(unit.round(6), axis=0, return_inverse=True)
    count = max(round(config.holdout * len(distinct)), LEAST_HELD_OUT)
    needed = len(study.space) + 2
    if len(distinct) - count < needed:
        raise InputError(
            f"{study.fine.source} has too few runs: {len(distinct)} distinct settings, where "
            f"{needed} are needed to train and {count} to hold out. Add runs; 50 is a good start."
        )
    order = random.permutation(len(distinct))
    if not config.lstm:
        ranks = rankdata(distinct, axis=0)
        depth = np.minimum(ranks, len(distinct) + 1 - ranks).min(axis=1)
        order = order[~np.isin(order, np.argsort(depth, kind="stable")[: len(distinct) // 3])]
    return np.isin(setting, order[:count])


def _basis(
    runs: np.ndarray, noise: Noise, random: np.random.Generator
) -> tuple[Basis, Noise, Noise]:
    """The leading components of the runs, then of the noise, which let a network recognise it."""
    own = Basis.of(runs[:: math.ceil(len(runs) / _MOST_DECOMPOSED)]).leading(_RUN_COMPONENTS)
    if noise.size <= COMPONENTS:
        vectors = np.eye(noise.size)
    else:
        nodes = np.arange(_PROBES) % 8 * (NODES // 8)
        probes = noise.draw((np.zeros(_PROBES), np.ones(_PROBES), nodes), random)
        probes -= probes @ own.vectors.T @ own.vectors
        more = Basis.of(probes).leading(COMPONENTS - len(own)).vectors
        vectors = np.linalg.qr(np.vstack([own.vectors, more]).T)[0].T
    projected = noise.projected(vectors)
    coefficients = (runs - own.mean) @ vectors.T
    shares = np.bincount(noise.levels(4096, random)[2], minlength=NODES) / 4096
    total = coefficients.T @ coefficients / len(runs) + sum(
        share * projected.covariance(node) for node, share in enumerate(shares)
    )
    basis = Basis.within(own.mean, vectors, total)
    return basis, noise, projected.projected(basis.vectors @ vectors.T)
