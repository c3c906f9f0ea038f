"""A posterior in sentences and tables, for the reports of a calibration and of a run."""

from collections.abc import Mapping
from pathlib import PurePath

import numpy as np

from torchcal.calibration.posterior import CalibratedFlood, Posterior
from torchcal.core.errors import listing
from torchcal.core.parameters import Parameter
from torchcal.reporting.answer import rounded
from torchcal.reporting.page import Page, Spread
from torchcal.reporting.verdicts import RULE, degrees, split_findings

# A bar for every three pixels.
_BARS = 64
_CHECK_COLUMNS = {
    "source": "observation",
    "readings": "readings",
    "blocks": "blocks",
    "coverage90": "share within the 90% band",
    "rmse": "typical miss (RMSE)",
    "prior_rmse": "before calibration",
}
_ADDS = (
    "How much narrower each interval is than it would be without the observation, to first order. "
    "Two that say the same each add little beside the other."
)
_SAMPLER = (
    "The ranges come from random draws of values that fit. ESS is how many independent draws they "
    "are worth, and R-hat is near 1 when separate chains of draws agree. If either is poor, a "
    "warning stands at the top of this page."
)


def add_warnings(page: Page, posterior: Posterior) -> None:
    """With files by their names alone: a client has no use for the folders."""
    sources = {source for flood in posterior.floods for source in flood.sources}
    for warning in posterior.warnings:
        for source in sorted(sources, key=len, reverse=True):
            warning = warning.replace(source, PurePath(source).name)
        page.warning(warning)


def add_parameters(page: Page, posterior: Posterior, truth: Mapping[str, float] | None) -> None:
    """Each parameter's estimate and range."""
    page.heading("The calibrated parameters")
    rows, known = [], degrees(posterior)
    for parameter in posterior.space:
        name, row = parameter.name, posterior.summary["parameters"][parameter.name]
        if chances := row.get("probabilities"):
            best = max(chances, key=chances.get)
            cells: list[object] = [f"{best} ({chances[best]:.0%} likely)", "", ""]
        else:
            draws = posterior.draws[name].values.ravel()
            numbers = (float(np.median(draws)), row["lower"], row["upper"])
            best, low, high = (
                (f"{n:.0f}" for n in numbers) if parameter.integer else rounded(*numbers)
            )
            cells = [best, f"{low} to {high}", _spread(parameter, draws)]
        rows.append([name, *([truth.get(name, "")] if truth else []), *cells, known.get(name, "")])
    header = ["best estimate", "95% range", "values that fit, among those allowed", "determined"]
    page.table(["parameter", *["truth"] * bool(truth), *header], rows)


def _spread(parameter: Parameter, draws: np.ndarray) -> Spread:
    ends = parameter.low, parameter.high
    edges = (np.geomspace if parameter.log else np.linspace)(*ends, _BARS + 1)
    counts = np.histogram(draws, edges)[0]
    return Spread((counts / max(counts.max(), 1)).tolist(), (f"{ends[0]:.4g}", f"{ends[1]:.4g}"))


def add_findings(page: Page, posterior: Posterior) -> None:
    """What is determined, what each flood had of its own, and what each observation adds."""
    page.text(*split_findings(posterior)[0])
    if any(each.fixed or each.own for each in posterior.floods):
        _floods(page, posterior)
    if posterior.contributions:
        _contributions(page, posterior)


def add_checks(page: Page, posterior: Posterior) -> None:
    page.text(*split_findings(posterior)[1] or ["Nothing could be held back."])
    if posterior.checks:
        named = (row | {"source": PurePath(row["source"]).name} for row in posterior.checks)
        rows = [[row[key] for key in _CHECK_COLUMNS] for row in named]
        page.table(list(_CHECK_COLUMNS.values()), rows)
        page.text(f"{RULE} Readings that were left out as suspect take no part.")


def add_sampler(page: Page, posterior: Posterior, truth: Mapping[str, float] | None) -> None:
    page.text(_SAMPLER)
    page.table(*posterior.table(truth))
    method = posterior.method.items()
    page.text(", ".join(f"{key.replace('_', ' ')}: {value}" for key, value in method))


def file_names(flood: CalibratedFlood) -> list[str]:
    return [PurePath(each).name for each in flood.sources]


def _contributions(page: Page, posterior: Posterior) -> None:
    page.heading("What each observation adds")
    page.text(_ADDS)
    names = list(posterior.contributions[0]["narrows"])
    rows = [
        [
            PurePath(row["source"]).name,
            *(f"{s:.0%}" for s in (*row["narrows"].values(), row["combination"])),
        ]
        for row in posterior.contributions
    ]
    page.table(["observation", *names, "best combination"], rows)


def _floods(page: Page, posterior: Posterior) -> None:
    rows = [
        [
            f.name,
            listing(file_names(f)),
            listing(f"{k} = {v}" for k, v in f.fixed.items()),
            listing(f.own),
        ]
        for f in posterior.floods
    ]
    page.table(["flood", "observed by", "fixed", "its own"], rows)
