import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchcal.core import scores

PREDICTED = [0, 2, 3, 0, 1, np.nan, 5]
OBSERVED = [0, 1, 1, 2, 0, 7, np.nan]


def test_scores_against_values_worked_by_hand():
    assert scores.rmse(PREDICTED, OBSERVED) == pytest.approx(2**0.5)
    assert scores.euclidean_distance(PREDICTED, OBSERVED) == pytest.approx(10**0.5)
    assert scores.percent_bias(PREDICTED, OBSERVED) == 50
    assert scores.nash_sutcliffe(PREDICTED, OBSERVED) == pytest.approx(1 - 10 / 2.8)
    assert scores.fit(PREDICTED, OBSERVED) == 2 / 4
    assert scores.correctness(PREDICTED, OBSERVED) == 2 / 3
    assert scores.fit(PREDICTED, OBSERVED, areas=np.arange(7)) == 3 / 10
    assert scores.correctness(PREDICTED, OBSERVED, threshold=1) == 0
    summary = scores.residual_summary(PREDICTED, OBSERVED)
    assert [summary[key] for key in ("mean", "min", "median", "max")] == [0.4, -2, 1, 2]


def test_undefined_scores_are_nan():
    assert np.isnan(scores.fit([0], [0]))
    assert np.isnan(scores.percent_bias([1], [0]))
    assert np.isnan(scores.rmse([np.nan], [1]))


@given(st.lists(st.tuples(st.floats(0, 9), st.floats(0, 9)), max_size=9))
def test_fit_is_symmetric_and_at_most_correctness(pairs):
    one, other = np.array([(1, 1), *pairs]).T
    assert 0 < scores.fit(one, other) == scores.fit(other, one) <= scores.correctness(one, other)
