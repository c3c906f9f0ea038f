"""Drawing values on any support, without pyplot."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap, Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D
from numpy.typing import ArrayLike

from torchcal.core.supports import Grid, Mesh, Support, TimeAxis
from torchcal.reporting.colours import DEPTH, DRY, LINES, MISFIT, NO_DATA, Ramp
from torchcal.reporting.pixels import bounds, pixels_of, unit_lengths

# More cells than a panel has pixels. A mesh's take a hundred times longer to draw.
_MOST_CELLS = {"grid": 250_000, "mesh": 20_000}


def literal(text: object) -> str:
    """Text that matplotlib neither takes for mathematics nor, for a leading `_`, leaves out."""
    plain = str(text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" * plain.startswith("_") + plain


def labelled(name: object, units: str | None) -> str:
    """A quantity as an axis names it."""
    return f"{name} ({units})" if units else str(name)


def panels(
    count: int, support: Support | None = None, *, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, shaped to suit `support`."""
    width, height, most = 4.2, 3.2, 3
    if isinstance(support, TimeAxis):
        width, height, most = 9.0, 2.6, 1
    elif isinstance(support, Grid | Mesh):
        across, up = np.ptp(bounds(support), axis=0) * unit_lengths(support)[0]
        height = float(np.clip(3.1 * up / across + 0.8, 2, 5))
        most = 2 if count == 4 else 3
    columns = columns or min(count, most)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, [styled(figure.add_subplot(rows, columns, n + 1)) for n in range(count)]


def styled(ax: Axes) -> Axes:
    """With the reports' colours for its lines, and no box."""
    ax.set_prop_cycle(color=LINES)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def draw(
    ax: Axes,
    support: Support,
    values: ArrayLike,
    *,
    title: str = "",
    label: str = "",
    cmap: Ramp | Colormap | None = None,
    limits: tuple[float, float] | None = None,
    diverging: bool = False,
    band: tuple[ArrayLike, ArrayLike] | None = None,
    legend: str = "",
) -> ScalarMappable | None:
    """Draw a map with its colour bar, a series or a number. Returns a map's colour scale.

    `values` are flat or of the support's shape, and `label` names them. `diverging` centres the
    scale on zero, for residuals. Series and numbers take a `band` (lower, upper), and may be
    drawn over each other, each with its `legend`.
    """
    support, flat = _reduced(support, np.ravel(values))
    ax.set_title(literal(title) or ax.get_title(), fontsize=10)
    ax.tick_params(labelsize=8)
    if isinstance(support, Grid | Mesh):
        colours = _colormap(cmap or (MISFIT if diverging else DEPTH))
        scale = ScalarMappable(
            Normalize(*(limits or _limits(flat, diverging))), colours.with_extremes(bad=NO_DATA)
        )
        _draw_map(ax, support, flat, scale)
        bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
        bar.set_label(literal(label), fontsize=9)
        bar.ax.tick_params(labelsize=8)
        return scale
    _draw_curve(ax, support, flat, band, literal(legend))
    ax.set_ylabel(literal(label) or ax.get_ylabel(), fontsize=9)
    if diverging:
        ax.axhline(0, color="0.5", linewidth=0.6)
    if limits:
        ax.set_ylim(*limits)
    if legend:
        ax.legend(fontsize=8, frameon=False)
    return None


def draw_classes(
    ax: Axes, support: Support, classes: ArrayLike, colours: Mapping[str, str], title: str
) -> None:
    """Draw a map of classes 0, 1, ..., which `colours` names and colours in that order."""
    cmap, limits = ListedColormap(list(colours.values())), (-0.5, len(colours) - 0.5)
    scale = draw(ax, support, classes, title=title, cmap=cmap, limits=limits)
    if scale is not None and scale.colorbar is not None:
        scale.colorbar.set_ticks(range(len(colours)), labels=list(colours))
    for image in ax.images:
        image.set_interpolation("nearest")


