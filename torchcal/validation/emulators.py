"""Cross-validation of an emulator, beside the same model without its coarse runs."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import linalg, stats

from torchcal.core import progress, scores
from torchcal.core.design_flaws import study_report
from torchcal.core.errors import held_warnings
from torchcal.core.study import Study
from torchcal.core.supports import TimeAxis
from torchcal.emulation.distance import prepare
from torchcal.emulation.emulator import Emulator
from torchcal.emulation.training import train_emulator
from torchcal.formats.results.metrics import VERSION
from torchcal.validation.recovery import Recovery, as_observed, recover, usual_noise
from torchcal.validation.saving import Saving, saving_of
from torchcal.validation.splits import Plan, chosen_truths, held_out, settled, without

# Standardised errors are shown for this many leading components.
_LEADING = 3
_SCHEMES = {
    "planes": "The runs lie on a grid, so whole planes of it were held out: single runs would "
    "flatter the emulator. That doubles the gaps between values, so the errors are on the high "
    "side.",
    "arms": "The runs vary one parameter at a time, so all that vary one were held out together: "
    "single runs would flatter the emulator. The errors show the size of an effect that was never "
    "run; no held-out run can show how parameters act together.",
}
_LABELS = {
    "rmse": "RMSE, mean over held-out runs",
    "rmse_median": "RMSE, median",
    "rmse_max": "RMSE, worst run",
    "coverage": "values inside the 95% band",
    "nash_sutcliffe": "Nash-Sutcliffe efficiency",
    "nash_sutcliffe_monthly": "Nash-Sutcliffe efficiency, monthly",
}


@dataclass(frozen=True, eq=False)
class Validation:
    """What came of holding runs out.

    `emulator` saw every run. `runs` has a row of scores per held-out run, at `settings (runs,
    parameters)`; `single` has the same without the coarse levels. `standardised` has the
    uncorrelated errors of the leading components. `cells` has `rmse` and `bias` per cell, and
    `extremes` the truth, mean and band of the best and the worst run. `design` says what the
    design cannot show, if anything. `saving` is there if the coarse runs help.
    """

    emulator: Emulator
    plan: Plan
    settings: np.ndarray
    runs: pd.DataFrame
    single: pd.DataFrame | None
    standardised: pd.DataFrame
    cells: dict[str, np.ndarray]
    extremes: dict[str, np.ndarray]
    recovery: Recovery | None
    noise: float
    design: str = ""
    saving: Saving | None = None

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The contents of `metrics.json`."""
        fixed = self.emulator.leave_one_out()
        likelihoods = fixed["log_likelihood"].sel(kernel=fixed.attrs["kernel"])
        components = pd.DataFrame({"log_likelihood": likelihoods, "coverage": fixed["coverage"]})
        metrics: dict[str, Any] = {
            "version": VERSION,
            "model": self.emulator.config.name,
            "levels": list(self.emulator.levels),
            "scheme": self.plan.scheme,
            "held_out": self.runs["row"].nunique(),
            **_overall(self.runs),
            "findings": self._findings(),
            "runs": [
                {key: value for key, value in row.items() if np.isfinite(value)}
                for row in self.runs.to_dict("records")
            ],
            "components": components.to_dict("records"),
        }
        if self.single is not None:
            metrics["single_resolution"] = _overall(self.single) | {"difference": self.difference}
        if self.saving:
            metrics["saving"] = asdict(self.saving)
        if self.recovery:
            metrics |= {"recovery": self.recovery.metrics, "recovery_noise": self.noise}
        return metrics

    @property
    def difference(self) -> dict[str, float]:
        """Each run's RMSE with the coarse runs minus that without them, summarised."""
        assert self.single is not None
        gaps = self.runs["rmse"] - self.single["rmse"]
        quartiles = zip(("q1", "median", "q3"), gaps.quantile([0.25, 0.5, 0.75]), strict=True)
        return dict(quartiles) | {"mean": float(gaps.mean())}

    def table(self) -> tuple[list[str], list[list[Any]]]:
        columns = [_overall(runs) for runs in (self.runs, self.single) if runs is not None]
        rows = [[_LABELS[key], *(each.get(key, "") for each in columns)] for key in columns[0]]
        names = ["all levels", "finest only"] if len(columns) > 1 else [self.emulator.levels[-1]]
        count = self.runs["row"].nunique()
        return [f"{self.emulator.output.name}, {count} runs held out", *names], rows

    def _findings(self) -> list[str]:
        sentences = [each for each in (self.design, _SCHEMES.get(self.plan.scheme)) if each]
        sentences += [self.recovery.finding()] if self.recovery else []
        if self.single is not None:
            both, alone = (runs["rmse"].to_numpy() for runs in (self.runs, self.single))
            sentences.append(coarse_finding(both, alone))
        if self.saving:
            sentences[-1] += f" {self.saving.finding()}"
        return sentences


