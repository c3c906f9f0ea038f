"""What the coarse runs save."""

from types import SimpleNamespace

import numpy as np
import pytest

import torchcal
from torchcal import InputError, Level, Study
from torchcal.validation.saving import saving_of


def two_levels(fine=8, coarse=100, costs=(0.5, 10)):
    x = np.random.default_rng(0).permutation(np.linspace(0, 1, coarse))
    cheap, dear = np.sin(12 * x), 1.2 * np.sin(12 * x) + x
    levels = [Level("c", x, cheap, cost=costs[0]), Level("f", x[:fine], dear[:fine], cost=costs[1])]
    return Study({"x": (0, 1)}, levels)


def erring(rate):
    """Emulators of the coarse level whose error is their runs to the power `-rate`."""
    return lambda study: SimpleNamespace(mean=lambda x: np.sin(12 * x) + len(study.fine) ** -rate)


@pytest.mark.parametrize(
    ("rate", "gain", "runs", "at_least"),
    [(0.5, 2, 32, False), (2, 9, 24, False), (1, 99, 64, True)],
)
def test_the_learning_curve_is_followed_as_far_as_it_was_measured(rate, gain, runs, at_least):
    saving = saving_of(two_levels(), gain, erring(rate), 0)
    assert saving.rate == pytest.approx(rate)
    assert (saving.equivalent_runs, saving.at_least) == (runs, at_least)
    assert (saving.cost, saving.equivalent_cost) == (130, 10 * runs)
    assert (
        f"{'at least' if at_least else 'about'} {runs} fine runs instead of 8" in saving.finding()
    )


def test_nothing_is_claimed_that_was_not_measured():
    assert saving_of(two_levels(), 2, erring(-1), 0) is None
    assert saving_of(two_levels(4, 6), 2, erring(1), 0) is None
    saving = saving_of(two_levels(costs=(None, 10)), 2, erring(1), 0)
    assert saving.cost is saving.equivalent_cost is None
    assert "Give every level a 'cost'" in saving.finding()


@pytest.mark.parametrize("cost", [0, -1, np.nan, "an hour"])
def test_a_cost_is_a_number_above_zero(cost):
    with pytest.raises(InputError, match="above zero"):
        two_levels(costs=(cost, 1))


def test_validate_reports_the_saving():
    model = {"input_map": {"warp": False, "mix": False}}
    metrics = torchcal.validate(two_levels(coarse=40), model=model, folds=2, truths=0).metrics
    runs = metrics["saving"]["equivalent_runs"]
    assert runs > 12
    assert (
        f"Those would cost {10 * runs}, which is {runs / 10:.2g} times" in metrics["findings"][-1]
    )
