"""Figures of an observation beside a model's `mean`. `word` names the model: fit or projection."""

import numpy as np
from matplotlib.figure import Figure

from torchcal.core.fields import Field
from torchcal.core.supports import Grid, Mesh
from torchcal.reporting.maps import draw, draw_classes, labelled, literal, panels

_AGREEMENT = {
    "dry in both": "#f4f1ea",
    "only observed": "#d95f02",
    "only modelled": "#7570b3",
    "wet in both": "#9ecae1",
}


def against_values(mean: Field, observed: np.ndarray, residuals: np.ndarray, word: str) -> Figure:
    """A map, a series or a number, given on the mean's cells."""
    support, label = mean.support, labelled(mean.name, mean.units)
    if isinstance(support, Grid | Mesh):
        figure, axes = panels(3, support)
        both = np.concatenate([observed, mean.flat])
        limits = (np.nanmin(both), np.nanmax(both))
        draw(axes[0], support, observed, title="observation", label=label, limits=limits)
        draw(axes[1], support, mean.flat, title=word, label=label, limits=limits)
    else:
        figure, axes = panels(2, support)
        draw(axes[0], support, observed, label=label, legend="observation")
        draw(axes[0], support, mean.flat, legend=word)
    draw(axes[-1], support, residuals, title="residual", label=label, diverging=True)
    return figure


def against_marks(
    mean: Field,
    points: np.ndarray,
    values: tuple[np.ndarray, np.ndarray],
    residuals: np.ndarray,
    word: str,
) -> Figure:
    """Marks at `points (marks, 2)`, with their observed and their modelled `values`."""
    support, label, (observed, modelled) = mean.support, labelled(mean.name, mean.units), values
    figure, (left, middle, right) = panels(3, support)
    scale = draw(left, support, mean.flat, title=f"{word} and marks", label=label)
    reach = float(np.nanmax(abs(residuals))) or 1.0
    blank, ends = 0 * mean.flat, (-reach, reach)
    spread = draw(right, support, blank, title="residual", label=label, diverging=True, limits=ends)
    x, y = points.T
    for ax, shown, colours in ((left, observed, scale), (right, residuals, spread)):
        assert colours is not None
        ax.scatter(x, y, c=colours.to_rgba(shown), s=22, edgecolors="k", linewidths=0.6)
    middle.axline((np.nanmin(modelled),) * 2, slope=1, color="0.6", linewidth=0.8)
    middle.scatter(modelled, observed, s=14)
    middle.set(xlabel=literal(f"{word}: {label}"), ylabel="observed")
    return figure


def against_extent(mean: Field, seen: np.ndarray, modelled: np.ndarray, word: str) -> Figure:
    """The share of each of the mean's cells that is `seen` wet, and that is `modelled` wet."""
    figure, axes = panels(3, mean.support)
    draw(axes[0], mean.support, seen, title="observation", label="wet", limits=(0, 1))
    draw(axes[1], mean.support, mean.flat, title=word, label=labelled(mean.name, mean.units))
    classes = seen.round() + 2 * modelled.round()
    draw_classes(axes[2], mean.support, classes, _AGREEMENT, "agreement")
    return figure
