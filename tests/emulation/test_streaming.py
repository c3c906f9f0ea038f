import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchcal.emulation.basis import streaming
from torchcal.emulation.basis.components import Basis
from torchcal.emulation.basis.streaming import StreamedBasis


def streamed(matrix, components, block):
    stream = StreamedBasis(matrix.shape[1], components)
    for start in range(0, len(matrix), block):
        stream.add([matrix[start : start + block]])
    return stream


@given(rows=st.integers(2, 2500), block=st.integers(5, 1500))
def test_low_rank_rows_give_the_dense_basis_however_they_arrive(rows, block):
    rng = np.random.default_rng(rows)
    drift = np.linspace(0, 9, rows)[:, None]  # so that every block has another mean
    matrix = 50 + (rng.normal(size=(rows, 4)) * [8, 4, 2, 1] + drift) @ rng.normal(size=(4, 30))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streaming, "_MOST_BUFFERED", 64)
        found = streamed(matrix, 4, block).basis()
    _, singular, vectors = np.linalg.svd(matrix - matrix.mean(axis=0), full_matrices=False)
    count = min(4, rows - 1)
    np.testing.assert_allclose(found.mean, matrix.mean(axis=0))
    np.testing.assert_allclose(found.variances, singular[:count] ** 2 / (rows - 1), rtol=1e-6)
    np.testing.assert_allclose(abs(found.vectors @ vectors[:count].T), np.eye(count), atol=1e-6)


def test_full_rank_rows_lose_almost_nothing_more_than_the_dense_basis(monkeypatch):
    monkeypatch.setattr(streaming, "_MOST_BUFFERED", 30)
    matrix = np.random.default_rng(0).normal(size=(400, 200)) / np.arange(1, 201)
    stream = streamed(matrix, 10, 7)

    def lost(basis):
        return np.square(basis.reconstruct(basis.project(matrix)) - matrix).sum()

    assert lost(stream.basis()) < 1.002 * lost(Basis.of(matrix).leading(10))
    assert stream.variance() == pytest.approx(matrix.var(axis=0, ddof=1).sum())


def test_constant_rows_have_no_components():
    assert len(streamed(np.ones((9, 4)), 3, 2).basis()) == 0


def test_the_components_of_a_known_covariance_are_those_of_its_rows():
    random = np.random.default_rng(0)
    span = np.linalg.qr(random.normal(size=(9, 3)))[0].T
    coefficients = random.normal(size=(50, 3)) @ random.normal(size=(3, 3))
    expected = Basis.of(coefficients @ span)
    found = Basis.within(expected.mean, span, np.cov(coefficients.T))
    np.testing.assert_allclose(found.variances, expected.variances)
    np.testing.assert_allclose(abs(found.vectors @ expected.vectors.T), np.eye(3), atol=1e-9)
