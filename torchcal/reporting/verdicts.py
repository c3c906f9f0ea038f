"""The three cards under a report's headline: what is determined, the check, and what to do next."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from scipy.special import bdtr

from torchcal.calibration.posterior import Posterior
from torchcal.core.errors import listing
from torchcal.core.supports import Grid, Mesh
from torchcal.projection.maps import Projection
from torchcal.projection.scores import Scored
from torchcal.reporting.answer import rounded
from torchcal.reporting.page import Card, Verdict
from torchcal.reporting.scene import files_used

_BAND = 0.9
# A band that misses twice as often as it should does not pass. It fails if it is below the share
# that `validate` asks for, and luck would explain that less than one time in twenty.
_PASSING, _ENOUGH, _LUCK = 0.8, 0.85, 0.05
# With fewer readings, a band of half the right width passes more than one time in six.
_FEW = 10
# Neighbouring readings err together, so a map or a series counts as the blocks of calibration's
# own check.
_BLOCKS = 16
# More sentences of a kind belong in the detail.
_MOST_SAID = 3
_DEGREES = {
    "well": "The observations pin down {}.",
    "partly": "They only narrow down {}.",
    "hardly": "They say little about {}.",
}
_CHECK = "Check against held-back observations"
RULE = (
    f"A {_BAND:.0%} range should hold nine readings in ten. The check fails if it holds under "
    f"{_ENOUGH:.0%} and luck would explain that less than one time in twenty. Otherwise it passes "
    f"from {_PASSING:.0%}, given {_FEW} readings or more. A map or a series counts as {_BLOCKS} "
    "readings, since neighbours err together."
)


@dataclass(frozen=True)
class Trial:
    """The share that a 90% band `held` of so many `independent` readings, and that in words."""

    held: float
    independent: int
    sentence: str

    @property
    def verdict(self) -> Verdict:
        luck = bdtr(round(self.held * self.independent), self.independent, _BAND)
        if self.held < _ENOUGH and luck < _LUCK:
            return "Failed"
        return "Passed" if self.held >= _PASSING and self.independent >= _FEW else "Inconclusive"


def split_findings(posterior: Posterior) -> tuple[list[str], list[str]]:
    """The sentences about the parameters, and those of the leave-out check."""
    checked = [each for each in posterior.findings if " from the others" in each]
    return [each for each in posterior.findings if each not in checked], checked


def cards(
    posterior: Posterior | None, projection: Projection | None, comparisons: Sequence[Scored] = ()
) -> list[Card]:
    """As many as the results allow."""
    check = _check(posterior, comparisons)
    first = [_determined(posterior)] if posterior else []
    return [*first, check, _next(posterior, projection, check.verdict)]


def degrees(posterior: Posterior) -> dict[str, str]:
    """How well the findings say that each parameter is determined: well, partly, hardly or not."""
    found = (
        re.match(r"(.+) is (well|partly|hardly|not) determined:", s) for s in posterior.findings
    )
    return {each[1]: each[2] for each in found if each and each[1] in posterior.space.names}


def _determined(posterior: Posterior) -> Card:
    known, rows = degrees(posterior), posterior.summary["parameters"]
    sentences: list[str] = []
    for degree, form in _DEGREES.items():
        names = [name for name in known if known[name].replace("not", "hardly") == degree]
        if degree != "hardly":
            ends = (rounded(rows[name]["lower"], rows[name]["upper"]) for name in names)
            names = [f"{n} ({low} to {high})" for n, (low, high) in zip(names, ends, strict=True)]
        if names:
            form = form if sentences else form.replace("They", "The observations")
            sentences.append(form.format(listing(names, most=5)))
    plain = tuple(f"{name} is {degree} determined:" for name, degree in known.items())
    others = [s for s in split_findings(posterior)[0] if not s.startswith((*plain, "Beside the"))]
    gains = {s: int(found[1]) for s in others if (found := re.search(r": about (\d+) times", s))}
    others = [s for s in others if s not in gains or s == max(gains, key=lambda each: gains[each])]
    others = [each.split(": about ")[0].removesuffix(".") + "." for each in others[:_MOST_SAID]]
    said = [" ".join(sentences)] * bool(sentences) + others
    return Card("What the data determine", said or ["Nothing is recorded about that."])


def _left_out(row: dict[str, Any]) -> Trial:
    name, held, count = PurePath(row["source"]).name, row["coverage90"], row["readings"]
    if count == row["blocks"]:
        what, share = f"Each of {count:,} readings of {name}", f"{round(held * count):,} of them"
    else:
        what, share = f"Each of {row['blocks']} parts of {name}", f"{held:.0%} of the readings"
    sentence = f"{what} was hidden in turn and predicted from the rest. The 90% range held {share}."
    if row["rmse"] >= row["prior_rmse"]:
        sentence += " The misses were no smaller than before calibration."
    return Trial(held, row["blocks"], sentence)


def _scored_trial(comparison: Scored) -> Trial | None:
    """None for a wet/dry image, and where nothing is wet."""
    scores = comparison.scores
    if not (count := scores.get("band_count")):
        return None
    held, name = scores["coverage90"], PurePath(scores["source"]).name
    independent = count if scores["kind"] == "marks" else min(count, _BLOCKS)
    return Trial(
        held, independent, f"The 90% range held {held:.0%} of {count:,} readings of {name}."
    )


def _check(posterior: Posterior | None, comparisons: Sequence[Scored]) -> Card:
    used = files_used(posterior)
    unused = [each for each in comparisons if PurePath(each.observation.source).name not in used]
    trials = [trial for trial in map(_scored_trial, unused) if trial]
    trials += map(_left_out, posterior.checks if posterior else ())
    if not trials:
        why = "No observation could be held back" if posterior else "The 90% range met no readings"
        return Card(_CHECK, [f"{why}, so nothing here tests it."], "Not checked")
    order = ("Failed", "Passed", "Inconclusive")
    trials.sort(key=lambda each: order.index(each.verdict))
    verdict, sentences = trials[0].verdict, [each.sentence for each in trials[:_MOST_SAID]]
    if verdict == "Inconclusive":
        sentences.append("That is too little to tell a sound range from one that is too narrow.")
    if not posterior:
        sentences.append("This counts only if calibration did not use these observations.")
    return Card(_CHECK, sentences, verdict)


def _next(
    posterior: Posterior | None, projection: Projection | None, verdict: Verdict | None
) -> Card:
    steps = []
    if posterior and posterior.warnings:
        steps.append(
            f"First settle the {'warnings' if posterior.warnings[1:] else 'warning'} above."
        )
    if verdict == "Failed":
        steps.append(
            "Do not rely on the range yet. See where the misfit is largest, and check the "
            "observations' datum and units and the model there."
        )
    elif verdict != "Passed":
        steps.append(
            "Test the range on more observations before relying on it."
            if posterior
            else "Read the calibration's check, or add observation= to test the range."
        )
    if not projection:
        steps.append("Run 'torchcal project' on this result for the best estimate with its range.")
    elif projection.maps.attrs["model_error"] == "none":
        steps.append("Add a margin: this range leaves out the model's own error.")
    elif verdict == "Passed":
        steps.append("Quote the best estimate with its range. To be cautious, use the high one.")
    if projection and isinstance(projection.support, Grid | Mesh) and verdict != "Failed":
        steps.append("For a GIS, the best estimate is median.tif and the high one q95.tif.")
    if posterior and len(steps) < _MOST_SAID:
        vague = [name for name, degree in degrees(posterior).items() if degree in ("hardly", "not")]
        if vague:
            steps.append(f"To learn {listing(vague, most=3)}, observe another quantity or flood.")
    return Card("What to do next", steps)
