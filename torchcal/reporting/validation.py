"""The report of an emulator's cross-validation."""

import os

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from torchcal.core.supports import Grid, Mesh, Scalar
from torchcal.reporting.colours import BAND, POSTERIOR, PRIOR, TRUTH
from torchcal.reporting.maps import draw, literal, panels
from torchcal.reporting.page import Page
from torchcal.validation.emulators import Validation
from torchcal.validation.recovery import Recovery

_MOST_COMPONENTS = 3
# About as many as fit side by side under a panel.
_LETTERS_ACROSS = 24
_QUANTILES = (
    "Uncorrelated standardised errors of the leading components. If the GP is right they follow "
    "the line, within the grey band; steeper means overconfident."
)
_COEFFICIENTS = (
    "Closed-form leave-one-out of the emulator of all runs, with 95% intervals. Basis and "
    "hyperparameters are not refitted here."
)
_RECOVERY = (
    "Left: 95% intervals about the truth, orange where they miss. Right: the truth's rank in its "
    "posterior. Flat is honest, a hump is cautious, and a U is overconfident."
)


def write_validation_report(result: Validation, path: str | os.PathLike[str]) -> None:
    page, output = Page(f"Validation ({result.plan.scheme})"), result.emulator.output
    metrics, units = result.metrics, f" {output.units or ''}".rstrip()
    page.answer(
        f"The emulator typically misses the simulator by {metrics['rmse']:.2g}{units}.",
        f"That is the RMSE of {output.name} on {metrics['held_out']} runs that it never saw."
        + " Dry cells count too." * isinstance(result.emulator.support, Grid | Mesh),
    )
    for sentence in metrics["findings"]:
        (page.warning if sentence == result.design else page.text)(sentence)
    page.table(*result.table())
    if not isinstance(result.emulator.support, Scalar):
        page.heading("Where the errors are")
        page.figure(_by_cell(result), "Errors are prediction minus run.")
    with page.fold("Each held-out run"):
        page.figure(_by_run(result), "The RMSE of each held-out run.")
        if result.single is not None:
            page.text("Each run's RMSE with all levels, minus that with the finest only:")
            page.table(list(result.difference), [list(result.difference.values())])
    with page.fold("Is the emulator's uncertainty right?"):
        page.figure(_quantiles(result), _QUANTILES)
        page.figure(
            _trends(result), "The same errors. They should form a level band within about 2."
        )
        page.figure(_coefficients(result), _COEFFICIENTS)
    if result.recovery:
        with page.fold("Does calibration recover the truth?"):
            page.text(
                f"Held-out runs with noise of sd {result.noise:.3g} stood in for observations."
            )
            page.table(*result.recovery.table())
            page.figure(recovery_figure(result.recovery), _RECOVERY)
    with page.fold("The emulator"):
        page.text(*result.emulator.describe().splitlines())
    page.write(path)


def _mark_values(ax: Axes, choices: tuple[str, ...], *, whole: bool) -> None:
    """Put the ticks of the x axis at a category's choices, or at whole numbers."""
    if choices:
        ax.set_xticks(range(len(choices)), [literal(each) for each in choices])
        ax.set_xlim(-0.5, len(choices) - 0.5)
        if sum(map(len, choices)) > _LETTERS_ACROSS:
            ax.tick_params(axis="x", labelrotation=90)
    elif whole:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


def _by_run(result: Validation) -> Figure:
    space = result.emulator.space
    figure, axes = panels(len(space) + (result.single is not None))
    errors = result.runs["rmse"].clip(lower=1e-300)
    for ax, parameter, values in zip(axes, space, result.settings.T, strict=False):
        ax.semilogy(values, errors, ".", color=POSTERIOR)
        ax.set(xlabel=literal(parameter.name), ylabel="RMSE")
        _mark_values(ax, parameter.choices, whole=parameter.integer)
    if result.single is not None:
        alone = result.single["rmse"].clip(lower=1e-300)
        ends = [min(errors.min(), alone.min()), max(errors.max(), alone.max())]
        axes[-1].loglog(ends, ends, color=PRIOR)
        axes[-1].loglog(alone, errors, ".", color=POSTERIOR)
        axes[-1].tick_params(axis="x", which="minor", labelbottom=False)
        axes[-1].set(xlabel="RMSE, finest only", ylabel="RMSE, all levels")
    return figure


