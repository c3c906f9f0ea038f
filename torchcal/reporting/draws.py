"""Figures of posterior draws."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchcal.calibration.posterior import Posterior
from torchcal.core.parameters import Parameter
from torchcal.reporting.maps import literal, panels

POSTERIOR, PRIOR, TRUTH = "#1f6fb2", "0.8", "#d62728"
MOST_PAIRED = 6
_POINTS = 1500

Truth = Mapping[str, float] | None


def pairs(posterior: Posterior, truth: Truth = None) -> Figure:
    """The best determined parameters, two by two over their whole ranges."""
    shares = {
        p.name: posterior.draws[p.name].std() / posterior.prior[p.name].std()
        for p in posterior.space
    }
    best = sorted(shares, key=lambda name: float(shares[name]))[:MOST_PAIRED]
    shown = [parameter for parameter in posterior.space if parameter.name in best]
    size = min(3.2 * len(shown), 11)
    figure = Figure(figsize=(size, 0.9 * size), layout="constrained")
    grid = figure.add_gridspec(len(shown), len(shown))
    for row, up in enumerate(shown):
        for column, across in enumerate(shown[: row + 1]):
            ax = figure.add_subplot(grid[row, column])
            ax.set(xscale="log" if across.log else "linear", xlim=(across.low, across.high))
            if row == column:
                _histograms(ax, posterior, across, truth)
            else:
                _scatter(ax, posterior, across, up, truth)
            ax.tick_params(labelsize=8, labelbottom=row == len(shown) - 1, labelleft=not column)
            ax.set_xlabel(literal(across.name) if row == len(shown) - 1 else "")
            ax.set_ylabel(literal(up.name) if row and not column else "")
    return figure


def _histograms(ax: Axes, posterior: Posterior, parameter: Parameter, truth: Truth) -> None:
    edges = (np.geomspace if parameter.log else np.linspace)(parameter.low, parameter.high, 51)
    for draws, colour, alpha in ((posterior.prior, PRIOR, 1), (posterior.draws, POSTERIOR, 0.8)):
        values = draws[parameter.name].values.ravel()
        shares = np.histogram(values, edges)[0] / len(values)
        ax.stairs(shares, edges, fill=True, color=colour, alpha=alpha)
    if truth:
        ax.axvline(truth[parameter.name], color=TRUTH, linewidth=1)
    ax.set_yticks([])


def _scatter(
    ax: Axes, posterior: Posterior, across: Parameter, up: Parameter, truth: Truth
) -> None:
    for draws, colour in ((posterior.prior, PRIOR), (posterior.draws, POSTERIOR)):
        x, y = (draws[each.name].values.ravel() for each in (across, up))
        step = len(x) // _POINTS + 1
        ax.plot(x[::step], y[::step], ".", color=colour, markersize=2)
    if truth:
        ax.plot(truth[across.name], truth[up.name], "+", color=TRUTH, markersize=9)
    ax.set(yscale="log" if up.log else "linear", ylim=(up.low, up.high))


def marginals(posterior: Posterior, truth: Truth = None) -> Figure:
    """Each parameter over the range of its own draws."""
    figure, axes = panels(len(posterior.space))
    figure.set_figheight(0.7 * figure.get_figheight())
    for ax, (name, row) in zip(axes, posterior.summary["parameters"].items(), strict=True):
        ax.hist(posterior.draws[name].values.ravel(), 40, color=POSTERIOR)
        for end in ("lower", "upper"):
            ax.axvline(row[end], color="0.3", linestyle="--", linewidth=0.8)
        if truth:
            ax.axvline(truth[name], color=TRUTH)
        ax.set(xlabel=literal(name), yticks=[])
        ax.locator_params(axis="x", nbins=4)
    return figure


def traces(posterior: Posterior) -> Figure:
    names = [str(name) for name in posterior.draws]
    figure = Figure(figsize=(9.5, 0.4 + 1.2 * len(names)), layout="constrained")
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for ax, name in zip(axes, names, strict=True):
        values = posterior.draws[name][:, :: posterior.draws.sizes["draw"] // 600 + 1]
        ax.plot(values["draw"], values.T, linewidth=0.4, alpha=0.7)
        ax.set_title(literal(name), fontsize=9, loc="left")
        ax.tick_params(labelsize=8)
    axes[-1].set_xlabel("draw")
    return figure
