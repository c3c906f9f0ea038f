"""Cross-validation of an upskiller, always beside the coarse run that feeds it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchcal.core.checks import checked_seed
from torchcal.core.errors import InputError, choices, held_warnings
from torchcal.core.fields import Field
from torchcal.core.progress import tracked
from torchcal.core.study import Study
from torchcal.core.supports import Support, TimeAxis
from torchcal.emulation.fit.trainer import TrainerOptions
from torchcal.upskilling.config import UpskillConfig
from torchcal.upskilling.events import Event, Events, blocks, elapsed
from torchcal.upskilling.training import fit_events
from torchcal.upskilling.upskiller import Upskiller
from torchcal.upskilling.wet_probability import Z95
from torchcal.validation.event_scores import Course, event_scores

FORMAT_VERSION = 1
SCHEMES = ("group", "loo", "kfold")
LABELS = {
    "rmse": "depth RMSE, mean over wet cells",
    "rmse_flooded": "depth RMSE, mean over the event's own flood",
    "csi": "CSI of the peak extent",
    "pod": "POD of the peak extent",
    "rfa": "RFA of the peak extent",
    "rel_rmse": "relRMSE of flooded area",
    "rel_peak_value_error": "relative error of the peak area",
    "rel_peak_time_error": "relative error of the peak time",
    "coverage": "wet values inside the 95% band",
    "band_width": "mean width of that band",
}


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One event as the fine model, the upskiller that never saw it and the coarse model have it.

    `band` sums area over its wet values: all, those inside the 95% band, and times its width.
    """

    name: str
    fold: str
    times: TimeAxis
    truth: Course
    upskilled: Course
    coarse: Course
    band: np.ndarray
    doubt: str | None


@dataclass(frozen=True, eq=False)
class EventValidation:
    """The held-out `events` on the fine `support`, which has no data in its `gaps (cells,)`."""

    events: list[HeldOut]
    support: Support
    gaps: np.ndarray
    model: str
    scheme: str
    units: str | None
    by_surface: bool

    @cached_property
    def wet(self) -> np.ndarray:
        """The cells `(cells,)` that the fine model floods in any event."""
        return np.any([event.truth.flooded for event in self.events], axis=0)

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """Means over the events, the same under `coarse` for the raw run, and each of `events`."""
        upskilled = [self._scores(each.upskilled, each) for each in self.events]
        coarse = [self._scores(each.coarse, each) for each in self.events]
        events = [
            {"event": each.name, "fold": each.fold, "outside_range": each.doubt}
            | _plain(ours | _band_scores(each.band))
            | {"coarse": _plain(raw)}
            for each, ours, raw in zip(self.events, upskilled, coarse, strict=True)
        ]
        band = _band_scores(np.sum([each.band for each in self.events], axis=0))
        return (
            {"format_version": FORMAT_VERSION, "model": self.model, "scheme": self.scheme}
            | {"units": self.units}
            | _plain(dict(pd.DataFrame(upskilled).mean()) | band)
            | {"coarse": _plain(dict(pd.DataFrame(coarse).mean())), "events": events}
        )

    def _scores(self, course: Course, event: HeldOut) -> dict[str, float]:
        return event_scores(course, event.truth, elapsed(event.times), self.support.areas, self.wet)

    def table(self) -> tuple[list[str], list[list[object]]]:
        """The scores, upskilled beside coarse."""
        rows: list[list[object]] = []
        for key, label in LABELS.items():
            unit = f" ({self.units})" if self.units and key.startswith(("rmse", "band")) else ""
            pair = (self.metrics[key], self.metrics["coarse"].get(key))
            rows.append([label + unit, *("-" if value is None else value for value in pair)])
        return ["score", "upskilled", "coarse run"], rows