def _reduced(support: Support, values: np.ndarray) -> tuple[Support, np.ndarray]:
    """A large map on fewer cells, each with the value farthest from zero of those in it."""
    if not isinstance(support, Grid | Mesh) or support.size <= _MOST_CELLS[support.kind]:
        return support, values.astype(float)
    pixels = pixels_of(support, lambda cells: abs(1.0 * values[cells]), _MOST_CELLS["grid"])
    grid = Grid(pixels.grid.rows, pixels.grid.columns) if support.bare else pixels.grid
    return grid, pixels.of(values)


def _colormap(colours: Ramp | Colormap) -> Colormap:
    """A ramp that goes one way starts at the colour of dry ground."""
    if isinstance(colours, Colormap):
        return colours
    diverging = set(colours) == set(MISFIT)
    return LinearSegmentedColormap.from_list("", colours if diverging else (DRY, *colours))


def _limits(values: np.ndarray, diverging: bool) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    if not known.any():
        return (-1 if diverging else 0, 1)
    if diverging:  # a few extreme cells would wash out the rest
        reach = float(np.quantile(abs(known[known != 0]), 0.995))
        return (-reach, reach)
    low, high = float(known.min()), float(known.max())
    return (low, high) if low < high else (min(low, 0), max(high, 0))


def _draw_map(ax: Axes, support: Grid | Mesh, values: np.ndarray, scale: ScalarMappable) -> None:
    style: dict[str, Any] = {"cmap": scale.cmap, "norm": scale.norm}
    (west, south), (east, north) = bounds(support)
    if isinstance(support, Grid):
        rows, columns = support.shape
        image = ax.imshow(
            values.reshape(support.shape),
            extent=(0, columns, rows, 0),
            interpolation="auto" if support.size > 40_000 else "nearest",
            **style,
        )
        image.set_transform(Affine2D(np.vstack([support.affine, [0, 0, 1]])) + ax.transData)
    elif support.outlines is not None:
        outlines = [outline[~np.isnan(outline[:, 0])] for outline in support.outlines]
        ax.add_collection(PolyCollection(outlines, array=values, edgecolors="face", **style))
    else:
        sizes = support.areas * (250 / max(east - west, north - south)) ** 2
        x, y = support.points.T
        ax.scatter(x, y, s=sizes, c=values, marker="s", plotnonfinite=True, lw=0, **style)
    across, up = unit_lengths(support)[0]
    ax.set(xlim=(west, east), ylim=(south, north))
    ax.set_aspect(up / across)
    ax.spines[:].set_visible(True)
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(axis="x", nbins=3)
    ax.locator_params(axis="y", nbins=2, prune="lower")  # or two labels may meet in the corner
    ax.tick_params(axis="y", labelrotation=90)
    for tick in ax.get_yticklabels():
        tick.set_verticalalignment("center")
    if support.bare:
        ax.set(xticks=[], yticks=[])


def _draw_curve(
    ax: Axes,
    support: Support,
    values: np.ndarray,
    band: tuple[ArrayLike, ArrayLike] | None,
    legend: str,
) -> None:
    times = support.times if isinstance(support, TimeAxis) else np.array([len(ax.lines)])
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]  # a line would not show these
    marker = "o" if alone.any() else ""
    (line,) = ax.plot(times, values, marker=marker, ms=4, markevery=alone, lw=1, label=legend)
    if band is not None:
        lower, upper = (np.ravel(each) for each in band)
        if len(times) > 1:
            ax.fill_between(times, lower, upper, color=line.get_color(), alpha=0.25, lw=0)
        else:
            ax.vlines(times, lower, upper, color=line.get_color())
    if not isinstance(support, TimeAxis):
        ax.set(xticks=[], xlim=(-1, len(ax.lines)))
    elif support.dated:
        locator = AutoDateLocator()
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("time", fontsize=9)
