"""Standard two-level test functions: each maps `(runs, parameters)` to one value per run."""

import numpy as np


def forrester(x):
    return (6 * x[:, 0] - 2) ** 2 * np.sin(12 * x[:, 0] - 4)


def forrester_coarse(x):
    return 0.5 * forrester(x) + 10 * (x[:, 0] - 0.5) - 5


def currin(x):
    a, b = x[:, 0], np.maximum(x[:, 1], 1e-12)
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return (1 - np.exp(-0.5 / b)) * ratio


def currin_coarse(x):
    return np.mean([currin(x + np.array([a, b])) for a in (-0.05, 0.05) for b in (-0.05, 0.05)], 0)


def park(x):
    a, b, c, d = x.T
    root = np.sqrt(a**2 + (b + c**2) * d)
    return (root - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def park_coarse(x):
    a, b, c, _ = x.T
    return (1 + np.sin(a) / 10) * park(x) - 2 * a + b**2 + c**2 + 0.5


def borehole(x, factor=2 * np.pi, offset=1.0):
    well, reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
    log = np.log(reach / well)
    resistance = offset + 2 * length * upper / (log * well**2 * conductivity) + upper / lower
    return factor * upper * (upper_head - lower_head) / (log * resistance)


def borehole_coarse(x):
    return borehole(x, factor=5.0, offset=1.5)


BOREHOLE_RANGES = [
    (0.05, 0.15),
    (100, 50_000),
    (63_070, 115_600),
    (990, 1110),
    (63.1, 116),
    (700, 820),
    (1120, 1680),
    (9855, 12_045),
]

# name: fine function, coarse function, ranges, fine runs, coarse runs
FUNCTIONS = {
    "Forrester": (forrester, forrester_coarse, [(0, 1)], 6, 20),
    "Currin": (currin, currin_coarse, [(0, 1)] * 2, 12, 48),
    "Park": (park, park_coarse, [(0, 1)] * 4, 20, 80),
    "Borehole": (borehole, borehole_coarse, BOREHOLE_RANGES, 30, 120),
}