def coarse_finding(both: np.ndarray, alone: np.ndarray) -> str:
    """Whether the coarse runs help, by Wilcoxon's signed-rank test of the runs' RMSE."""
    change, wins = both.mean() / max(alone.mean(), 1e-300) - 1, int((both < alone).sum())
    facts = (
        f"with them the RMSE is {abs(change):.0%} {'lower' if change < 0 else 'higher'}, and "
        f"{wins} of {len(both)} held-out runs are predicted better."
    )
    if not (_beats(both, alone) or _beats(alone, both)):
        return f"The coarse runs make no clear difference: {facts}"
    return f"The coarse runs {'help' if change < 0 else 'do harm'}: {facts}"


def _beats(errors: np.ndarray, others: np.ndarray) -> bool:
    lower = errors.mean() < 0.98 * others.mean()
    return bool(lower and stats.wilcoxon(errors, others, alternative="less").pvalue <= 0.05)


def validate_emulator(
    study: Study, config: Mapping[str, Any], plan: Plan, *, seed: int = 0, **options: Any
) -> Validation:
    """Refit everything, basis included, for each fold. `options` go to `train_emulator`."""
    study = prepare(study, config)
    plan = settled(study, plan)
    folds = held_out(study, plan, seed)

    def train(runs: Study) -> Emulator:
        return train_emulator(runs, config, seed=seed, **options)

    whole = train(study)
    study = study.with_levels([level.cached() for level in study.levels])
    inputs, held = study.inputs(study.fine), np.concatenate(folds)
    truths = set(chosen_truths(folds, plan, seed))
    noise = plan.noise or usual_noise(whole)
    coupled, single, standardised, cases = _Scores(), _Scores(), [], []
    # What there is to warn of has been said of the whole study.
    with progress.task("Cross-validating", len(folds)) as advance, held_warnings():
        for rows in folds:
            rest = without(study, rows, keep_twins=plan.keep_twins)
            emulator = train(rest)
            runs = study.fine.take(rows).matrix()
            coupled.add(emulator, rows, inputs[rows], runs)
            standardised.append(standardised_errors(emulator, inputs[rows], runs))
            if len(study.levels) > 1:
                single.add(train(rest.with_levels([rest.fine])), rows, inputs[rows], runs)
            for row, run in zip(rows, runs, strict=True):
                if row in truths:
                    truths.remove(row)
                    seen = as_observed(emulator, run, noise, seed + int(row))
                    cases.append((inputs[row], recover(emulator, [seen], seed=seed)))
            advance(1)
    both, alone = (np.array([row["rmse"] for row in each.rows]) for each in (coupled, single))
    saving = None
    if single.rows and _beats(both, alone):
        with held_warnings():
            saving = saving_of(study, alone.mean() / max(both.mean(), 1e-300), train, seed)
    return Validation(
        emulator=whole,
        plan=plan,
        settings=inputs[held],
        runs=pd.DataFrame(coupled.rows),
        single=pd.DataFrame(single.rows) if single.rows else None,
        standardised=pd.concat(standardised, ignore_index=True),
        cells={
            "rmse": np.sqrt(coupled.sums["squares"] / len(held)),
            "bias": coupled.sums["errors"] / len(held),
        },
        extremes=coupled.extremes,
        recovery=Recovery.of(study.space, cases) if cases else None,
        noise=noise,
        design=study_report(study),
        saving=saving,
    )


class _Scores:
    """Scores of held-out runs, gathered one run at a time."""

    def __init__(self) -> None:
        self.rows: list[dict[str, float]] = []
        self.sums: dict[str, Any] = defaultdict(float)
        self.extremes: dict[str, np.ndarray] = {}

    def add(
        self, emulator: Emulator, rows: np.ndarray, settings: np.ndarray, runs: np.ndarray
    ) -> None:
        support, varying = emulator.support, emulator.varying
        for row, setting, run in zip(rows, settings[:, None], runs, strict=True):
            (mean,), ((lower,), (upper,)) = emulator.mean(setting), emulator.band(setting)
            # Cells that are dry in run and prediction alike would flatter the coverage.
            floor = -np.inf if emulator.output.lower is None else emulator.output.lower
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
            for name, pick in (("best", min), ("worst", max)):
                if pick(self.rows, key=lambda each: each["rmse"]) is result:
                    self.extremes[name] = np.stack([run, mean, lower, upper])


def _overall(runs: pd.DataFrame) -> dict[str, float]:
    overall = runs.drop(columns="row").mean().to_dict()
    overall |= {"rmse_median": runs["rmse"].median(), "rmse_max": runs["rmse"].max()}
    return {key: float(overall[key]) for key in _LABELS if np.isfinite(overall.get(key, np.nan))}


def standardised_errors(emulator: Emulator, settings: np.ndarray, runs: np.ndarray) -> pd.DataFrame:
    """Errors of the leading coefficients, made independent and standard normal if the GP is right.

    They are divided by the pivoted Cholesky factor of their joint covariance (Bastos and O'Hagan
    2009), which ties each to one held-out run.
    """
    tensor = torch.tensor(settings, device=emulator.device)
    latent = np.log(runs) if emulator.output.transform == "log" else runs
    predicted = emulator.coefficient_mean(tensor).cpu().numpy()
    errors = (emulator.basis.project(latent[:, emulator.varying]) - predicted) / emulator.scale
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
