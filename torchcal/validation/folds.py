"""One fold of a cross-validation: an emulator without some fine runs, scored on them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from scipy import linalg

from torchcal.core import forks, progress, scores, workers
from torchcal.core.isolation import single_torch
from torchcal.core.study import Level, Study
from torchcal.core.supports import TimeAxis
from torchcal.emulation.effort import CHECKED
from torchcal.emulation.emulator import Emulator
from torchcal.validation.recovery import as_observed, recover
from torchcal.validation.splits import without

Result = TypeVar("Result")

# Standardised errors are of this many leading components, and of so many runs of a fold at most,
# since their joint covariance is factorised.
_LEADING, _MOST_STANDARDISED = 3, 400
# Values that are predicted at a time: runs times cells, or times the checked runs that size a band.
_BLOCK = 2**21


def with_truths(folds: Sequence[np.ndarray], truths: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each fold's rows, and those of them that are `truths` and were in no fold before."""
    pairs = []
    for rows in folds:
        pairs.append((rows, rows[np.isin(rows, truths)]))
        truths = np.setdiff1d(truths, rows)
    return pairs


@contextmanager
def each_fit(
    check: Callable[..., Result], fits: Sequence[tuple[Any, ...]], *, copies: bool = False
) -> Iterator[Iterator[Result]]:
    """`check` with each of these arguments: on a cluster, in `copies`, or else in turn.

    Threads would gain little, since fits take turns at torch's generator.
    """

    def in_copy(arguments: tuple[Any, ...]) -> Result:
        with single_torch(), progress.displayed_by(None):  # a copy has lost torch's threads
            return check(*arguments)

    # With a GPU, torch has threads that a copy cannot do without.
    if copies and forks.possible() and not torch.cuda.is_available():
        with forks.forked(in_copy, fits) as results:
            yield results
    else:
        yield (workers.spread if workers.on_cluster() else map)(lambda each: check(*each), fits)


class Scores:
    """A row of scores for each held-out run, `sums` by cell, and the best and the worst run."""

    def __init__(self) -> None:
        self.rows: list[dict[str, float]] = []
        self.sums: dict[str, Any] = defaultdict(float)
        self._extremes: dict[str, tuple[float, np.ndarray]] = {}

    @property
    def extremes(self) -> dict[str, np.ndarray]:
        return {name: maps for name, (_, maps) in self._extremes.items()}

    def add(
        self, emulator: Emulator, rows: np.ndarray, settings: np.ndarray, runs: np.ndarray
    ) -> None:
        support, varying = emulator.support, emulator.varying
        floor = -np.inf if emulator.output.lower is None else emulator.output.lower
        predicted = zip(rows, runs, emulator.mean(settings), *emulator.band(settings), strict=True)
        for row, run, mean, lower, upper in predicted:
            # Cells that are dry in run and prediction alike would flatter the coverage.
            judged = varying[np.maximum(run, mean)[varying] > floor]
            slack = 1e-9 * abs(run)
            inside = ((lower - slack <= run) & (run <= upper + slack))[judged]
            result = {"row": int(row) + 1, "rmse": scores.rmse(mean, run)}
            result["coverage"] = float(inside.mean()) if len(inside) else 1.0
            if isinstance(support, TimeAxis):
                result |= scores.efficiencies(mean, run, support)
            self.rows.append(result)
            self.sums["squares"] += (mean - run) ** 2
            self.sums["errors"] += mean - run
            self._offer(result["rmse"], (run, mean, lower, upper))

    def join(self, other: "Scores") -> None:
        self.rows += other.rows
        for name, total in other.sums.items():
            self.sums[name] += total
        for error, maps in other._extremes.values():
            self._offer(error, maps)

    def _offer(self, error: float, maps: Any) -> None:
        for name, sign in (("best", -1), ("worst", 1)):
            if name not in self._extremes or sign * error > sign * self._extremes[name][0]:
                self._extremes[name] = (error, np.stack(maps))


@dataclass(frozen=True, eq=False)
class Fold:
    """What came of one fit. `cases` pair a truth with its draws."""

    scores: Scores
    standardised: pd.DataFrame
    cases: list[tuple[np.ndarray, np.ndarray]]


def checked_fold(
    study: Study,
    train: Callable[[Study], Emulator],
    keep_twins: bool,
    noise: float,
    seed: int,
    rows: np.ndarray,
    truths: np.ndarray,
    alone: bool,
) -> Fold:
    """Hold out the fine `rows`, and calibrate against those that are `truths`.

    The emulator learns from all levels, or from the finest `alone` and is then only scored.
    """
    rest, inputs = without(study, rows, keep_twins=keep_twins), study.inputs(study.fine)
    if alone:
        emulator, found = train(rest.with_levels([rest.fine])), Scores()
        for some, runs in _blocks(study.fine, rows):
            found.add(emulator, some, inputs[some], runs)
        return Fold(found, pd.DataFrame(), [])
    emulator, found, coefficients, cases = train(rest), Scores(), [], []
    for some, runs in _blocks(study.fine, rows):
        found.add(emulator, some, inputs[some], runs)
        latent = np.log(runs) if emulator.output.transform == "log" else runs
        coefficients += list(emulator.basis.project(latent[:, emulator.varying]))
        for row, run in zip(some, runs, strict=True):
            if row in truths:
                seen = as_observed(emulator, run, noise, seed + int(row))
                cases.append((inputs[row], recover(emulator, [seen], seed=seed)))
    first = rows[:_MOST_STANDARDISED]
    errors = standardised_errors(emulator, inputs[first], np.array(coefficients[: len(first)]))
    return Fold(found, errors, cases)


def _blocks(level: Level, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    size = max(_BLOCK // max(level.support.size, CHECKED), 1)
    for some in np.split(rows, range(size, len(rows), size)):
        yield some, level.take(some).matrix()


def standardised_errors(
    emulator: Emulator, settings: np.ndarray, coefficients: np.ndarray
) -> pd.DataFrame:
    """Errors of the leading coefficients, made independent and standard normal if the GP is right.

    They are divided by the pivoted Cholesky factor of their joint covariance (Bastos and O'Hagan
    2009), which ties each to one held-out run.
    """
    tensor = torch.tensor(settings, device=emulator.device)
    predicted = emulator.coefficient_mean(tensor).cpu().numpy()
    errors = (coefficients - predicted) / emulator.scale
    covariances = emulator.predictor.covariance(tensor)
    tables = []
    for component, covariance in enumerate(
        emulator.optimism * covariances[:_LEADING].cpu().numpy()
    ):
        factor, pivots, rank, _ = linalg.lapack.dpstrf(covariance, lower=1)
        order = pivots[:rank] - 1
        white = linalg.solve_triangular(factor[:rank, :rank], errors[order, component], lower=True)
        columns = {
            "component": component + 1,
            "error": white,
            "predicted": predicted[order, component],
        }
        tables.append(pd.DataFrame(columns | dict(enumerate(settings[order].T))))
    return pd.concat(tables, ignore_index=True)
