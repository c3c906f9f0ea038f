"""What calibration is compared with: plain GLUE and plain least squares."""

import numpy as np
from scipy import optimize, stats

from torchcal.core import scores

BEHAVIOURAL = 0.5
DRAWS = 4000
# Of a range. SciPy's own step is so short that the emulator's rounding swamps the slope.
STEP = 1e-4


def glue_weights(skill):
    """Each run's skill less 0.5. If no run is behavioural, the best stands alone."""
    weights = np.maximum(np.nan_to_num(skill) - BEHAVIOURAL, 0)
    weights = weights if weights.any() else np.eye(len(weights))[np.argmax(skill)]
    return weights / weights.sum()


class Glue:
    """The finest runs, weighted by their Nash-Sutcliffe efficiency at the wet readings."""

    def __init__(self, emulator, settings, runs, cells, values):
        self.emulator, self.settings, self.runs = emulator, settings, runs
        cells, values = cells[values > 0], values[values > 0]
        skill = np.array([scores.nash_sutcliffe(run[cells], values) for run in runs])
        self.weights = glue_weights(skill)
        self.draws = settings[np.random.default_rng(0).choice(len(runs), DRAWS, p=self.weights)]

    def band(self, fixed=None):
        """Mean, 5% and 95% quantiles. No run has the `fixed` values, so the emulator stands in."""
        runs = emulated(self.emulator, self.settings, fixed) if fixed else self.runs
        ends = np.quantile(runs, [0.05, 0.95], axis=0, weights=self.weights, method="inverted_cdf")
        return self.weights @ runs, *ends


class LeastSquares:
    """The emulator's best fit in range, with covariance `s^2 (J'J)^-1` and a band of 1.645 s.

    `s` is the sd of the residuals where the reading or the fit is wet.
    """

    def __init__(self, emulator, settings, runs, cells, values):
        space, self.emulator = emulator.space, emulator

        def residuals(unit):
            return np.nan_to_num(emulator.mean(space.from_unit(unit[None]))[0, cells] - values)

        def slopes(unit):
            here, steps = residuals(unit), np.where(unit < 0.5, STEP, -STEP)
            return np.column_stack([residuals(unit + s) - here for s in np.diag(steps)]) / steps

        nearest = np.argsort(np.nansum((runs[:, cells] - values) ** 2, axis=1))[:3]
        fits = [
            optimize.least_squares(residuals, start, slopes, bounds=(0, 1))
            for start in space.to_unit(settings[nearest]).clip(1e-6, 1 - 1e-6)
        ]
        fit = min(fits, key=lambda each: each.cost)
        wet = (values > 0) | (fit.fun != 0)
        self.sd = np.sqrt(2 * fit.cost / (wet.sum() - len(space)))
        self.best = space.from_unit(fit.x[None])
        covariance = self.sd**2 * np.linalg.inv(fit.jac.T @ fit.jac + 1e-12 * np.eye(len(space)))
        steps = np.random.default_rng(0).multivariate_normal(0 * fit.x, covariance, DRAWS)
        self.draws = self.best + steps * (space.high - space.low)

    def band(self, fixed=None):
        (mean,), reach = emulated(self.emulator, self.best, fixed), stats.norm.ppf(0.95) * self.sd
        return mean, np.maximum(mean - reach, 0), mean + reach


def emulated(emulator, settings, fixed):
    table = emulator.space.table(settings).assign(**fixed or {})
    return emulator.mean(emulator.space.matrix(table))


def glue_chance(runs, image, depth):
    """The chance of flooding, from runs weighted by their critical success index."""
    flooded = runs > depth
    return glue_weights(np.array([scores.fit(run, image) for run in flooded])) @ flooded


def least_squares_chance(emulator, image, depth):
    """The wet/dry map with the fewest wrong pixels among 1,024 settings: a chance of 0 or 1."""
    unit = stats.qmc.Sobol(len(emulator.space), seed=0).random(1024)
    flooded = emulator.mean(emulator.space.from_unit(unit)) > depth
    return flooded[np.nansum((flooded - image) ** 2, axis=1).argmin()].astype(float)
