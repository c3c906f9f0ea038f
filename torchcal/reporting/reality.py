"""The report of a validation against a finer level."""

import os

from matplotlib.figure import Figure

from torchcal.reporting.colours import MISFIT, POSTERIOR
from torchcal.reporting.maps import draw, labelled, literal, panels
from torchcal.reporting.page import Page
from torchcal.reporting.validation import recovery_figure
from torchcal.validation.reality import RealityValidation


def write_reality_report(result: RealityValidation, path: str | os.PathLike[str]) -> None:
    page = Page(f"Validation with level '{result.reality}' as reality")
    held = result.floods.loc[result.floods["model_error"], "coverage"].mean()
    page.answer(
        f"The 90% band held the finer level's values {held:.0%} of the time.",
        f"{result.metrics['truths']} runs of level '{result.reality}', averaged onto the "
        "emulator's cells, stood in for real floods. Each was observed with noise of sd "
        f"{result.noise:.3g}, calibrated and projected. Scores are over its wet cells.",
    )
    page.text(*result.metrics["findings"])
    page.table(*result.table())
    page.figure(
        _by_flood(result),
        "One point per flood. An honest band lies on the dashed line; further left is sharper.",
    )
    page.heading("Where the band holds")
    page.figure(
        _by_cell(result),
        "Of the floods that wet a cell, the share whose real value lay in the 90% band. Where it "
        "is low, the model is wrong in a way that the band does not allow for.",
    )
    for kind, recovery in result.recoveries.items():
        with page.fold(f"The parameters, from the {kind}"):
            page.table(*recovery.table())
            page.figure(
                recovery_figure(recovery),
                "Left: 95% intervals about the finer level's value, orange where they miss. Right: "
                "that value's rank in its posterior. A pile at one end is a shift between levels.",
            )
    with page.fold("The emulator"):
        page.text(*result.emulator.describe().splitlines())
    page.write(path)


def _by_flood(result: RealityValidation) -> Figure:
    figure, axes = panels(len(result.recoveries))
    width = literal(labelled("width of the 90% band", result.emulator.output.units))
    for ax, (kind, floods) in zip(
        axes, result.floods.groupby("observation", sort=False), strict=True
    ):
        ax.axhline(90, color="0.3", linestyle="--", linewidth=0.8)
        for on, colour, label in ((True, POSTERIOR, "with"), (False, "0.6", "without")):
            rows = floods[floods["model_error"] == on]
            percent = 100 * rows["coverage"]
            ax.plot(rows["width"], percent, "o", ms=4, color=colour, label=f"{label} model error")
        ax.set(title=kind, xlabel=width, ylabel="real values inside it (%)", ylim=(-2, 102))
        ax.set_xlim(0, 1.05 * result.floods["width"].max() or 1)
    axes[0].legend(fontsize=8, frameon=False)
    return figure


def _by_cell(result: RealityValidation) -> Figure:
    support = result.emulator.support
    figure, axes = panels(len(result.held), support)
    figure.set_layout_engine("compressed")  # or tall maps push their labels off the page
    for ax, ((kind, on), held) in zip(axes, result.held.items(), strict=True):
        title = f"{kind}, {'with' if on else 'without'} model error"
        draw(ax, support, 100 * held, title=title, label="held (%)", cmap=MISFIT, limits=(0, 100))
    return figure