def _by_cell(result: Validation) -> Figure:
    support, label = result.emulator.support, result.emulator.output.units or ""
    if isinstance(support, Grid | Mesh):
        figure, axes = panels(3, support)
        run, mean = result.extremes["worst"][:2]
        draw(axes[2], support, mean - run, title="the worst run", label=label, diverging=True)
    else:
        figure, axes = panels(4, support)
        for ax, (name, (run, mean, *band)) in zip(axes[2:], result.extremes.items(), strict=True):
            draw(ax, support, mean, band=(band[0], band[1]), legend="emulator, 95% band")
            draw(ax, support, run, title=f"the {name} run", label=label, legend="simulator")
    draw(axes[0], support, result.cells["rmse"], title="RMSE", label=label, cmap=BAND)
    draw(axes[1], support, result.cells["bias"], title="mean error", label=label, diverging=True)
    return figure


def _quantiles(result: Validation) -> Figure:
    groups = result.standardised.groupby("component")["error"]
    figure, axes = panels(len(groups))
    for ax, (component, errors) in zip(axes, groups, strict=True):
        order = np.arange(len(errors)) + 1
        low, middle, high = stats.norm.ppf(
            stats.beta.ppf([[0.025], [0.5], [0.975]], order, order[::-1])
        )
        ax.fill_between(middle, low, high, color=PRIOR, linewidth=0)
        ax.plot(middle, middle, color="0.4", linewidth=0.8)
        ax.plot(middle, np.sort(errors), ".", color=POSTERIOR)
        ax.set(title=f"component {component}", xlabel="normal quantile", ylabel="error")
    return figure


def _trends(result: Validation) -> Figure:
    columns = dict(enumerate(result.emulator.space.names)) | {"predicted": "prediction / sd"}
    figure, axes = panels(len(columns))
    for ax, (column, name) in zip(axes, columns.items(), strict=True):
        ax.axhspan(-2, 2, color=PRIOR, alpha=0.5, linewidth=0)
        for component, rows in result.standardised.groupby("component"):
            scale = result.emulator.scale[component - 1] if column == "predicted" else 1
            ax.plot(rows[column] / scale, rows["error"], ".", label=f"component {component}")
        ax.set(xlabel=literal(name), ylabel="error")
    for ax, parameter in zip(axes, result.emulator.space, strict=False):
        _mark_values(ax, parameter.choices, whole=parameter.integer)
    axes[0].legend(fontsize=7)
    return figure


def _coefficients(result: Validation) -> Figure:
    fixed = result.emulator.leave_one_out().isel(component=slice(_MOST_COMPONENTS))
    figure, axes = panels(fixed.sizes["component"])
    for index, ax in enumerate(axes):
        one = fixed.isel(component=index)
        missed = (one["score"] < one["lower95"]) | (one["score"] > one["upper95"])
        colours = np.where(missed, TRUTH, POSTERIOR).tolist()
        ax.axline((0, 0), slope=1, color=PRIOR, zorder=0)
        ax.vlines(one["score"], one["lower95"], one["upper95"], colors=colours)
        ax.scatter(one["score"], one["predicted"], c=colours, s=8)
        title = f"component {index + 1}: {float(one['coverage']):.0%} covered"
        ax.set(title=title, xlabel="coefficient", ylabel="predicted")
    return figure


def recovery_figure(recovery: Recovery) -> Figure:
    figure, axes = panels(2 * len(recovery.names), columns=2)
    for index, name in enumerate(map(literal, recovery.names)):
        left, right = axes[2 * index : 2 * index + 2]
        truth = recovery.truth[:, index]
        lower, mean, upper = (
            v[:, index] - truth for v in (recovery.lower, recovery.mean, recovery.upper)
        )
        colours = np.where(recovery.covered[:, index], POSTERIOR, TRUTH).tolist()
        if recovery.choices[index]:
            left.scatter(truth, recovery.probability[:, index], c=colours, s=8)
            left.set(xlabel=f"true {name}", ylabel="its probability", ylim=(-0.05, 1.05))
        else:
            left.axhline(0, color=PRIOR, zorder=0)
            left.vlines(truth, lower, upper, colors=colours)
            left.scatter(truth, mean, c=colours, s=8)
            left.set(xlabel=f"true {name}", ylabel="estimate minus truth")
        _mark_values(left, recovery.choices[index], whole=not (truth % 1).any())
        right.hist(recovery.rank[:, index], 10, range=(0, 1), color=POSTERIOR)
        right.axhline(len(truth) / 10, color="0.3", linestyle="--", linewidth=0.8)
        right.set(xlabel=f"rank of the true {name}", ylabel="cases")
    return figure
