import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from torchcal.emulation.novelty import limit, novelty


@given(st.integers(2, 60), st.floats(0, 2), st.sampled_from([0, 1e6]))
def test_novelty_is_the_nearest_distance_over_the_widest_gap(count, noise, offset):
    random = np.random.default_rng(count)
    runs, observed = (offset + random.normal(size=(rows, 9)) for rows in (count, 4))
    widest = np.sort(cdist(runs, runs))[:, 1].max() / 3
    expected = cdist(observed, runs).min(axis=1) / 3 / np.hypot(widest, noise)
    np.testing.assert_allclose(novelty(runs, observed, noise), expected, rtol=1e-6)
    assert float(novelty(runs, observed[0], noise)) == pytest.approx(expected[0])


def test_one_freak_does_not_set_the_limit():
    runs = np.append(np.arange(99.0), 1000)[:, None]
    assert novelty(runs, np.array([-5.0]), share=0.9) == pytest.approx(5)
    assert (limit(runs, 2), limit(runs, 2, share=0.5)) == (2000, 99)


def test_runs_that_are_all_alike_give_a_finite_novelty():
    same, other = novelty(np.ones((3, 2)), np.array([[1.0, 1], [1, 2]]))
    assert same == 0 and 1e9 < other < np.inf
