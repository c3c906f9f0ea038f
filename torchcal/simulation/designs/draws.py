"""Drawing settings from the parameters' priors."""

from typing import Any

import numpy as np
from scipy import stats

from torchcal.core.parameters import Parameter, ParameterSpace
from torchcal.simulation.designs.filling import more_settings

# Candidate mixtures for each one drawn, which the shares' priors choose among.
_CANDIDATES = 8


def draw_settings(space: ParameterSpace, count: int, random: np.random.Generator) -> np.ndarray:
    """`(count, parameters)`; the shares of a mixture sum to one."""
    strata = stats.qmc.LatinHypercube(len(space), rng=random).random(count)
    columns = []
    for parameter, column in zip(space, strata.T, strict=True):
        values = _law(parameter).ppf(column)
        columns.append(np.exp(values) if parameter.prior.kind.startswith("log") else values)
    settings = np.column_stack(columns)
    if space.mixture:
        none, seed = np.zeros((0, len(space))), int(random.integers(2**31))
        pool = more_settings(space, none, _CANDIDATES * count, method="sobol", seed=seed)
        density = sum(_log_density(space.parameters[i], pool[:, i]) for i in space.shares)
        weights = np.exp(density - np.max(density))
        chosen = random.choice(pool, count, p=weights / weights.sum())
        settings[:, space.shares] = chosen[:, space.shares]
    return np.clip(settings, space.low, space.high)


def _scaled(parameter: Parameter, values: Any) -> Any:
    return np.log(values) if parameter.prior.kind.startswith("log") else values


def _law(parameter: Parameter) -> Any:
    """The prior of the value, or of its logarithm for the log kinds."""
    prior: Any = parameter.prior
    low, high = _scaled(parameter, parameter.low), _scaled(parameter, parameter.high)
    if prior.kind == "beta":
        return stats.beta(prior.alpha, prior.beta, low, high - low)
    if prior.kind.endswith("normal"):
        ends = ((end - prior.mean) / prior.sd for end in (low, high))
        return stats.truncnorm(*ends, prior.mean, prior.sd)
    return stats.uniform(low, high - low)


def _log_density(parameter: Parameter, values: np.ndarray) -> np.ndarray:
    margin = 1e-9 * (parameter.high - parameter.low)
    scaled = _scaled(parameter, values.clip(parameter.low + margin, parameter.high - margin))
    return _law(parameter).logpdf(scaled) - scaled * parameter.prior.kind.startswith("log")
