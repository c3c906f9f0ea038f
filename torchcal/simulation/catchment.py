"""A daily soil-moisture balance of an imaginary catchment, on generated weather.

The balance follows Rushton, Eilers and Carter (2006) in outline. Rain runs off, bypasses the soil
through cracks, or infiltrates. Some of what infiltrates stays near the surface for the next day.
Plants transpire at the potential rate until the soil's deficit passes the readily available water,
and soil at field capacity drains. Runoff and recharge reach the river through linear stores.
"""

from typing import NamedTuple

import numpy as np

from torchcal.core.errors import InputError
from torchcal.core.fields import Field
from torchcal.core.supports import TimeAxis

AREA = 400.0  # km2
LAND_USES = ("woodland", "arable", "pasture", "urban")
_START = np.datetime64("2001-01-01")
_SPIN_UP = 365  # days
_MOST_DAYS = 36_525

# By land use: root depth (m), crop coefficient in winter and summer, and sealed share of ground.
_ROOTS = np.array([1.5, 0.9, 0.6, 0.4])
_WINTER = np.array([0.9, 0.4, 0.85, 0.5])
_SUMMER = np.array([1.15, 1.15, 0.95, 0.6])
_SEALED = np.array([0.0, 0.0, 0.0, 0.6])
# The share of heavy rain that runs off open ground at field capacity.
_RUNOFF = np.array([0.1, 0.35, 0.22, 0.3])
_HEAVY_RAIN = 15.0  # mm a day
_AVAILABLE = 110.0  # mm of water per metre of soil, from field capacity to wilting point
_READILY = 0.5  # the share of it that plants take without stress
_QUICK_DAYS, _SLOW_DAYS = 2.5, 70.0


class Weather(NamedTuple):
    """`rain` and reference `evaporation` in mm, and `summer` from 0 to 1, each `(days,)`."""

    rain: np.ndarray
    evaporation: np.ndarray
    summer: np.ndarray


class Balance(NamedTuple):
    """`runoff`, `recharge` and `evaporation` of each day, and soil `storage` at its end, in mm.

    Storage counts from field capacity, where the soil starts.
    """

    runoff: np.ndarray
    recharge: np.ndarray
    evaporation: np.ndarray
    storage: np.ndarray


def generate_weather(days: int, seed: int) -> Weather:
    """An oceanic climate from 1 January: wet days come in spells, and more often in winter."""
    # NumPy keeps this generator's stream for ever, so the same study gives the same runs.
    chance, amount, cloud = np.random.RandomState(seed).random_sample((days, 3)).T
    summer = 0.5 - 0.5 * np.cos(2 * np.pi * (np.arange(days) - 5) / 365.25)
    wet = np.zeros(days, bool)
    for day in range(days):
        wet[day] = chance[day] < 0.36 + 0.35 * wet[day - 1] - 0.14 * summer[day]
    rain = wet * -np.log1p(-amount) * (7.0 - 1.5 * summer)
    return Weather(rain, (0.4 + 3.0 * summer) * (1.25 - 0.3 * cloud - 0.25 * wet), summer)


def soil_balance(
    weather: Weather, shares: np.ndarray, bypass: float, near_surface: float
) -> Balance:
    """One soil column, whose properties are the land uses' weighted by `shares (land uses,)`."""
    total, sealed = _AVAILABLE * float(shares @ _ROOTS), float(shares @ _SEALED)
    crop = shares @ _WINTER + weather.summer * (shares @ (_SUMMER - _WINTER))
    shed = (1 - sealed) * (shares @ _RUNOFF) * weather.rain / (weather.rain + _HEAVY_RAIN)
    deficit = surface = 0.0
    days = []
    for rain, demand, share in zip(weather.rain, crop * weather.evaporation, shed, strict=True):
        dryness = min(deficit / total, 1.0)
        runoff = rain * (sealed + share * (1 - dryness))
        cracks = bypass * (rain - runoff)
        water = rain - runoff - cracks + surface
        stress = min((1 - dryness) / (1 - _READILY), 1.0)
        evaporation = min(water, demand) + stress * max(demand - water, 0.0)
        surface = near_surface * max(water - demand, 0.0)
        deficit += evaporation + surface - water
        drained, deficit = max(-deficit, 0.0), max(deficit, 0.0)
        days.append((runoff, cracks + drained, evaporation, surface - deficit))
    return Balance(*np.array(days).T)


def catchment(
    *,
    woodland: float = 0.0,
    arable: float = 0.0,
    pasture: float = 0.0,
    urban: float = 0.0,
    bypass: float = 0.2,
    near_surface: float = 0.3,
    days: int = 1095,
    weather_seed: int = 0,
) -> Field:
    """Daily flow in m3/s from 1 January 2001, after a year of spin-up.

    The four land uses are shares of the catchment. `bypass` is the share of infiltration that goes
    straight to the aquifer, and `near_surface` the share of a day's surplus kept for the next.
    """
    shares = np.array([woodland, arable, pasture, urban], dtype=float)
    if not (shares.min() >= 0 and abs(shares.sum() - 1) <= 0.02):
        raise InputError(
            f"The catchment's shares {', '.join(LAND_USES)} are {shares.tolist()}. Give shares "
            "from 0 to 1 that sum to one."
        )
    for name, value, low, high in (
        ("bypass", bypass, 0, 1),
        ("near_surface", near_surface, 0, 1),
        ("days", days, 2, _MOST_DAYS),
        ("weather_seed", weather_seed, 0, 2**32 - 1),
    ):
        if not low <= value <= high:
            raise InputError(f"The catchment cannot use {name} = {value:g}. Give {low} to {high}.")
    weather = generate_weather(_SPIN_UP + int(days), int(weather_seed))
    balance = soil_balance(weather, shares / shares.sum(), bypass, near_surface)
    depth = _routed(balance.runoff, _QUICK_DAYS) + _routed(balance.recharge, _SLOW_DAYS)
    return Field(
        depth[_SPIN_UP:] * AREA * 1000 / 86_400,
        TimeAxis(_START + np.arange(int(days))),
        name="flow",
        units="m3/s",
        source="the built-in catchment model",
    )


def _routed(inflow: np.ndarray, residence: float) -> np.ndarray:
    """The outflow of a linear store that holds water for `residence` days, and starts empty."""
    kept = np.exp(-1 / residence)
    response = (1 - kept) * kept ** np.arange(min(len(inflow), 30 * residence))
    return np.convolve(inflow, response)[: len(inflow)]
