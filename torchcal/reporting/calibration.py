"""The report of a calibration."""

import os
from collections.abc import Mapping
from pathlib import PurePath

import numpy as np

from torchcal.calibration.posterior import Posterior
from torchcal.core.errors import listing
from torchcal.reporting.answer import opening
from torchcal.reporting.draws import Truth, marginals, pairs, traces
from torchcal.reporting.errors import check_figure, error_figure
from torchcal.reporting.page import Page
from torchcal.reporting.parameters import (
    add_checks,
    add_findings,
    add_parameters,
    add_sampler,
    add_warnings,
    file_names,
)
from torchcal.reporting.scene import fitted_scene
from torchcal.reporting.verdicts import cards
from torchcal.reporting.views import add_marks, add_view

_CHECK = (
    "Left: each reading minus its prediction from the rest of the data, against the 90% band, "
    "which should leave one in ten outside (orange). Right: the size of those misses beside the "
    "prior's. The farther left of the grey curve, the more calibration gained."
)
_MODEL_ERROR = (
    "Reality minus the calibrated simulator: the mean of the smooth part of the error. It is an "
    "estimate, since other parameter values or a bias in the observations could explain some of "
    "it. Away from the observations it fades to zero because it is unknown there, not because it "
    "is small. The scale stretches to fit, however slight the error. On a map, grey ground is dry "
    "or has no data."
)
_PAIRS = (
    "Values that fit the observations (the posterior, blue) among those allowed beforehand (the "
    "prior, grey). A slanting streak means that a change in one can be made up for by the other."
)


def write_calibration_report(
    posterior: Posterior, path: str | os.PathLike[str], *, truth: Mapping[str, float] | None = None
) -> None:
    """`truth` is marked where it is known, as in the examples."""
    page, several = Page("Calibration"), len(posterior.floods) > 1
    scenes = {flood: fitted_scene(flood.fit) for flood in posterior.floods if flood.fit}
    if len(scenes) == 1:
        page.answer(*opening(next(iter(scenes.values()))))
    else:
        sources = listing(name for flood in posterior.floods for name in file_names(flood))
        what = f"{len(posterior.floods)} floods" if several else sources or "the observations"
        page.answer(f"The model is calibrated to {what}.")
    add_warnings(page, posterior)
    page.cards(cards(posterior, None))
    for flood, scene in scenes.items():
        if several:
            page.heading(f"Flood {flood.name}: {listing(file_names(flood))}")
            page.text(opening(scene)[0])
        add_view(page, scene)
    add_parameters(page, posterior, truth)
    if scenes:
        with page.fold("The fit to each observation"):
            _misfits(page, posterior)
    add_marks(page, *scenes.values())
    _details(page, posterior, truth)
    page.write(path)


def _details(page: Page, posterior: Posterior, truth: Truth) -> None:
    known = " Orange marks the truth." if truth else ""
    with page.fold("The parameters in detail"):
        add_findings(page, posterior)
        after, before = (
            np.column_stack([each[name].values.ravel() for name in posterior.space.names])
            for each in (posterior.draws, posterior.prior)
        )
        page.figure(pairs(posterior.space, after, before, truth), _PAIRS + known)
        page.figure(marginals(posterior, truth), f"Close up, with the 95% interval dashed.{known}")
    with page.fold("Predicting what was left out"):
        add_checks(page, posterior)
        for fit in (each.fit for each in posterior.floods if each.fit):
            for check in (each for each in fit.checks if each.blocks > 1):
                page.figure(check_figure(check, fit), f"{PurePath(check.source).name}. {_CHECK}")
    for flood in posterior.floods:
        if flood.fit and flood.error:
            where = f" in {listing(file_names(flood))}" * (len(posterior.floods) > 1)
            with page.fold(f"The model's error{where}"):
                page.figure(error_figure(flood.error, flood.fit), _MODEL_ERROR)
    with page.fold("Sampler detail"):
        add_sampler(page, posterior, truth)
        page.figure(traces(posterior), "Each chain's draws. Chains that agree form one even band.")


def _misfits(page: Page, posterior: Posterior) -> None:
    kept = posterior.method.get("likelihood") == "reduced"
    fate = "Suspect, but kept by the published likelihood" if kept else "Left out as suspect"
    for each in (c for flood in posterior.floods if flood.fit for c in flood.fit.comparisons):
        page.heading(f"Fit to {PurePath(each.source).name}")
        page.text(f"The misfit is {each.misfit:.2f} times what noise and emulator error explain.")
        if each.suspects:
            page.text(f"{fate}, the worst first: {listing(each.suspects, most=50)}.")
