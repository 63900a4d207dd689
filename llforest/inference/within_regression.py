"""A regression beside fixed effects with very many coefficients, one for each group of rows.

Demeaning spreads each group's column over all the rows. So the columns are kept sparse, as they
were before demeaning, and only one is ever dense at a time. The results are those of `regress`.
"""

from functools import cached_property
from typing import Any

import numpy as np

from llforest._typing import Floats
from llforest.errors import DataError
from llforest.inference.absorption import Absorber
from llforest.inference.uncertainty import Linearised, Units

# Demeaning is iterative, so a singular matrix can seem to be this far from one.
_SINGULAR = 1e-9


class WithinRegression:
    """Regresses a demeaned `outcome` on sparse `regressors`, with as many sparse `instruments`."""

    def __init__(
        self, outcome: Floats, regressors: Any, instruments: Any, absorber: Absorber, units: Units
    ) -> None:
        self._x, self._z, self._absorber, self._units = regressors, instruments, absorber, units
        self._share, (n_rows, self.n_params) = units.share, regressors.shape
        self._cross, x_norms = self._moments(regressors)
        self._gram, self._z_norms = self._moments(instruments)
        scale = np.outer(self._z_norms, x_norms)
        if (
            n_rows <= self.n_params
            or not scale.all()
            or np.linalg.matrix_rank(self._cross / scale, _SINGULAR) < self.n_params
        ):
            raise DataError("The groups' effects are collinear with the fixed effects.")
        self._inverse = np.linalg.inv(self._cross / scale) / scale.T
        self._params = self._inverse @ (instruments.T @ (self._share * outcome))
        self._residual = self._inflation * (outcome - self._demeaned(regressors, self._params))

    def _demeaned(self, columns: Any, coefficients: Floats) -> Floats:
        return self._absorber.demean(columns @ coefficients)

    def _moments(self, columns: Any) -> tuple[Floats, Floats]:
        """Return the instruments' products with some columns, and those columns' lengths."""
        products, norms = [], []
        for picked in np.eye(self.n_params):
            column = self._demeaned(columns, picked)
            # Demeaning is a projection, so it need only be done on one side.
            products.append(self._z.T @ (self._share * column))
            norms.append(np.sqrt(self._share @ column**2))
        return np.column_stack(products), np.array(norms)

    @cached_property
    def _whitener(self) -> Floats:
        """The combinations of the instruments that are orthonormal, as columns."""
        values, vectors = np.linalg.eigh(self._gram / np.outer(self._z_norms, self._z_norms))
        return np.asarray(vectors / np.sqrt(np.abs(values)) / self._z_norms[:, None])

    @cached_property
    def _inflation(self) -> Floats | float:
        """The factor on the residuals that gives HC3, or with clusters CR1."""
        n_rows = len(self._share)
        if self._units.clusters is not None:
            return float(np.sqrt((n_rows - 1) / (n_rows - self.n_params)))
        squares = sum(self._demeaned(self._z, each) ** 2 for each in self._whitener.T)
        return np.asarray(1 / np.maximum(1 - self._share * squares, 1e-8))

    def coefficient(self, j: int, is_ratio: bool) -> Linearised:
        """Return one coefficient; if it `is_ratio`, with what an Anderson-Rubin set needs."""
        loading = self._share * self._demeaned(self._z, self._inverse[j])
        leverage = (loading / np.abs(loading).max()) ** 2 / self._units.weight
        denominator = None
        if is_ratio:
            first_stage = self._z @ (self._whitener @ (self._whitener.T @ self._cross[:, j]))
            unexplained = self._absorber.demean(self._x[:, [j]].toarray()[:, 0] - first_stage)
            denominator = loading * self._inflation * unexplained
        return Linearised(
            float(self._params[j]),
            loading * self._residual,
            loading,
            leverage / leverage.sum(),
            self.n_params,
            denominator,
        )
