"""The report of a whole run: a calibration and its projection on one page.

For a map it draws nothing with matplotlib, whose import and first figure take a second.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchcal.calibration.posterior import Posterior
from torchcal.core.observations import Observation
from torchcal.core.supports import Grid, Mesh
from torchcal.emulation.emulator import Emulator
from torchcal.projection.maps import Projection
from torchcal.projection.scores import Scored
from torchcal.reporting.answer import areas, opening, wet_area
from torchcal.reporting.page import Page
from torchcal.reporting.parameters import add_checks, add_findings, add_parameters, add_sampler
from torchcal.reporting.projection import add_making, add_opening, add_scores
from torchcal.reporting.scene import projected_scene
from torchcal.reporting.verdicts import cards
from torchcal.reporting.views import add_marks

_FIGURES = (
    "For figures of the draws, run in Python: "
    "torchcal.report(torchcal.Posterior.load('posterior'), 'calibration.html')"
)


def write_run_report(
    path: str | os.PathLike[str],
    posterior: Posterior,
    projection: Projection,
    comparisons: Sequence[Scored] = (),
    *,
    observations: Sequence[Observation] = (),
    emulator: Emulator | None = None,
    truth: Mapping[str, float] | None = None,
    reality: Scored | None = None,
    closing: Sequence[str] = (),
) -> None:
    """`observations` are those calibrated against, of the flood that is projected.

    `truth` and `reality` are the parameters and the scored whole output, where these are known. The
    `closing` sentences follow the check against them.
    """
    page = Page(f"Calibrated {projection.output.name}")
    used = {each.source for each in observations}
    others = [each.observation for each in comparisons if each.observation.source not in used]
    scene = projected_scene(projection, [*observations, *others], posterior)
    scene = replace(scene, reality=reality.observed if reality else None)
    add_opening(page, scene, projection, posterior, comparisons)
    add_parameters(page, posterior, truth)
    if reality:
        page.heading("Checked against the known reality")
        page.text(*against_reality(projection, reality))
        if isinstance(scene.support, Grid | Mesh):
            page.text("The map's layer Reality shows where the range holds.")
    page.text(*closing)
    add_marks(page, scene)
    add_scores(page, comparisons)
    with page.fold("The parameters in detail"):
        add_findings(page, posterior)
    with page.fold("Predicting what was left out"):
        add_checks(page, posterior)
    with page.fold("Sampler detail"):
        add_sampler(page, posterior, truth)
        page.text(_FIGURES)
    with page.fold("How this was made"):
        if emulator:
            page.text(*emulator.describe().splitlines())
        add_making(page, projection)
    page.write(path)


def answer_in_words(posterior: Posterior, projection: Projection) -> list[str]:
    """What the report opens with, but for its warnings, as paragraphs of plain text."""
    paragraphs = [" ".join(opening(projected_scene(projection), projection))]
    for card in cards(posterior, projection):
        verdict = [f"{card.verdict}."] if card.verdict else []
        paragraphs.append(" ".join([f"{card.title}:", *verdict, *card.sentences]))
    return paragraphs


def against_reality(projection: Projection, reality: Scored) -> list[str]:
    """How the 90% range and the flooded area fare against a `reality` that is known, in words."""
    scene, scores, attrs = projected_scene(projection), reality.scores, projection.maps.attrs
    sentences, what = [], "cells that are or may be wet" if scene.floods else "values"
    if scores.get("band_count"):
        width = f"{scores['width90']:.2g} {scene.best.units or ''}".rstrip()
        sentences.append(
            f"The real {scene.name} lies inside the 90% range at {scores['coverage90']:.0%} of the "
            f"{scores['band_count']:,} {what}, where the range is {width} wide on average."
        )
    whole = (np.isfinite(reality.observed) | np.isnan(scene.best.flat)).all()
    if scene.floods and whole and "area_q05" in attrs:
        area, ends = wet_area(scene, reality.observed)[0], (attrs["area_q05"], attrs["area_q95"])
        (real, low, high), unit = areas(attrs["area_units"], area, *ends)
        side = "below" if area < ends[0] else "above" if area > ends[1] else "inside"
        sentences.append(
            f"On the model's cells the real flood covers {real} {unit}, {side} the range of {low} "
            f"to {high}."
        )
    return sentences
