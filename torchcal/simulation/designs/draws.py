"""Drawing settings from the parameters' priors."""

import numpy as np
from scipy import stats

from torchcal.core.parameters import ParameterSpace
from torchcal.simulation.designs.filling import more_settings

# Candidate mixtures for each one drawn, which the shares' priors choose among.
_CANDIDATES = 8


def draw_settings(space: ParameterSpace, count: int, random: np.random.Generator) -> np.ndarray:
    """`(count, parameters)`; the shares of a mixture sum to one."""
    strata = stats.qmc.LatinHypercube(len(space), rng=random).random(count)
    columns = zip(space, strata.T, strict=True)
    settings = np.column_stack([p.quantile(column) for p, column in columns])
    if space.mixture:
        none, seed = np.zeros((0, len(space))), int(random.integers(2**31))
        pool = more_settings(space, none, _CANDIDATES * count, method="sobol", seed=seed)
        shares = ((space.parameters[index], pool[:, index]) for index in space.shares)
        density = sum(p.prior.log_density(column, p.low, p.high) for p, column in shares)
        weights = np.exp(density - np.max(density))
        chosen = random.choice(pool, count, p=weights / weights.sum())
        settings[:, space.shares] = chosen[:, space.shares]
    return settings
