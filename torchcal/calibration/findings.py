"""What a posterior says, and what is wrong with it, in words."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from torchcal.calibration.likelihoods.rows import Comparison
from torchcal.calibration.modes import mode_numbers
from torchcal.core.errors import listing
from torchcal.core.parameters import Parameter, ParameterSpace

# A posterior sd below the first share of the prior's is well determined; above the second, not.
_WELL, _HARDLY = 0.25, 0.7
# A category whose probabilities all move by less than this is not determined.
_UNMOVED = 0.05
# A combination is worth naming if it is known this many times better than its parts would say.
_RIDGE = 3
# A range is blamed if the fit would lie this many sds beyond it.
_BEYOND = 3
_WORST_R_HAT, _LEAST_ESS = 1.05, 400
_WORST_MISFIT, _WORST_NOVELTY = 2.0, 1.5


def findings(
    space: ParameterSpace, draws: np.ndarray, prior: np.ndarray, idle: Sequence[str] = ()
) -> list[str]:
    """What the data can and cannot determine, from `(draws, parameters)` of both distributions.

    The likelihood is known not to heed the `idle` parameters.
    """
    names, shares = space.names, draws.std(axis=0) / prior.std(axis=0).clip(1e-300)
    modes, sentences = np.zeros(draws.shape, int), []
    for column in np.flatnonzero(~space.discrete).tolist():
        modes[:, column] = mode_numbers(
            *(space.to_unit(each)[:, column] for each in (draws, prior))
        )
    modes[:, space.categorical] = draws[:, space.categorical]
    shuffled = _shuffled_within(draws, modes)
    heeded = ~space.categorical & ~np.isin(names, idle) & (shares > 0)
    draws, prior, shuffled = map(np.asfortranarray, (draws, prior, shuffled))
    for first, second in itertools.combinations(np.flatnonzero(heeded), 2):
        pair = [first, second]
        positive = bool((space.low[pair] > 0).all())
        combination = _combination(
            names[first],
            names[second],
            draws[:, pair],
            prior[:, pair],
            shuffled[:, second],
            positive,
        )
        if combination:
            phrase, values, gain = combination
            interval = f"({_interval(values)[1]})"
            if shares[pair].min() > _WELL:
                sentences.append(f"Only {phrase} is well determined {interval}.")
            else:
                sentences.append(
                    f"The data determine {phrase} best {interval}: about {gain:.0f} times more "
                    "sharply than if the two did not trade off against each other."
                )
    for column, parameter in enumerate(space):
        if parameter.name in idle:
            sentences.append(
                f"{parameter.name} is not determined: it is idle, with next to no effect on the "
                "fit, and keeps its prior."
            )
        elif parameter.choices:
            sentences.append(_choices(parameter, draws[:, column], prior[:, column]))
        elif modes[:, column].any():
            sentences.append(_modes(parameter.name, draws[:, column], modes[:, column]))
        else:
            sentences.append(_spread(parameter.name, shares[column]))
    return sentences


def _choices(parameter: Parameter, draws: np.ndarray, prior: np.ndarray) -> str:
    after, before = (np.equal.outer(parameter.values, each).mean(axis=1) for each in (draws, prior))
    best = int(after.argmax())
    if abs(after - before).max() < _UNMOVED:
        return f"{parameter.name} is not determined: its choices are as probable as in the prior."
    return (
        f"{parameter.name} is most probably {parameter.choices[best]}: {after[best]:.0%} of the "
        f"draws, against {before[best]:.0%} in the prior."
    )


def _spread(name: str, share: float) -> str:
    if not share < 0.95:
        return f"{name} is not determined: its spread is no smaller than the prior's."
    degree = "well" if share < _WELL else "partly" if share < _HARDLY else "hardly"
    return f"{name} is {degree} determined: its spread is {100 * share:.2g}% of the prior's."


def _modes(name: str, draws: np.ndarray, numbers: np.ndarray) -> str:
    places = []
    for number in range(numbers.max() + 1):
        middle, ends = _interval(draws[numbers == number])
        places.append(f"{np.mean(numbers == number):.0%} of the draws near {middle} ({ends})")
    return (
        f"{name} has {len(places)} separate modes, which its mean and interval hide: "
        f"{', '.join(places[:-1])} and {places[-1]}."
    )


def _interval(values: np.ndarray) -> tuple[str, str]:
    """The median and the central 95%, with as many digits as tell the ends apart."""
    low, middle, high = np.quantile(values, [0.025, 0.5, 0.975])
    sharpness = max(abs(low), abs(high)) / (high - low) if high > low else 1
    digits = int(np.clip(2 + np.log10(sharpness), 3, 10))
    return f"{middle:.{digits}g}", f"{low:.{digits}g} to {high:.{digits}g}"


def _shuffled_within(draws: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The draws in another order, each in the place of one that lies in the same modes."""
    chance, shuffled = np.random.default_rng(0).random(len(draws)), np.empty_like(draws)
    shuffled[np.lexsort(modes.T)] = draws[np.lexsort([chance, *modes.T])]
    return shuffled


