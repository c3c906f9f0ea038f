"""From runs to the coefficients of principal components, a block of cells at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchcal.core import blocks, progress
from torchcal.core.blocks import Matrix, blocks_of, by_columns
from torchcal.core.layouts import Layout
from torchcal.core.study import Study
from torchcal.core.workers import spread
from torchcal.emulation.basis.components import Basis, outside_span, spectrum
from torchcal.emulation.basis.groups import size_groups
from torchcal.emulation.basis.lifting import best_trial
from torchcal.emulation.basis.passes import Describer, Members, Patch, Patterns
from torchcal.emulation.basis.runs import Runs
from torchcal.emulation.basis.shore import Shore, Signer
from torchcal.emulation.basis.truncation import MOST_AUTO_COMPONENTS, Truncation
from torchcal.emulation.config import MOST_FACTORISED, ModelConfig
from torchcal.emulation.disagreement import level_below, smoothed
from torchcal.formats.scratch import Spool


@dataclass(frozen=True, eq=False)
class Reduction:
    """The runs of a `study` in a basis over the cells that vary.

    `background (cells,)` holds the other cells' values. `coefficients` has a matrix `(runs,
    components)` for each level. `truncation (checked, varying cells)` is what a basis made without
    a run leaves out of that run, for the `checked` rows of the fine level. `disagreement (cells,)`
    is the typical difference between the two finest levels. `lifted` names the coarse level whose
    patterns are in the basis.
    """

    study: Study
    background: np.ndarray
    varying: np.ndarray
    basis: Basis
    coefficients: list[np.ndarray]
    truncation: Matrix
    disagreement: np.ndarray | None
    shore: Shore | None
    lifted: str | None
    checked: np.ndarray

    def of_runs(self, rows: np.ndarray) -> "Reduction":
        """With only these `rows` of the truncation, in their order."""
        if np.array_equal(rows, np.arange(len(self.checked))):
            return self
        truncation = by_columns(lambda block: block[rows], self.truncation)
        shore = self.shore and self.shore.of_runs(rows)
        return replace(self, truncation=truncation, shore=shore, checked=self.checked[rows])


@dataclass(frozen=True, eq=False)
class _Region:
    """The ascending fine `cells` that may vary, with the group and the lift's tile of each."""

    runs: Runs
    cells: np.ndarray
    groups: np.ndarray
    tiles: np.ndarray

    def patches(self, task: str, first: int = 0, group: int | None = None) -> Iterator[Patch]:
        """With the levels from the `first` on."""
        own = slice(None) if group is None else self.groups == group
        cells, groups, tiles = self.cells[own], self.groups[own], self.tiles[own]
        levels = range(first, len(self.runs.stacks))
        rows = sum(map(len, self.runs.stacks[first:]))
        for span in progress.tracked(task, blocks.spans(len(cells), rows)):
            found = [self.runs.block(level, cells[span]) for level in levels]
            yield Patch(cells[span], groups[span], tiles[span], found)


class _Gathered:
    """`Patterns` in at most so many `cells`, put side by side."""

    def __init__(self, cells: int, components: int, checked: int, *, on_disk: bool) -> None:
        self._cells: list[np.ndarray] = []
        self._means: list[np.ndarray] = []
        self._vectors = Spool(components, cells, float, on_disk=on_disk)
        self._truncation = Spool(checked, cells, np.float32, on_disk=on_disk)

    def add(self, patterns: Patterns | None) -> None:
        if patterns and len(patterns.cells):
            self._cells.append(patterns.cells)
            self._means.append(patterns.mean)
            self._vectors.append(patterns.vectors)
            self._truncation.append(patterns.truncation)

    def __bool__(self) -> bool:
        return bool(self._cells)

    def joined(self) -> tuple[np.ndarray, np.ndarray, Matrix, Matrix]:
        """Arrays are in C order, as a loaded emulator's are, so that both round alike."""
        vectors, truncation = (
            np.ascontiguousarray(each) if isinstance(each, np.ndarray) else each
            for each in (self._vectors.matrix(), self._truncation.matrix())
        )
        return np.concatenate(self._cells), np.concatenate(self._means), vectors, truncation


def reduce_study(study: Study, config: ModelConfig, most: int = MOST_FACTORISED) -> Reduction:
    """At `most` so many runs of each level make the basis, and all are projected on it.

    Levels between a lifted one and the finest lost to it, and are left out.
    """
    region, members = _plan(Runs.of(study, config, most), config)
    runs, study = region.runs, region.runs.study
    weights, leftovers, variances = _components(region, members, config)
    signers = _signers(runs, members) if config.signed else {}
    below = level_below(study) if runs.resamplers else None
    describe = Describer(members, weights, leftovers, runs.chosen, signers, below)

    cells, components, checked = len(region.cells), len(variances), len(runs.chosen[-1])
    large = cells * (components + checked) > blocks.MOST_IN_MEMORY
    plain, shore = (_Gathered(cells, components, checked, on_disk=large) for _ in range(2))
    ends = np.cumsum(list(map(len, study.levels)))
    coefficients, squares = np.zeros((ends[-1], components)), []
    for part in spread(describe, region.patches("Reducing runs")):
        plain.add(part.plain)
        shore.add(part.shore)
        coefficients += part.coefficients
        squares.append(part.squares)
    varying, mean, vectors, truncation = plain.joined()
    supports = [level.support for level in study.levels[:-3:-1]]
    return Reduction(
        study=study,
        background=runs.background,
        varying=varying,
        basis=Basis(mean, vectors, variances),
        coefficients=np.split(coefficients, ends[:-1]),
        truncation=truncation,
        disagreement=smoothed(np.concatenate(squares), varying, *supports) if below else None,
        shore=Shore(*shore.joined()) if shore else None,
        lifted=study.levels[-2].name if members.lift else None,
        checked=runs.chosen[-1],
    )


def _plan(runs: Runs, config: ModelConfig) -> tuple[_Region, Members]:
    """Which runs make the basis, and in which cells."""
    cells, lift, trial = runs.fine.cells, None, None
    joint = config.basis == "joint" and bool(runs.resamplers)
    grouped = config.components == "auto" and not joint
    groups = size_groups(runs) if grouped else np.zeros(len(cells), np.uint8)
    if config.basis in ("auto", "lifted") and not groups.any():
        trial = best_trial(runs, forced=config.basis == "lifted")
    if trial:
        runs, cells, lift = runs.up_to(trial.level), trial.cells, trial.lift()
    rows = [*(each[:0] for each in runs.chosen[:-1]), runs.chosen[-1]]
    if lift:
        rows[-2] = runs.chosen[-2][lift.new[runs.chosen[-2]]]
    elif joint:
        rows, cells = runs.chosen, np.flatnonzero(np.isfinite(runs.background))
    none = np.zeros(len(cells), np.uint8)
    region = _Region(runs, cells, groups if groups.any() else none, trial.tiles if trial else none)
    return region, Members(rows, lift)


def _components(
    region: _Region, members: Members, config: ModelConfig
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `weights` and `leftovers` of a `Describer`, and the variances of the components."""
    study, checked = region.runs.study, region.runs.chosen[-1]
    planes = (
        Layout(study.space, study.inputs(study.fine)[checked]).planes() if config.robust else ()
    )
    weights, leftovers, variances = [], [], []
    for group in range(region.groups.max() + 1):
        gram, missed = _products(region, members, group)
        truncation = Truncation(gram, len(checked))
        count = truncation.enough(missed) if config.components == "auto" else config.components
        weights.append(truncation.found.weights[:count])
        variances.append(truncation.found.squares[:count] / (len(gram) - 1))
        leftovers.append(truncation.leftovers(len(weights[-1]), planes))
    # The input map is learned from the leading components, so the groups take turns among them.
    turns = np.concatenate([np.arange(len(each)) for each in weights]).argsort(stable=True)
    owners = np.repeat(np.arange(len(weights)), list(map(len, weights)))[turns]
    own = owners[:, None] == np.arange(len(weights))[:, None, None]
    return own * np.vstack(weights)[turns], np.array(leftovers), np.concatenate(variances)[turns]


def _products(region: _Region, members: Members, group: int) -> tuple[np.ndarray, np.ndarray]:
    """`Members.products`, summed over a group of cells."""
    runs, count = region.runs, sum(map(len, members.rows))
    gram, missed = np.zeros((count, count)), np.zeros(len(members.rows[-1]))
    if count == len(missed) and not (members.lift or region.groups.any()):
        return runs.gram(-1), missed
    first = min(_levels_in(members))
    for products, squares in spread(
        members.products, region.patches("Comparing runs", first, group)
    ):
        gram += products
        missed += squares
    return gram, missed


def _levels_in(members: Members) -> list[int]:
    """Those that have members, and a lifted one even if all its runs are twins."""
    lifted = len(members.rows) - 2 if members.lift else None
    return [level for level, rows in enumerate(members.rows) if len(rows) or level == lifted]


def _signers(runs: Runs, members: Members) -> dict[int, Signer]:
    """One for each level that has `members`, if there is dry ground."""
    floor, last = runs.floor, len(runs.resamplers)
    if floor is None or not any(float(b.min()) <= floor for _, b in blocks_of(runs.fine.values)):
        return {}
    fine = runs.gram(last)
    size = np.sqrt(np.trace(fine) / len(fine))
    dropped = spectrum(fine)[0][:-MOST_AUTO_COMPONENTS].clip(0).sum() / len(fine)
    usual, error = size / np.sqrt(len(runs.fine.cells)), max(outside_span(fine), np.sqrt(dropped))
    signers = {
        level: Signer(runs.gram(level), floor, usual, error / size) for level in _levels_in(members)
    }
    if lift := members.lift:
        share = max(np.sqrt(np.trace(lift.rest).clip(0) / np.trace(fine)), 1e-6)
        signers[last] = Signer(lift.rest, floor, share * usual, error / size)
    return signers
