"""Takes fixed effects out of columns, without a dummy for any group."""

from collections.abc import Sequence

import numpy as np

from llforest._typing import Floats, Ints
from llforest.errors import DataError

_TOLERANCE = 1e-11
_MAX_STEPS, _MAX_RESTARTS = 2000, 6
# A column that keeps less than this share of its size is all fixed effects, but for rounding.
_NOTHING_LEFT = 1e-7


class Absorber:
    """The residual maker M of weighted least squares on some groupings of the rows.

    Rows without weight play no part, and get zeros.
    """

    def __init__(self, groupings: Sequence[Ints], weight: Floats) -> None:
        import pyhdfe

        self.groupings, self.weight = groupings, weight
        self._used = np.flatnonzero(weight > 0)
        own = weight[self._used, None]
        self._root, self._weights = np.sqrt(own), own if np.ptp(own) else None
        self._passes = [
            pyhdfe.create(codes[self._used, None], drop_singletons=False, compute_degrees=False)
            for codes in groupings
        ]

    def demean(self, values: Floats) -> Floats:
        """Return what the fixed effects leave of a vector, or of each column of a matrix."""
        columns = values.reshape(len(values), -1)
        residuals = np.zeros(columns.shape)
        for k in range(columns.shape[1]):
            column = columns[self._used, k : k + 1]
            column = column - column.mean()
            if size := np.abs(column).max():
                left = self._demean(column / size)
                residuals[self._used, k] = size * left[:, 0] * (np.abs(left).max() > _NOTHING_LEFT)
        return residuals.reshape(values.shape)

    def _demean(self, column: Floats) -> Floats:
        """Speed up alternating projections by conjugate gradients (Hernandez-Ramos et al., 2011).

        Plain sweeps need thousands of rounds where few workers link the firms, and pyhdfe's own
        acceleration takes no weights.
        """
        from scipy.sparse.linalg import LinearOperator, cg

        column = self._passes[0].residualize(column, self._weights)
        if len(self._passes) == 1:
            return column

        def removed(scaled: Floats) -> Floats:
            # A sweep that returns the way it came is symmetric, as the solver needs.
            swept = scaled[:, None] / self._root
            for each in (*self._passes[1:], *self._passes[-2::-1]):
                swept = each.residualize(swept, self._weights)
            return scaled - (swept * self._root)[:, 0]

        scaled = (column * self._root)[:, 0]
        operator = LinearOperator((len(scaled), len(scaled)), removed, dtype=float)
        limit = _TOLERANCE * max(float(np.linalg.norm(scaled)), 1e-3)
        # The relative tolerance changed its name between SciPy versions, so it is left alone and
        # each call takes out what the last one left.
        for _ in range(_MAX_RESTARTS):
            excess = removed(scaled)
            if np.linalg.norm(excess) <= limit:
                return np.asarray(scaled[:, None] / self._root)
            scaled = scaled - cg(operator, excess, atol=limit / 2, maxiter=_MAX_STEPS)[0]
        raise DataError(
            "The fixed effects could not be absorbed, as very few rows link their groups. Use "
            "fewer or coarser fixed effects, or keep a well-connected part of the data."
        )
