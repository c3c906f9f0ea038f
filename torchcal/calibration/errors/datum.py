"""Noticing that readings all sit the same distance from the model."""

import numpy as np
from scipy import optimize, stats

from torchcal.calibration.constants import FALSE_ALARM, SLIGHT
from torchcal.calibration.errors.residuals import Residuals
from torchcal.calibration.surrogate import typical_spread
from torchcal.core.supports import TimeAxis


def datum_warnings(residuals: Residuals) -> list[str]:
    """For marks and gauges whose misfit a constant halves, beyond what the parameters can do."""
    warnings = []
    for index, term in enumerate(residuals.terms):
        emulator, miss = term.flood.emulator, residuals.misses[index]
        levelled = term.model.kind == "marks" or isinstance(emulator.support, TimeAxis)
        tangent = residuals.rows[index].design @ residuals.slopes[index]
        freedom = len(miss) - np.linalg.matrix_rank(tangent) - 1 if len(miss) else 0
        if not levelled or term.model.datum or emulator.output.transform or freedom < 2:
            continue
        columns = np.column_stack([tangent, -np.ones(len(miss))])
        (_, before), (offset, after) = (_refit(residuals, c, miss) for c in (tangent, columns))
        chance = stats.f.sf((before - after) / max(after, 1e-300) * freedom, 1, freedom)
        large = abs(offset) > SLIGHT * typical_spread(emulator)
        if after < before / 4 and chance < FALSE_ALARM and large:
            distance = f"{abs(offset):.2g} {emulator.output.units or ''}".strip()
            warnings.append(
                f"The readings of {term.model.source} all sit about {distance} "
                f"{'below' if offset > 0 else 'above'} the model, which suggests a datum shift. "
                "Give datum_offset= as the number to add to them, or as infer."
            )
    return warnings


def _refit(residuals: Residuals, columns: np.ndarray, miss: np.ndarray) -> tuple[float, float]:
    """The last weight and the sum of squares of a fit whose parameters stay in their ranges."""
    best = residuals.optimum
    bounds = np.full((columns.shape[1], 2), [-np.inf, np.inf])
    bounds[: len(best.steps)] = (0, 1e-9)  # integers and categories stay
    bounds[: len(best.cube)] = (np.array([0, 1]) - best.cube[:, None]) / best.prior_sd[:, None]
    found = optimize.lsq_linear(columns, miss, bounds.T, method="bvls")
    return float(found.x[-1]), 2 * float(found.cost)
