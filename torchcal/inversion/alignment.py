"""Coefficients of an observation that has gaps, or other times or cells than the runs."""

import numpy as np
from scipy import sparse

from torchcal.core.observing import overlay
from torchcal.core.supports import Support
from torchcal.emulation.basis.components import Basis
from torchcal.inversion.problem import Cases


def interpolation(support: Support, cells: np.ndarray, observed: Support) -> sparse.csr_array:
    """A matrix `(observed cells, cells)`, with an empty row for each that cannot be used."""
    matrix = overlay(observed, np.arange(observed.size), support, "between")[1][:, cells]
    used = matrix.sum(axis=1) > 1 - 1e-6
    matrix = sparse.csr_array(matrix.multiply(used[:, None]))
    matrix.eliminate_zeros()
    return matrix


class View:
    """The basis as seen at some points, each a blend of cells given by `matrix (points, cells)`.

    What is seen is kept as it is. The rest takes its Gaussian conditional mean, given the
    variances of the coefficients and independent error of sd `rest` at each point.
    """

    def __init__(self, basis: Basis, matrix: sparse.csr_array, rest: float) -> None:
        self.complete = (
            matrix.shape[0] == matrix.shape[1] == matrix.nnz == len(np.unique(matrix.indices))
        )
        self._mean, self._vectors = matrix @ basis.mean, matrix @ basis.vectors.T
        self._gram = self._vectors.T @ self._vectors
        seen, axes = np.linalg.eigh(self._gram)
        ridge = np.diag((rest**2 + 1e-12 * basis.variances[0]) / basis.variances)
        guess = np.linalg.inv(self._gram + ridge)
        self._solve = guess + (axes / seen.clip(1)) @ axes.T @ ridge @ guess
        self._leak = axes * np.sqrt((seen * (1 - seen)).clip(0))

    def coefficients(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(rows, components)` of `(rows, points)`, and the root mean square that they leave."""
        centred = values - self._mean
        coefficients = centred @ self._vectors @ self._solve.T
        left = centred - coefficients @ self._vectors.T
        return coefficients, np.sqrt(np.square(left).mean(axis=1))

    def degrade(self, cases: Cases) -> np.ndarray:
        """The coefficients that these cases would get if seen only at the same points."""
        white = np.random.default_rng(0).standard_normal(cases.coefficients.shape)
        leaked = cases.rest[:, None] * white @ self._leak.T
        return (cases.coefficients @ self._gram + leaked) @ self._solve.T
