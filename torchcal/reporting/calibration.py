"""The report of a calibration."""

import os
from collections.abc import Mapping
from pathlib import PurePath

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from torchcal.calibration.likelihoods.readings import Comparison
from torchcal.calibration.posterior import Fit, Posterior
from torchcal.core.fields import Field
from torchcal.core.resampling import locate
from torchcal.core.supports import Grid, Mesh
from torchcal.reporting.draws import marginals, pairs, traces
from torchcal.reporting.maps import draw, literal, panels
from torchcal.reporting.page import Page

_AGREEMENT = ListedColormap(["#f4f1ea", "#d95f02", "#7570b3", "#9ecae1"])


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
        if each.kind == "extent":
            page.figure(
                _extent(fit.mean, each),
                "The image, the fit, and where they agree: blue is wet in both, orange only in the "
                "image, purple only in the fit. Grey has no data.",
            )
        else:
            figure = _marks(fit.mean, each) if each.kind == "marks" else _field(fit.mean, each)
            page.figure(figure, "The observation, the posterior mean, and observation minus fit.")
        page.text(f"The misfit is {each.misfit:.2f} times what noise and emulator error explain.")
    if fit.discrepancy is not None:
        page.heading("Discrepancy")
        figure, (ax,) = panels(1, fit.mean.support)
        draw(ax, fit.mean.support, fit.discrepancy, label=fit.discrepancy_label, diverging=True)
        page.figure(
            figure,
            "The posterior mean of reality minus the simulator. It fades to zero, or to a "
            "constant, away from the observations.",
        )


def _label(mean: Field) -> str:
    return f"{mean.name} ({mean.units})" if mean.units else str(mean.name)


def _painted(mean: Field, each: Comparison, values: np.ndarray) -> np.ndarray:
    cells = locate(mean.support, each.points)
    painted = np.full(mean.support.size, np.nan)
    painted[cells[cells >= 0]] = values[cells >= 0]
    return painted


def _field(mean: Field, each: Comparison) -> Figure:
    support, label = mean.support, _label(mean)
    observed, residual = (
        _painted(mean, each, v) for v in (each.observed, each.observed - each.fitted)
    )
    if isinstance(support, Grid | Mesh):
        figure, axes = panels(3, support)
        both = np.concatenate([observed, mean.flat])
        limits = (np.nanmin(both), np.nanmax(both))
        draw(axes[0], support, observed, title="observation", label=label, limits=limits)
        draw(axes[1], support, mean.flat, title="fit", label=label, limits=limits)
    else:
        figure, axes = panels(2, support)
        draw(axes[0], support, observed, label=label, legend="observation")
        draw(axes[0], support, mean.flat, legend="fit")
    draw(axes[-1], support, residual, title="residual", label=label, diverging=True)
    return figure


def _marks(mean: Field, each: Comparison) -> Figure:
    figure, (left, middle, right) = panels(3, mean.support)
    label, residual = _label(mean), each.observed - each.fitted
    scale = draw(left, mean.support, mean.flat, title="fit and marks", label=label)
    reach = float(abs(residual).max()) or 1.0
    nothing = np.where(np.isnan(mean.flat), np.nan, 0)
    spread = draw(
        right,
        mean.support,
        nothing,
        title="residual",
        label=label,
        diverging=True,
        limits=(-reach, reach),
    )
    x, y = each.points.T
    for ax, values, colours in ((left, each.observed, scale), (right, residual, spread)):
        assert colours is not None
        ax.scatter(x, y, c=colours.to_rgba(values), s=22, edgecolors="k", linewidths=0.6)
    middle.axline((each.fitted[0],) * 2, slope=1, color="0.6", linewidth=0.8)
    middle.scatter(each.fitted, each.observed, s=14)
    middle.set(xlabel=literal(f"fitted {label}"), ylabel="observed")
    return figure


def _extent(mean: Field, each: Comparison) -> Figure:
    figure, axes = panels(3, mean.support)
    seen, fitted = (_painted(mean, each, values) for values in (each.observed, each.fitted))
    draw(axes[0], mean.support, seen, title="observation", label="wet", limits=(0, 1))
    draw(axes[1], mean.support, mean.flat, title="fit", label=_label(mean))
    agreement = np.round(seen) + 2 * fitted
    draw(axes[2], mean.support, agreement, title="agreement", cmap=_AGREEMENT, limits=(-0.5, 3.5))
    axes[2].child_axes[0].set_yticks(range(4), ["dry", "image", "fit", "both"])
    return figure