def validate_events(
    study: Study,
    config: Mapping[str, Any],
    *,
    scheme: str = "group",
    folds: int = 5,
    group: str = "group",
    seed: int | None = 0,
    device: str = "auto",
    trainer: TrainerOptions | None = None,
) -> EventValidation:
    """Train without some events and upskill those, until each has been left out once.

    `group` leaves out the events that share a value in that column of the design, `loo` one event
    at a time, and `kfold` one of `folds` random parts. `trainer` holds options of Lightning's
    `Trainer`, for every fit.
    """
    checked, events = UpskillConfig.check(config, "model."), Events(study)
    seed = checked_seed(seed)
    labels = _fold_labels(events, scheme, folds, group, seed)
    results: dict[int, HeldOut] = {}
    for label in tracked("Validating", dict.fromkeys(labels)):
        out = np.flatnonzero(labels == label).tolist()
        others = events.take(np.flatnonzero(labels != label))
        upskiller = fit_events(others, checked, seed, device, trainer)
        for row, event in zip(out, events.take(out), strict=True):
            results[row] = _held_out(events.names[row], str(label), event, upskiller)
    return EventValidation(
        [results[row] for row in range(len(events))],
        events.fine.support,
        upskiller.transfer.fine.gaps,
        checked.name,
        scheme,
        study.output.units,
        upskiller.transfer.by_surface,
    )


def _fold_labels(events: Events, scheme: str, folds: int, group: str, seed: int) -> np.ndarray:
    if scheme not in SCHEMES:
        raise InputError(f"scheme={scheme} does not apply to events. {choices(scheme, SCHEMES)}")
    if scheme == "loo":
        labels = np.array(events.names)
    elif scheme == "kfold":
        if not isinstance(folds, int | np.integer) or folds < 2:
            raise InputError(f"folds={folds} is not valid. Give a whole number from 2 up.")
        order = np.random.default_rng(seed).permutation(len(events))
        labels = (order % folds + 1).astype(str)
    else:
        columns = {str(name).casefold(): name for name in events.design}
        if str(group).casefold() not in columns:
            raise InputError(
                f"{events.fine.source} has no column '{group}' to group the events by. Add it, "
                f"use scheme=loo, or set group=. {choices(group, map(str, events.design))}"
            )
        column = events.design[columns[str(group).casefold()]]
        labels = np.array(["" if pd.isna(value) else str(value).strip() for value in column])
        for row in np.flatnonzero(labels == "")[:1]:
            raise InputError(
                f"{events.fine.source} gives event {events.names[row]} no '{group}'. Fill it in."
            )
    if len(set(labels)) < 2:
        raise InputError(
            f"With scheme={scheme}, leaving events out of {events.source} leaves none to train "
            "on. Give two or more events, in two or more groups."
        )
    return labels


def _held_out(name: str, fold: str, event: Event, upskiller: Upskiller) -> HeldOut:
    transfer = upskiller.transfer
    with held_warnings():
        result = upskiller.upskill(Field(event.coarse, transfer.coarse.support, event.times))
    areas, depth = transfer.fine.support.areas, "depth" in upskiller.config.targets
    truth, upskilled, coarse = (Course(areas) for _ in range(3))
    band, threshold = np.zeros(3), result.attrs["wet_depth"]
    for rows in blocks(*event.fine.shape):
        fine, raw = event.fine[rows], transfer(event.coarse[rows])
        mean, sd = (
            np.nan_to_num(result[key].values[rows].reshape(fine.shape)) for key in ("mean", "sd")
        )
        wet = fine > threshold
        truth.add(wet)
        coarse.add(raw > threshold, raw - fine)
        upskilled.add(mean > 0, mean - fine if depth else None)
        if depth:
            parts = (wet, wet & (abs(mean - fine) <= Z95 * sd), wet * 2 * Z95 * sd)
            band += [part.sum(axis=0, dtype=float) @ areas for part in parts]
    doubt = None if result.attrs["outside_range"] == "no" else result.attrs["outside_range"]
    return HeldOut(name, fold, event.times, truth, upskilled, coarse, band, doubt)


def _band_scores(band: np.ndarray) -> dict[str, float]:
    coverage, width = band[1:] / band[0] if band[0] else (math.nan, math.nan)
    return {"coverage": coverage, "band_width": width}


def _plain(scores: Mapping[Any, float]) -> dict[str, Any]:
    """JSON has no NaN."""
    return {key: None if math.isnan(value) else float(value) for key, value in scores.items()}
