"""A study's runs, as the fine level's cells see them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree

from torchcal.core import progress
from torchcal.core.blocks import blocks_of, row_squares
from torchcal.core.errors import InputError, warn
from torchcal.core.resampling import Method, Resampler, Stencil
from torchcal.core.study import Level, Study
from torchcal.core.supports import Grid, Mesh
from torchcal.core.unsound import sketch
from torchcal.core.workers import spread
from torchcal.emulation.basis.stack import Stack
from torchcal.emulation.config import ModelConfig

Result = TypeVar("Result")

# Settings this close in the unit cube are one, as rounded in different tables.
SAME_SETTING = 1e-6


@dataclass(frozen=True, eq=False)
class Block:
    """Some runs of one level in some fine cells, with all that it takes to make them latent.

    It is read where the runs are kept, and worked out in a thread or on a cluster.
    """

    values: np.ndarray
    log: bool
    stencil: Stencil | None = None
    background: np.ndarray | None = None

    def latent(self) -> np.ndarray:
        """A new array `(runs, cells)`. Cells that a coarse level lacks take the fine mean."""
        values = self.stencil(self.values) if self.stencil else self.values.astype(float)
        if self.log:
            np.log(values, out=values)
        if self.background is not None and not (known := np.isfinite(values)).all():
            np.copyto(values, self.background, where=~known)
        return values


@dataclass(frozen=True, eq=False)
class Runs:
    """The outputs of each level, in `stacks` that stay on their own cells.

    `background (cells,)` is the latent fine runs' mean. `chosen` has the ascending rows of each
    level that take part in anything whose cost grows faster than the runs: all, if they are few.
    """

    study: Study
    stacks: list[Stack]
    resamplers: list[Resampler]
    background: np.ndarray
    chosen: list[np.ndarray]
    _grams: dict[Stack, np.ndarray]

    @classmethod
    def of(cls, study: Study, config: ModelConfig, most: int) -> "Runs":
        """Read each run once, and choose at `most` so many of each level."""
        resamplers = [_resampler(study, level, config) for level in study.levels[:-1]]
        with progress.task("Reading runs", sum(map(len, study.levels))) as advance:
            stacks = [
                Stack.of(_read(study, level, advance), len(level), level.support.size)
                for level in study.levels
            ]
        fine, log = stacks[-1], study.output.transform == "log"
        if not len(fine.cells):
            raise InputError(
                f"Every run of level '{study.fine.name}' in {study.source} is the same. Check that "
                "the simulator was given the design's values."
            )
        background = Block(fine.first, log).latent()
        for span, values in blocks_of(fine.values):
            background[fine.cells[span]] = Block(values, log).latent().mean(axis=0)
        return cls(study, stacks, resamplers, background, _chosen(study, stacks, most), {})

    @property
    def fine(self) -> Stack:
        return self.stacks[-1]

    @property
    def floor(self) -> float | None:
        """What dry ground holds, if the output is a map that can have some."""
        output, mapped = self.study.output, isinstance(self.study.fine.support, Grid | Mesh)
        return output.lower if mapped and not output.transform else None

    def up_to(self, level: int) -> "Runs":
        """Without the coarse levels above this one."""
        kept = slice(level + 1)
        return replace(
            self,
            study=self.study.with_levels([*self.study.levels[kept], self.study.fine]),
            stacks=[*self.stacks[kept], self.fine],
            resamplers=self.resamplers[kept],
            chosen=[*self.chosen[kept], self.chosen[-1]],
        )

    def block(self, level: int, cells: np.ndarray, rows: np.ndarray | None = None) -> Block:
        """A level's runs, or those in some `rows`, in some fine `cells`."""
        stack, log = self.stacks[level], self.study.output.transform == "log"
        if stack is self.fine:
            return Block(rows_of(stack.at(cells), rows), log)
        stencil = self.resamplers[level].stencil(cells)
        return Block(rows_of(stack.at(stencil.used), rows), log, stencil, self.background[cells])

    def over_own_cells(self, level: int, function: Callable[[Block], Result]) -> Iterator[Result]:
        """`function` of each block of a level's runs, in the cells of its own that vary."""
        values, log = self.stacks[level].values, self.study.output.transform == "log"
        return spread(function, (Block(block, log) for _, block in blocks_of(values)))

    def gram(self, level: int) -> np.ndarray:
        """The inner products of a level's chosen runs, latent and centred, on its own cells."""
        stack, rows = self.stacks[level], self.chosen[level]
        if stack not in self._grams:
            parts = self.over_own_cells(level, partial(_gram, rows))
            self._grams[stack] = sum(parts, np.zeros((len(rows), len(rows))))
        return self._grams[stack]


def rows_of(values: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
    """Some ascending `rows`. If they are all, nothing is copied."""
    return values if rows is None or len(rows) == len(values) else values[rows]


def _gram(rows: np.ndarray, block: Block) -> np.ndarray:
    values = rows_of(block.latent(), rows)
    values -= values.mean(axis=0)
    return values @ values.T


def _chosen(study: Study, stacks: list[Stack], most: int) -> list[np.ndarray]:
    """The coarse runs at the settings of the chosen fine ones come first."""
    chosen = [_sample(stacks[-1], most, np.zeros(0, int))]
    for level, stack in zip(study.levels[:-1], stacks, strict=False):
        twins = np.zeros(0, int)
        if len(stack) > most:
            coarse, fine = (study.space.to_unit(study.inputs(each)) for each in (level, study.fine))
            own = ~study.absent(level)
            distance, nearest = KDTree(coarse[:, own]).query(fine[chosen[-1]][:, own])
            twins = np.unique(nearest[distance <= SAME_SETTING])
        chosen.insert(-1, _sample(stack, most, twins))
    return chosen


def _sample(stack: Stack, most: int, given: np.ndarray) -> np.ndarray:
    """The `given` rows and others, evenly by their distance from the mean, so the rarest too."""
    if len(stack) <= most:
        return np.arange(len(stack))
    sizes = np.zeros(len(stack))
    for _, block in blocks_of(stack.values):
        sizes += row_squares(block - block.mean(axis=0, dtype=float))
    order = np.argsort(-sizes, stable=True)
    order = order[~np.isin(order, given)]
    return np.union1d(given, order[np.linspace(0, len(order) - 1, most - len(given)).astype(int)])


def _read(study: Study, level: Level, advance: progress.Advance) -> Iterator[np.ndarray]:
    lower, sketches = study.output.lower, []
    for field in level._peaks():
        least = np.fmin.reduce(field.flat)
        if study.output.transform == "log" and least <= 0:
            raise InputError(
                f"{field.source} holds {least:g}, which has no logarithm. Remove "
                f"'transform: log' from {study.source}, or remove the run."
            )
        below = lower is not None and least < lower
        if below and least < lower - 0.05 * (np.nanmax(field.flat) - lower):
            raise InputError(
                f"{field.source} holds {least:g}, far below the output's lower bound of {lower:g}. "
                f"Declare that value as the file's nodata, or correct 'lower' in {study.source}."
            )
        sketches.append(sketch(field.flat, runs=len(level)))
        yield field.flat
        advance(1)
    level.warn_of_unsound(sketches)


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
