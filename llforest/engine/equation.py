"""The local equation's data, laid out for the ridge kernel."""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Floats
from llforest.core.simd import ROW_PADDING
from llforest.engine.sample import Sample
from llforest.engine.terms import Terms

_ROWS_AT_ONCE = 16384


@dataclass(frozen=True, eq=False)
class Equation:
    """Training rows as ``core/ridge.pxd`` describes them."""

    matrix: Floats
    n_terms: int
    outcome: Floats
    weight: Floats | None
    treatment: Floats | None
    instrument: Floats | None

    @property
    def n_blocks(self) -> int:
        """Sets of coefficients: the level's, and perhaps the effect's."""
        return 1 if self.treatment is None else 2

    @property
    def n_grams(self) -> int:
        """The number of distinct weighted Gram matrices in the system."""
        return 1 if self.treatment is None else 3 if self.instrument is None else 4


@dataclass(frozen=True, eq=False)
class Penalties:
    """Lambdas as candidates x blocks x terms. Infinity leaves a term out."""

    values: Floats
    by_term: bool = False


def row_width(n_terms: int) -> int:
    """Return the padded length of a row: constant, terms, outcome and carried residual."""
    return -(-(n_terms + 3) // ROW_PADDING) * ROW_PADDING


def build_equation(sample: Sample, terms: Terms, carried: Floats | None = None) -> Equation:
    """Lay out a sample's terms. `carried` is a second outcome, fitted alongside the first."""
    n_rows, n_terms = len(sample.outcome), len(terms)
    size = n_rows * row_width(n_terms)
    # Rows that start on a cache line halve the cost of vector loads.
    buffer = np.zeros(size + 8)
    start = -buffer.ctypes.data % 64 // 8
    matrix = buffer[start : start + size].reshape(n_rows, -1)
    matrix[:, 0] = 1.0
    for first in range(0, n_rows, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        matrix[rows, 1 : n_terms + 1] = terms.evaluate(sample.x[rows])
    matrix[:, n_terms + 1] = sample.outcome
    if carried is not None:
        matrix[:, n_terms + 2] = carried
    return Equation(
        matrix, n_terms, sample.outcome, sample.weight, sample.treatment, sample.instrument
    )
