"""Small studies whose truth is a formula."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.stats import qmc

from torchcal import Grid, Level, Output, Posterior, Study
from torchcal.core.parameters import ParameterSpace

RANGES = {"rough": (0.5, 2.0), "tilt": (-1.0, 1.0)}
FINE = Grid.north_up(24, 40, west=500_000, north=4_000_240, cell=10, crs="EPSG:32618")
COARSE = Grid.north_up(6, 10, west=500_000, north=4_000_240, cell=40, crs="EPSG:32618")


def design(count, seed):
    low, high = np.array(list(RANGES.values())).T
    return qmc.scale(qmc.LatinHypercube(2, seed=seed).random(count), low, high)


def terrain(grid):
    x, y = ((grid.points - (500_000, 4_000_000)) / (400, 240)).T
    return 4 * abs(y - 0.5) + 0.2 * np.sin(9 * x)


def depth(settings, grid=FINE, bias=0.0):
    """A valley filled to a level that rises with `rough` and slopes with `tilt`."""
    rough, tilt = np.atleast_2d(settings).T[..., None]
    x = (grid.points[:, 0] - 500_000) / 400
    level = 1 + 0.6 * np.log(rough) + 0.3 * np.sin(tilt) * (x - 0.5) * rough + bias
    return np.maximum(level - terrain(grid), 0)


def valley(fine=20, coarse=40):
    cheap, dear = design(coarse, 1), design(fine, 2)
    levels = [
        Level("coarse", cheap, depth(cheap, COARSE, 0.1), support=COARSE, terrain=terrain(COARSE)),
        Level("fine", dear, depth(dear), support=FINE, terrain=terrain(FINE)),
    ]
    return Study(RANGES, levels, output=Output("depth", "m", lower=0))


def noisy(values, sd, seed):
    """Noise on the wet cells, cut at zero."""
    noise = np.random.default_rng(seed).normal(0, sd, values.shape)
    return np.maximum(values + noise * (values > 0), 0)


# A flood that the valley cannot make: its surface has a wave.
(REAL,) = depth([1.2, 0.2], bias=0.12 * np.sin(7 * (FINE.points[:, 0] - 500_000) / 400))
DRAWS = np.column_stack([np.random.default_rng(0).uniform(1, 1.5, 400), np.full(400, 0.2)])


def posterior_of(draws=DRAWS, names=tuple(RANGES)):
    columns = {
        n: (("chain", "draw"), c.reshape(2, -1)) for n, c in zip(names, draws.T, strict=True)
    }
    space = ParameterSpace.of(dict.fromkeys(names, (-9, 9)))
    return Posterior(space, xr.Dataset(columns), xr.Dataset(columns), {}, [], [])


def with_error(posterior, **changes):
    (flood,) = posterior.floods
    return replace(posterior, floods=(replace(flood, error=replace(flood.error, **changes)),))


def curve(settings):
    rough, tilt = np.atleast_2d(settings).T[..., None]
    return np.log(rough) * np.linspace(1, 2, 8) + np.sin(2 * tilt) * np.linspace(-1, 1, 8)


def curves():
    """A study of two components that trains in a moment."""
    cheap, dear = design(20, 1), design(14, 2)
    levels = [Level("coarse", cheap, 0.9 * curve(cheap) + 0.1), Level("fine", dear, curve(dear))]
    return Study(RANGES, levels)
