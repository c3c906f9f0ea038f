"""Figures of posterior draws."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchcal.calibration.posterior import Posterior
from torchcal.core.parameters import Parameter, ParameterSpace
from torchcal.reporting.colours import POSTERIOR, PRIOR, TRUTH
from torchcal.reporting.maps import literal, panels, styled

_MOST_PAIRED = 6
_POINTS, _BINS = 1500, 50

Truth = Mapping[str, float] | None
Layers = list[tuple[dict[str, np.ndarray], str]]


def pairs(
    space: ParameterSpace, after: np.ndarray, before: np.ndarray, truth: Truth = None
) -> Figure:
    """The best determined parameters, two by two over their whole ranges.

    `after` and `before` are `(draws, parameters)`.
    """
    best = np.argsort(after.std(axis=0) / before.std(axis=0).clip(1e-300))[:_MOST_PAIRED]
    shown = [space.parameters[column] for column in sorted(best)]
    layers = [
        (dict(zip(space.names, draws.T, strict=True)), colour)
        for draws, colour in ((before, PRIOR), (after, POSTERIOR))
    ]
    size = min(3.2 * len(shown), 11)
    figure = Figure(figsize=(size, 0.9 * size))
    # Margins in inches for the labels, since fitting them would double the time that this takes.
    margins = {"left": 0.95 / size, "bottom": 0.65 / size, "right": 1 - 0.25 / size, "top": 0.99}
    grid = figure.add_gridspec(len(shown), len(shown), wspace=0.2, hspace=0.12, **margins)
    for row, up in enumerate(shown):
        for column, across in enumerate(shown[: row + 1]):
            ax = styled(figure.add_subplot(grid[row, column]))
            scale(ax, "x", across)
            if row == column:
                _histograms(ax, layers, across, truth)
            else:
                _scatter(ax, layers, across, up, truth)
            ax.tick_params(labelsize=8, labelbottom=row == len(shown) - 1, labelleft=not column)
            ax.set_xlabel(literal(across.name) if row == len(shown) - 1 else "")
            ax.set_ylabel(literal(up.name) if row and not column else "")
    return figure


def scale(ax: Axes, axis: Literal["x", "y"], parameter: Parameter) -> None:
    """The parameter's whole range along `x` or `y`."""
    ends = parameter.low - parameter.discrete / 2, parameter.high + parameter.discrete / 2
    ax.set(**{f"{axis}scale": "log" if parameter.log else "linear", f"{axis}lim": ends})
    if parameter.choices:
        getattr(ax, f"set_{axis}ticks")(parameter.values, map(literal, parameter.choices))
    elif parameter.integer and not parameter.log:
        ax.locator_params(axis=axis, integer=True, nbins=4)
    elif not parameter.log:
        ax.locator_params(axis=axis, nbins=4)


def jittered(parameter: Parameter, values: np.ndarray) -> np.ndarray:
    """Whole numbers spread a little, so that equal ones can be seen. Each name has its own way."""
    random = np.random.default_rng(list(parameter.name.encode()))
    return values + parameter.discrete * random.uniform(-0.3, 0.3, len(values))


def _whole_edges(low: float, high: float) -> np.ndarray:
    """Bins of equally many whole numbers."""
    step = (high - low) // _BINS + 1
    return np.arange(low, high + step + 1, step) - 0.5


def _histograms(ax: Axes, layers: Layers, parameter: Parameter, truth: Truth) -> None:
    ends = parameter.low, parameter.high
    spaced = np.geomspace if parameter.log else np.linspace
    edges = _whole_edges(*ends) if parameter.discrete else spaced(*ends, _BINS + 1)
    for (draws, colour), alpha in zip(layers, (1, 0.8), strict=True):
        values = draws[parameter.name]
        shares = np.histogram(values, edges)[0] / len(values)
        ax.stairs(shares, edges, fill=True, color=colour, alpha=alpha)
    if truth:
        ax.axvline(truth[parameter.name], color=TRUTH, linewidth=1)
    ax.set_yticks([])


def _scatter(ax: Axes, layers: Layers, across: Parameter, up: Parameter, truth: Truth) -> None:
    for draws, colour in layers:
        x, y = (jittered(each, draws[each.name]) for each in (across, up))
        step = len(x) // _POINTS + 1
        ax.plot(x[::step], y[::step], ".", color=colour, markersize=2)
    if truth:
        ax.plot(truth[across.name], truth[up.name], "+", color=TRUTH, markersize=9)
    scale(ax, "y", up)


def marginals(posterior: Posterior, truth: Truth = None) -> Figure:
    """Each parameter over the range of its own draws."""
    figure, axes = panels(len(posterior.space))
    figure.set_figheight(0.7 * figure.get_figheight())
    for ax, parameter in zip(axes, posterior.space, strict=True):
        name, row = parameter.name, posterior.summary["parameters"][parameter.name]
        values = posterior.draws[name].values.ravel()
        bins: Any = _whole_edges(values.min(), values.max()) if parameter.discrete else 40
        ax.hist(values, bins, color=POSTERIOR, rwidth=0.8 if parameter.discrete else None)
        for end in () if parameter.choices else ("lower", "upper"):
            ax.axvline(row[end], color="0.3", linestyle="--", linewidth=0.8)
        if truth:
            ax.axvline(truth[name], color=TRUTH)
        ax.set(xlabel=literal(name), yticks=[])
        ax.locator_params(axis="x", nbins=4, integer=parameter.integer)
        if parameter.choices:
            scale(ax, "x", parameter)
    return figure


def traces(posterior: Posterior) -> Figure:
    names = [str(name) for name in posterior.draws]
    figure = Figure(figsize=(9.5, 0.4 + 1.2 * len(names)), layout="constrained")
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for ax, name in zip(axes, names, strict=True):
        values = posterior.draws[name][:, :: posterior.draws.sizes["draw"] // 600 + 1]
        styled(ax).plot(values["draw"], values.T, linewidth=0.4, alpha=0.7)
        ax.set_title(literal(name), fontsize=9, loc="left")
        ax.tick_params(labelsize=8)
    axes[-1].set_xlabel("draw")
    return figure
