"""What `.plot()` draws of a study, an emulator, a posterior and a projection."""

import io
from collections.abc import Callable
from functools import partial, wraps
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from torchcal.core.parameter import Parameter
from torchcal.core.study import Study
from torchcal.core.supports import Grid, Mesh, TimeAxis
from torchcal.reporting.colours import BAND, CHANCE, LINES, POSTERIOR, PRIOR
from torchcal.reporting.draws import jittered, pairs, scale
from torchcal.reporting.maps import draw, labelled, literal, panels
from torchcal.reporting.notebook import is_quick

if TYPE_CHECKING:
    from torchcal.calibration.posterior import Posterior
    from torchcal.emulation.emulator import Emulator
    from torchcal.projection.maps import Projection

# More would only hide each other.
_MOST_POINTS, _MOST_SERIES, _MOST_PANELS, _MOST_DRAWS = 500, 20, 6, 4000
_CURVE_POINTS = 60


def _displayed(drawing: Callable[[Any], Figure]) -> Callable[[Any], Figure]:
    """pyplot never hears of these figures, so a notebook shows each once, by its own picture."""

    @wraps(drawing)
    def displayed(subject: Any) -> Figure:
        figure = drawing(subject)
        vars(figure)["_repr_png_"] = partial(_png, figure)
        return figure

    return displayed


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", bbox_inches="tight")
    return picture.getvalue()


def _some(count: int, most: int) -> np.ndarray:
    """Evenly spaced rows."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _colour(study: Study, index: int) -> str:
    """The finest level has the first colour."""
    return LINES[(len(study.levels) - 1 - index) % len(LINES)]


def _along(ax: Axes, parameter: Parameter, label: str) -> None:
    scale(ax, "x", parameter)
    ax.tick_params(labelsize=8)
    ax.set_xlabel(literal(parameter.name), fontsize=9)
    ax.set_ylabel(literal(label), fontsize=9)


def _legend(ax: Axes, study: Study) -> None:
    names = [literal(f"{level.name} ({len(level):,})") for level in study.levels]
    ax.legend(ax.lines, names, fontsize=8, frameon=False, ncols=3, loc=(0, 1))


@_displayed
def study(study: Study) -> Figure:
    """Maps and series beside the design; numbers against each parameter."""
    support, label = study.fine.support, labelled(study.output.name, study.output.units)
    designed = bool(len(study.space))
    if isinstance(support, Grid | Mesh):
        levels = study.levels[1 - _MOST_PANELS :]
        figure, axes = panels(len(levels) + designed, support)
        middle = study.space.to_unit(study.space.middle)
        fields = []
        for level in levels:
            row = int(np.square(study.space.to_unit(study.inputs(level)) - middle).sum(1).argmin())
            fields.append((f"{level.name}, run {row + 1}", level.field(row).peak()))
        low, high = (f([f(each.values) for _, each in fields]) for f in (np.nanmin, np.nanmax))
        for ax, (title, field) in zip(axes, fields, strict=False):
            limits = (float(low), float(high)) if low < high else None
            draw(ax, field.support, field.values, title=title, label=label, limits=limits)
    elif isinstance(support, TimeAxis) or not designed:
        figure, axes = panels(1 + designed, support)
        rows = _some(len(study.fine), _MOST_SERIES)
        axes[0].set_prop_cycle(color=[POSTERIOR])
        title = f"{len(rows)} of the {len(study.fine):,} runs of {study.fine.name}"
        for row in rows:
            draw(axes[0], support, study.fine.field(row).peak().values, title=title, label=label)
        for line in axes[0].lines:
            line.set_alpha(0.4)
    else:
        return _numbers(study, label)
    if designed:
        _design(axes[-1], study)
    return figure


def _design(ax: Axes, study: Study) -> None:
    """The first two parameters of each level's runs."""
    across, *others = study.space
    for index, level in enumerate(study.levels):
        settings = study.inputs(level)[_some(len(level), _MOST_POINTS)]
        up = jittered(others[0], settings[:, 1]) if others else np.full(len(settings), index)
        style: dict[str, Any] = {"ms": 2 + 3 * (index + 1) / len(study.levels), "clip_on": False}
        ax.plot(jittered(across, settings[:, 0]), up, "o", color=_colour(study, index), **style)
    _along(ax, across, others[0].name if others else "")
    if others:
        scale(ax, "y", others[0])
    else:
        ax.set(yticks=[], ylim=(-1, len(study.levels)))
    _legend(ax, study)


def _numbers(study: Study, label: str) -> Figure:
    figure, axes = panels(min(len(study.space), _MOST_PANELS))
    for index, level in enumerate(study.levels):
        rows = _some(len(level), _MOST_POINTS)
        values = [level.field(row).peak().flat[0] for row in rows]
        for ax, parameter, settings in zip(axes, study.space, study.inputs(level).T, strict=False):
            places = jittered(parameter, settings[rows])
            ax.plot(places, values, ".", ms=4, color=_colour(study, index))
            _along(ax, parameter, label)
    _legend(axes[0], study)
    return figure


