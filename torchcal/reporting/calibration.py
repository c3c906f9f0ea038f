"""The report of a calibration."""

import os
from collections.abc import Mapping
from pathlib import PurePath

import numpy as np
from matplotlib.figure import Figure

from torchcal.calibration.likelihoods.rows import Comparison
from torchcal.calibration.posterior import Fit, Posterior
from torchcal.core.fields import Field
from torchcal.core.resampling import locate
from torchcal.reporting.comparisons import against_extent, against_marks, against_values
from torchcal.reporting.draws import marginals, pairs, traces
from torchcal.reporting.page import Page

_VALUES = "The observation, the posterior mean, and observation minus fit."
_EXTENT = (
    "The image, the fit, and where they agree: blue is wet in both, orange only in the image, "
    "purple only in the fit. Grey has no data."
)


def write_calibration_report(
    posterior: Posterior, path: str | os.PathLike[str], *, truth: Mapping[str, float] | None = None
) -> None:
    """`truth` is marked where it is known, as in the examples."""
    page = Page("Calibration")
    for warning in posterior.warnings:
        page.warning(warning)
    page.heading("What the data determine")
    for sentence in posterior.findings:
        page.text(sentence)
    page.table(*posterior.table(truth))
    page.text(
        ", ".join(f"{key.replace('_', ' ')}: {value}" for key, value in posterior.method.items())
    )
    known = " Red marks the truth." if truth else ""
    page.heading("Posterior")
    page.figure(pairs(posterior, truth), f"The posterior (blue) against the prior (grey).{known}")
    page.figure(marginals(posterior, truth), f"Close up, with the 95% interval dashed.{known}")
    if posterior.fit:
        _fit(page, posterior.fit)
    page.heading("Sampling")
    page.figure(traces(posterior), "Each chain's draws. Chains that agree form one even band.")
    page.write(path)


def _fit(page: Page, fit: Fit) -> None:
    for each in fit.comparisons:
        page.heading(f"Fit to {PurePath(each.source).name}")
        page.figure(_compared(fit.mean, each), _EXTENT if each.kind == "extent" else _VALUES)
        page.text(f"The misfit is {each.misfit:.2f} times what noise and emulator error explain.")


def _compared(mean: Field, each: Comparison) -> Figure:
    if each.kind == "marks":
        values = (each.observed, each.fitted)
        return against_marks(mean, each.points, values, each.observed - each.fitted, "fit")
    cells = locate(mean.support, each.points)
    observed, fitted = np.full((2, mean.support.size), np.nan)
    for painted, shown in ((observed, each.observed), (fitted, each.fitted)):
        painted[cells[cells >= 0]] = shown[cells >= 0]
    if each.kind == "extent":
        return against_extent(mean, observed, fitted, "fit")
    return against_values(mean, observed, observed - fitted, "fit")