def _combination(
    first: str, second: str, draws: np.ndarray, prior: np.ndarray, apart: np.ndarray, positive: bool
) -> tuple[str, np.ndarray, float] | None:
    """The ratio, product or sum of two parameters that the data fix, if there is one.

    `apart` are draws of the second that have only the mode in common with those of the first, so
    the line that joins two modes is no combination.
    """
    (a, b), (prior_a, prior_b) = draws.T, prior.T
    slope = np.sign(np.corrcoef(a, b)[0, 1]) * a.std() / b.std()
    sign = "-" if slope > 0 else "+"
    forms = [
        (f"the combination {first} {sign} {abs(slope):.3g} {second}", lambda a, b: a - slope * b)
    ]
    if positive:
        forms[:0] = [
            (f"the ratio of {first} to {second}", np.divide),
            (f"the product of {first} and {second}", np.multiply),
        ]
    for phrase, form in forms:
        values, untied = form(a, b), form(a, apart)
        if (gain := untied.std() / max(values.std(), 1e-300)) > _RIDGE:
            # The range of the bulk ignores a mode that is too slight to be named.
            bulks = np.ptp(np.quantile([untied, values], [0.05, 0.95], axis=1), axis=0)
            gain = min(gain, bulks[0] / max(bulks[1], 1e-300))
        if gain > _RIDGE and 0 < values.std() < _WELL * form(prior_a, prior_b).std():
            return phrase, values, gain
    return None


def sampling_warnings(summary: Mapping[str, Mapping[str, float]]) -> list[str]:
    remedy = "Sample for longer, or use the default sampler=smc."
    apart = [f"{k} ({v['r_hat']:.2f})" for k, v in summary.items() if v["r_hat"] > _WORST_R_HAT]
    few = [f"{k} ({v['ess']:.0f})" for k, v in summary.items() if v["ess"] < _LEAST_ESS]
    warnings = []
    if apart:
        warnings.append(
            f"The chains disagree, so the intervals cannot be trusted: R-hat is above "
            f"{_WORST_R_HAT} for {listing(apart)}. {remedy}"
        )
    if few:
        warnings.append(
            f"The effective sample size is below {_LEAST_ESS} for {listing(few)}, so the ends of "
            f"the intervals are rough. {remedy}"
        )
    return warnings


def bound_warnings(
    space: ParameterSpace,
    draws: np.ndarray,
    prior: np.ndarray,
    unbounded: Mapping[str, tuple[float, float]],
) -> list[str]:
    """For each bound near which the draws crowd, while the fit would lie well beyond it.

    `unbounded` has that fit's place in the unit cube and its sd, for those that are no shares.
    """
    warnings = []
    for parameter, unit, before in zip(
        space, space.to_unit(draws).T, space.to_unit(prior).T, strict=True
    ):
        for side, bound, flip in (("lower", parameter.low, 0), ("upper", parameter.high, 1)):
            gap, prior_gap = abs(unit - flip), abs(before - flip)
            crowded = np.mean(gap < 0.05) > max(0.25, 3 * np.mean(prior_gap < 0.05))
            place, sd = unbounded.get(parameter.name, (flip, -1))
            beyond = (place - 1 if flip else -place) > _BEYOND * sd
            if crowded and beyond and not parameter.discrete and gap.mean() < 2 * gap.std() + 1e-6:
                warnings.append(
                    f"The posterior of {parameter.name} piles up at its {side} bound, {bound:g}. "
                    "The best value may lie beyond it: widen the range and add runs there."
                )
    return warnings


def fit_warnings(
    comparisons: Sequence[Comparison], *, discrepancy: bool, robust: bool
) -> list[str]:
    warnings, left = [], ", and are left out" * robust
    for each in comparisons:
        if each.suspects:
            # All marks are named, since a saved posterior knows them only from this text.
            named = ", ".join(each.suspects) if each.kind == "marks" else listing(each.suspects)
            warnings.append(
                f"{each.source}: {len(each.suspects)} of {len(each.observed)} readings lie far "
                f"from the fit and from the others{left}: {named}. "
                "Check them; if they are right, the model is badly wrong there."
            )
        if each.novelty > _WORST_NOVELTY:
            warnings.append(
                f"No run resembles {each.source}: the nearest is {each.novelty:.1f} times farther "
                "from it than any run is from its neighbour. Check the observation's units and "
                "event, and the parameters' ranges."
            )
        if each.misfit > _WORST_MISFIT and len(each.observed) > 2 and not discrepancy:
            warnings.append(
                f"The misfit to {each.source} is {each.misfit:.1f} times what noise and emulator "
                "error explain, so the intervals cannot be trusted. Allow for model error with "
                "discrepancy=auto, or discrepancy=smooth for the published likelihood."
            )
    return warnings
