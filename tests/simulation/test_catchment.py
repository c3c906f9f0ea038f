import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchcal
from torchcal import InputError
from torchcal.core.scores import nash_sutcliffe
from torchcal.examples.catchment import OBSERVED, TRUTH, write_catchment_example
from torchcal.formats.observations.kinds import read_observations
from torchcal.simulation.catchment import AREA, catchment, generate_weather, soil_balance

WEATHER = generate_weather(365 * 4, 0)


@given(st.integers(0, 1000), st.floats(0, 1), st.floats(0, 1))
def test_the_soil_conserves_water(seed, bypass, near_surface):
    shares = np.random.default_rng(seed).dirichlet([0.5] * 4)
    balance = soil_balance(WEATHER, shares, bypass, near_surface)
    fluxes = np.array([balance.runoff, balance.recharge, balance.evaporation])
    assert fluxes.min() >= 0
    assert np.cumsum(WEATHER.rain - fluxes.sum(axis=0)) == pytest.approx(balance.storage, abs=1e-8)


def test_the_river_carries_what_the_soil_sheds():
    balance = soil_balance(WEATHER, np.array([0, 0, 1, 0]), 0.2, 0.3)
    millimetres = catchment(pasture=1).values.sum() * 86_400 / (AREA * 1000)
    assert millimetres == pytest.approx((balance.runoff + balance.recharge)[365:].sum(), rel=0.05)


def test_land_use_and_bypass_act_as_they_do_in_nature():
    wood, grass = catchment(woodland=1).values, catchment(pasture=1).values
    town = catchment(pasture=0.6, urban=0.4).values
    assert wood.mean() < grass.mean() < town.mean()
    assert wood.max() < grass.max() < town.max()
    assert catchment(pasture=1, bypass=0.4).values.min() > grass.min() > 0
    with pytest.raises(InputError, match="sum to one"):
        catchment(pasture=0.5)
    with pytest.raises(InputError, match="bypass = 2"):
        catchment(pasture=1, bypass=2)


def test_the_example_is_a_study_whose_truth_fits_its_gauge(tmp_path):
    study = torchcal.read_study(write_catchment_example(tmp_path))
    first = dict(zip(study.space.names, study.inputs(study.fine)[0], strict=True))
    assert study.fine.support.dated
    assert study.fine.field(0).values == pytest.approx(catchment(**first).values, rel=1e-5)
    (gauge,) = read_observations(tmp_path / OBSERVED, study.fine.support, study.output)
    assert 0.95 < nash_sutcliffe(catchment(**TRUTH).values, gauge.field.values) < 1
