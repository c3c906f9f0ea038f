"""Cross-validation of an emulator, beside the same model without its coarse runs."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from torchcal.core import progress
from torchcal.core.design_flaws import study_report
from torchcal.core.errors import held_warnings
from torchcal.core.study import Study
from torchcal.emulation.emulator import Emulator
from torchcal.emulation.preparation import Prepared
from torchcal.emulation.training import train_emulator
from torchcal.formats.results.metrics import VERSION
from torchcal.validation.folds import Scores, checked_fold, each_fit, with_truths
from torchcal.validation.recovery import Recovery, usual_noise
from torchcal.validation.saving import Saving, saving_of
from torchcal.validation.splits import Plan, chosen_truths, is_small

# Up to so many runs a GP takes under half a gigabyte, and folds may be fitted side by side.
_MOST_COPIED = 1000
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
    study: Study,
    config: Mapping[str, Any],
    plan: Plan,
    folds: list[np.ndarray],
    *,
    ready: Prepared,
    seed: int = 0,
    **options: Any,
) -> Validation:
    """Refit everything, basis included, for each of the `folds` of a settled `plan`.

    `ready` is the whole study's reduction, and `options` go to `train_emulator`.
    """
    train: Callable[..., Emulator] = partial(train_emulator, config=config, seed=seed, **options)
    whole = train(ready)
    inputs, held = study.inputs(study.fine), np.concatenate(folds)
    noise = plan.noise or usual_noise(whole)
    check = partial(checked_fold, study, train, plan.keep_twins, noise, seed)
    coupled, single, standardised, cases = Scores(), Scores(), [], []
    # Callbacks and loggers must see every fit, and each copy holds an emulator of its own.
    small = sum(map(len, study.levels)) <= _MOST_COPIED and is_small(study)
    copies = small and not options.get("trainer")
    fits = [(*pair, False) for pair in with_truths(folds, chosen_truths(folds, plan, seed))]
    if len(study.levels) > 1:  # these are quick, so they come last and fill the cores' gaps
        fits += [(rows, rows[:0], True) for rows in folds]
    # What there is to warn of has been said of the whole study.
    with held_warnings(), each_fit(check, fits, copies=copies) as results:
        for index, fold in enumerate(progress.tracked("Cross-validating", results, len(fits))):
            if index < len(folds):
                coupled.join(fold.scores)
                standardised.append(fold.standardised)
                cases += fold.cases
            else:
                single.join(fold.scores)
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


def _overall(runs: pd.DataFrame) -> dict[str, float]:
    overall = runs.drop(columns="row").mean().to_dict()
    overall |= {"rmse_median": runs["rmse"].median(), "rmse_max": runs["rmse"].max()}
    return {key: float(overall[key]) for key in _LABELS if np.isfinite(overall.get(key, np.nan))}
