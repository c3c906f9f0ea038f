"""The report of an upskiller's cross-validation."""

import os

import numpy as np
from matplotlib.figure import Figure

from torchcal.core.areas import ground_areas
from torchcal.core.supports import Grid, Mesh
from torchcal.reporting.colours import AGREEMENT, BAND, INK, LINES, TRUTH
from torchcal.reporting.maps import draw, draw_classes, labelled, literal, panels, styled
from torchcal.reporting.page import Page
from torchcal.upskilling.events import elapsed
from torchcal.validation.events import EventValidation, HeldOut

_KINDS = {"upskilled": "upskilled", "coarse": "coarse run"}
_OUTCOMES = dict(zip(("dry", "miss", "false alarm", "hit"), AGREEMENT.values(), strict=True))
_MOST_CURVES = 30
_COLUMNS = {"rmse": "RMSE", "csi": "CSI", "rel_rmse": "relRMSE"}
_LEFT_OUT = {"group": "one group", "loo": "one event", "kfold": "one random part"}


def write_events_report(result: EventValidation, path: str | os.PathLike[str]) -> None:
    """Write the scores, error maps, flooded areas, and hits, misses and false alarms."""
    page, events = Page(f"Validation of the upskiller '{result.model}'"), result.metrics["events"]
    carried = "water surface" if result.by_surface else "depth (the study gives no terrain)"
    page.answer(
        _headline(result),
        f"{len(events)} events, leaving out {_LEFT_OUT[result.scheme]} at a time. Scores are "
        f"weighted by area and averaged over the events. The coarse run's {carried} is taken from "
        "the nearest coarse cell.",
    )
    for event in result.events:
        if event.doubt:
            page.warning(f"Left out, {event.name} lay outside the training range: {event.doubt}.")
    page.table(*result.table())
    if result.metrics["rmse"] is not None:
        page.heading("Error of depth")
        page.figure(
            _error_maps(result),
            "Each cell's RMSE through time, averaged over the events. The scales differ.",
        )
    page.heading("Flooded area through time")
    order = np.argsort([each["csi"] or 0 for each in events], kind="stable")
    shown = [result.events[row] for row in sorted(order[:_MOST_CURVES])]
    which = "Every event" if len(shown) == len(events) else "The events with the lowest CSI"
    page.figure(_area_curves(result, shown), f"{which}, as predicted when left out.")
    page.heading("Hits, misses and false alarms")
    for row, rank in ((order[len(order) // 2], "median"), (order[0], "lowest")):
        event = result.events[row]
        caption = f"The peak extent of {event.name}, the event with the {rank} CSI."
        page.figure(_outcome_maps(result, event), caption)
    pairs = [name for label in _COLUMNS.values() for name in (label, f"coarse {label}")]
    rows = []
    for each in events:
        scores = [side[key] for key in _COLUMNS for side in (each, each["coarse"])]
        numbers = (
            "-" if score is None else f"{score:.3f}" for score in (*scores, each["coverage"])
        )
        rows.append([each["event"], each["fold"], *numbers])
    with page.fold("Each event"):
        page.table(["event", "left out with", *pairs, "coverage"], rows)
    page.write(path)


def _headline(result: EventValidation) -> str:
    ours, raw, units = result.metrics, result.metrics["coarse"], f" {result.units or ''}".rstrip()
    if ours["rmse"] is not None and raw["rmse"] is not None:
        return (
            f"Upskilled depths typically miss the fine run's by {ours['rmse']:.2g}{units}, and the "
            f"coarse run's by {raw['rmse']:.2g}{units}."
        )
    return (
        f"The upskilled flood overlaps the fine run's by {ours['csi'] or 0:.0%} (CSI), and the "
        f"coarse run's by {raw['csi'] or 0:.0%}."
    )


def _error_maps(result: EventValidation) -> Figure:
    """The mean over events of each cell's RMSE, upskilled and coarse."""
    figure, axes = panels(2, result.support)
    label = labelled("RMSE", result.units)
    for ax, (kind, title) in zip(axes, _KINDS.items(), strict=True):
        errors = np.mean([getattr(event, kind).errors for event in result.events], axis=0)
        top = float(np.quantile(errors[result.wet], 0.995)) or 1.0
        values = np.where(result.gaps, np.nan, errors)
        draw(ax, result.support, values, title=title, label=label, cmap=BAND, limits=(0, top))
    return figure


def _area_curves(result: EventValidation, events: list[HeldOut]) -> Figure:
    """Each event's flooded area through time."""
    columns = min(len(events), 3)
    rows = -(-len(events) // columns)
    figure = Figure(figsize=(3.4 * columns + 0.5, 1.8 * rows + 0.7), layout="constrained")
    scale, label = _area_unit(result)
    for index, event in enumerate(events, start=1):
        ax = styled(figure.add_subplot(rows, columns, index))
        clock = elapsed(event.times) / (3600 if event.times.dated else 1)
        ax.plot(clock, event.truth.area * scale, color=INK, lw=2, label="fine run")
        ax.plot(clock, event.upskilled.area * scale, color=LINES[3], lw=1.2, label="upskilled")
        ax.plot(clock, event.coarse.area * scale, "--", color=TRUTH, lw=1, label="coarse run")
        ax.set_title(literal(event.name), fontsize=9)
        ax.tick_params(labelsize=8)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.supxlabel(f"{'hours' if events[0].times.dated else 'time'} from the start", fontsize=10)
    figure.supylabel(label, fontsize=10)
    return figure


def _area_unit(result: EventValidation) -> tuple[float, str]:
    assert isinstance(result.support, Grid | Mesh)
    areas, units = ground_areas(result.support)
    if units == "m2":
        return float(np.mean(areas / result.support.areas)) / 1e6, "flooded area (km²)"
    return 100 / result.support.areas[~result.gaps].sum(), "flooded area (% of the map)"


def _outcome_maps(result: EventValidation, event: HeldOut) -> Figure:
    """Where an event's peak extent is right and wrong, upskilled and coarse."""
    figure, axes = panels(2, result.support)
    for ax, (kind, title) in zip(axes, _KINDS.items(), strict=True):
        outcome = event.truth.flooded + 2 * getattr(event, kind).flooded
        draw_classes(ax, result.support, np.where(result.gaps, np.nan, outcome), _OUTCOMES, title)
    return figure
