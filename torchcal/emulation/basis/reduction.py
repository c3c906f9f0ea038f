"""From runs to coefficients: resampling, the output transform and principal components."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchcal.core import progress
from torchcal.core.errors import InputError, warn
from torchcal.core.resampling import Method, Resampler
from torchcal.core.study import Level, Study
from torchcal.emulation.basis.components import Basis, Decomposition
from torchcal.emulation.config import ModelConfig
from torchcal.emulation.disagreement import difference_weights, smoothed

MOST_AUTO_COMPONENTS = 32
# Values resampled at a time.
_BLOCK = 2**21
# The basis is cross-validated by leaving out one run at a time, or this many groups of runs.
_FOLDS = 50


@dataclass(frozen=True, eq=False)
class Reduction:
    """A study's runs in a basis over the cells that vary.

    `background (cells,)` holds the other cells' values. `coefficients` has a matrix `(runs,
    components)` for each level. `truncation (fine runs, varying cells)` is what a basis made
    without a run leaves out of that run. `disagreement (cells,)` is the typical difference
    between the two finest levels.
    """

    background: np.ndarray
    varying: np.ndarray
    basis: Basis
    coefficients: list[np.ndarray]
    truncation: np.ndarray
    disagreement: np.ndarray | None


def reduce_study(study: Study, config: ModelConfig) -> Reduction:
    """Read each run once. Coarse runs stay on their own grid, and are resampled block by block."""
    resamplers = [_resampler(study, level, config) for level in study.levels[:-1]]
    with progress.task("Reading runs", sum(map(len, study.levels))) as advance:
        *coarse, fine = (_read(study, level, advance) for level in study.levels)
    logged = study.output.transform == "log"
    if logged:
        np.log(fine, out=fine)
    background = fine.mean(axis=0)
    varies = np.ptp(fine, axis=0) > 0
    background[~varies] = fine[0, ~varies]
    if not varies.any():
        raise InputError(
            f"Every run of level '{study.fine.name}' in {study.source} is the same. Check that "
            "the simulator was given the design's values."
        )

    def blocks(cells: np.ndarray) -> Iterator[np.ndarray]:
        """`(runs of all levels, some cells)`; cells a coarse run lacks take the fine mean."""
        size = max(_BLOCK // sum(map(len, study.levels)), 1)
        for some in np.split(cells, range(size, len(cells), size)):
            parts = [
                resample(runs, some) for resample, runs in zip(resamplers, coarse, strict=True)
            ]
            parts = [np.log(part) if logged else part for part in parts]
            parts = [np.where(np.isfinite(part), part, background[some]) for part in parts]
            yield np.concatenate([*parts, fine[:, some]])

    if config.basis == "joint" and coarse:
        known = np.flatnonzero(np.isfinite(background))
        varying = known[np.concatenate([np.ptp(block, axis=0) > 0 for block in blocks(known)])]
        members = slice(None)
    else:
        varying, members = np.flatnonzero(varies), slice(-len(fine), None)

    centred = (block - block[members].mean(axis=0) for block in blocks(varying))
    products = sum(block @ block[members].T for block in centred)
    assert isinstance(products, np.ndarray)
    found = Decomposition(products[members])
    count = _count(config, found, len(fine))
    leftovers = _leftovers(found.gram, len(fine), count)
    mean, vectors, truncation, squares = [], [], [], []
    apart = difference_weights(study) if coarse else None
    for block in blocks(varying):
        mean.append(block[members].mean(axis=0))
        runs = block[members] - mean[-1]
        vectors.append(found.weights[:count] @ runs)
        truncation.append((leftovers @ runs).astype(np.float32))
        if apart is not None:
            squares.append(np.square(apart @ block[-apart.shape[1] :]).mean(axis=0))
    supports = [level.support for level in study.levels[:-3:-1]]
    disagreement = smoothed(np.concatenate(squares), varying, *supports) if coarse else None
    variances = found.squares[:count] / (len(found.gram) - 1)
    basis = Basis(np.concatenate(mean), np.hstack(vectors), variances)
    by_level = np.split(products @ found.weights[:count].T, np.cumsum(list(map(len, coarse))))
    return Reduction(background, varying, basis, by_level, np.hstack(truncation), disagreement)


def _read(study: Study, level: Level, advance: progress.Advance) -> np.ndarray:
    matrix = np.empty((len(level), level.support.size))
    lower = study.output.lower
    for row, field in enumerate(level.runs()):
        least = np.nanmin(field.flat)
        if study.output.transform == "log" and least <= 0:
            raise InputError(
                f"{field.source} holds {least:g}, which has no logarithm. Remove "
                f"'transform: log' from {study.source}, or remove the run."
            )
        if lower is not None and least < lower - 0.05 * (np.nanmax(field.flat) - lower):
            raise InputError(
                f"{field.source} holds {least:g}, far below the output's lower bound of {lower:g}. "
                f"Declare that value as the file's nodata, or correct 'lower' in {study.source}."
            )
        matrix[row] = field.flat
        advance(1)
    level.warn_of_unsound(matrix)
    return matrix


def _resampler(study: Study, level: Level, config: ModelConfig) -> Resampler:
    fine = study.fine
    terrains = (level.terrain, fine.terrain)
    depths = study.output.lower == 0 and all(terrain is not None for terrain in terrains)
    automatic: Method = "surface" if depths else "bilinear"
    names = [f"level '{each.name}' ({each.field(0).source})" for each in (level, fine)]
    resampler = Resampler(
        level.support,
        fine.support,
        automatic if config.resample == "auto" else config.resample,
        terrains=terrains,
        names=(names[0], names[1]),
    )
    if resampler.covered.mean() < 0.5:
        warn(f"{names[0]} covers only {resampler.covered.mean():.0%} of {names[1]}.")
    return resampler


def _count(config: ModelConfig, found: Decomposition, fine: int) -> int:
    """For `auto`, stop once the dropped variance is small beside what no basis could catch."""
    gram, squares = found.gram, found.squares
    if config.components != "auto":
        return min(config.components, len(squares))
    leftovers = _leftovers(gram, fine, len(gram))
    unseen = np.median(np.einsum("ij,ij->i", leftovers @ gram, leftovers))
    dropped = (squares.sum() - squares.cumsum()) / len(gram)
    enough = int(np.argmax(dropped <= max(0.25 * unseen, 1e-12 * squares[0] / len(gram)))) + 1
    return min(enough, MOST_AUTO_COMPONENTS)


def _leftovers(gram: np.ndarray, fine: int, count: int) -> np.ndarray:
    """Weights `(fine, runs)` of the runs that give each fine run's cross-validated truncation."""
    runs = len(gram)
    leftovers = np.zeros((fine, runs))
    folds = min(fine, _FOLDS if runs <= 250 else 5)
    for fold in range(folds):
        rows = np.arange(fold, fine, folds)
        held = np.isin(np.arange(runs), runs - fine + rows)
        centred = np.eye(runs) - ~held / (~held).sum()
        others = Decomposition(centred[~held] @ gram @ centred[~held].T)
        vectors = others.weights[:count] @ centred[~held]
        leftovers[rows] = centred[held] - centred[held] @ gram @ vectors.T @ vectors
    return leftovers