@_displayed
def emulator(emulator: "Emulator") -> Figure:
    """The prediction in the middle of the ranges, and how well left-out runs are predicted."""
    space, support, checked = emulator.space, emulator.support, is_quick(emulator)
    label, middle = labelled(emulator.output.name, emulator.output.units), space.middle[None]
    title = "In the middle of the ranges"
    if isinstance(support, Grid | Mesh):
        figure, axes = panels(2 + checked, support)
        mean, sd = emulator.moments(middle)
        draw(axes[0], support, mean, title=title, label=label)
        spread = labelled("sd", emulator.output.units)
        draw(axes[1], support, sd, title="Its uncertainty", label=spread, cmap=BAND)
    elif isinstance(support, TimeAxis):
        figure, axes = panels(1 + checked, support)
        title, band = f"{title}, with its 95% band", emulator.band(middle)
        draw(axes[0], support, emulator.mean(middle), title=title, label=label, band=band)
    else:  # a share cannot change alone
        free = [index for index in range(len(space)) if index not in space.shares]
        free = free[: _MOST_PANELS - 1]
        figure, axes = panels(len(free) + checked)
        for ax, index in zip(axes, free, strict=False):
            _response(ax, emulator, index)
            _along(ax, space.parameters[index], label)
        figure.suptitle("Each parameter, with the others in the middle; 95% bands", fontsize=10)
    if checked:
        _left_out(axes[-1], emulator, label)
    return figure


def _response(ax: Axes, emulator: "Emulator", index: int) -> None:
    space = emulator.space
    diagonal = np.outer(np.linspace(0, 1, _CURVE_POINTS), np.ones(len(space)))
    places = np.unique(space.from_unit(diagonal)[:, index])
    settings = np.tile(space.middle, (len(places), 1))
    settings[:, index] = places
    mean, low, high = (each[:, 0] for each in (emulator.mean(settings), *emulator.band(settings)))
    if space.parameters[index].discrete:
        ax.plot(places, mean, "o", color=POSTERIOR)
        ax.vlines(places, low, high, color=POSTERIOR)
    else:
        ax.plot(places, mean, color=POSTERIOR)
        ax.fill_between(places, low, high, color=POSTERIOR, alpha=0.25, lw=0)


def _left_out(ax: Axes, emulator: "Emulator", label: str) -> None:
    checks = emulator.leave_one_out()
    rows = _some(checks.sizes["run"], _MOST_POINTS)
    both = [checks[name].values[rows] for name in ("score", "predicted")]
    if emulator.support.size == 1:
        both = [emulator.to_output(emulator.latent(each)) for each in both]
    else:
        label = "amount of the main pattern"
    actual, predicted = (each[:, 0] for each in both)
    ax.axline((actual[0], actual[0]), slope=1, color="0.6", linewidth=0.8)
    ax.plot(actual, predicted, ".", color=POSTERIOR)
    ax.set_title("Each run, predicted from the others", fontsize=10)
    ax.set_xlabel(literal(f"simulated {label}"), fontsize=9)
    ax.set_ylabel("predicted", fontsize=9)
    ax.tick_params(labelsize=8)


@_displayed
def posterior(posterior: "Posterior") -> Figure:
    """The best determined parameters in pairs, over the prior in grey."""
    prior = [posterior.prior[name].values.ravel()[:_MOST_DRAWS] for name in posterior.space.names]
    figure = pairs(posterior.space, posterior.settings(_MOST_DRAWS), np.column_stack(prior))
    key = [Patch(color=PRIOR, label="before"), Patch(color=POSTERIOR, label="after calibration")]
    figure.legend(handles=key, fontsize=8, frameon=False, loc="upper right")
    return figure


@_displayed
def projection(projection: "Projection") -> Figure:
    """The best estimate, its 90% band, and for a map the chance of passing the first threshold."""
    from torchcal.reporting.comparisons import series_figure
    from torchcal.reporting.scene import projected_scene

    scene, support, output = projected_scene(projection), projection.support, projection.output
    if not isinstance(support, Grid | Mesh):
        figure = series_figure(scene)
        figure.axes[0].set_title("With its 90% band", fontsize=10)
        return figure
    label, maps = labelled(output.name, output.units), projection.maps
    chances = list(scene.chances.items())[:1]
    figure, axes = panels(2 + len(chances), support)
    draw(axes[0], support, scene.best.flat, title="Best estimate", label=label)
    width = maps["q95"].values - maps["q05"].values
    draw(axes[1], support, width, title="Width of its 90% band", label=label, cmap=BAND)
    for threshold, chance in chances:
        title = f"Chance of more than {threshold:g} {output.units or ''}".strip()
        draw(axes[2], support, chance, title=title, cmap=CHANCE, limits=(0, 1))
    return figure
