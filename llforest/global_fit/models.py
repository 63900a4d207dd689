"""One global model: a sum of products of simple factors, and of curves along linear indices.

Both read standardised `columns`, which have a row for each column. Both give rows x blocks: the
level, and then the coefficient of each regressor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TypeVar

import numpy as np

from llforest._typing import Array, Floats, Ints
from llforest.core.search.curves import line_and_hinges
from llforest.core.search.factors import product_values
from llforest.engine.terms import Terms

MAX_FACTORS = 3
# A curve is a line, plus a rounded hinge at each of these values of a standardised index.
KNOTS, ROUNDING = np.linspace(-3, 3, 9), 0.5
N_CURVE_TERMS = 1 + len(KNOTS)


def as_columns(terms: Terms, x: Floats, rows: Ints, adjusters: Floats) -> Floats:
    """Return what a model reads at some rows. `adjusters` has all the rows of x."""
    columns = np.empty((len(terms) + adjusters.shape[1], len(rows)))
    terms.evaluate(x, rows, columns[: len(terms)].T)
    columns[len(terms) :] = adjusters[rows].T
    return columns


@dataclass(frozen=True, eq=False)
class Products:
    """Row t of `column`, `shape` and `knot` has a product's factors. It stays in [low, high]."""

    column: Ints
    shape: Ints
    knot: Floats
    low: Floats
    high: Floats
    coefficients: Floats

    @classmethod
    def none(cls, n_blocks: int) -> "Products":
        """Return no products at all."""
        codes, ends = np.zeros((0, MAX_FACTORS), np.int64), np.zeros(0)
        return cls(codes, codes, np.zeros(codes.shape), ends, ends, np.zeros((0, n_blocks)))

    def values(self, columns: Floats) -> Floats:
        """Return products x rows."""
        values = product_values(columns, self.column, self.shape, self.knot)
        return np.clip(values, self.low[:, None], self.high[:, None], out=values)

    def evaluate(self, columns: Floats) -> Floats:
        """Return the sum of the products times their coefficients."""
        return self.values(columns).T @ self.coefficients


@dataclass(frozen=True, eq=False)
class Indices:
    """Index m is `weights[m]` times the columns, less `centre[m]`. It stays in [low, high].

    `coefficients` is indices x curve terms x blocks.
    """

    weights: Floats
    centre: Floats
    low: Floats
    high: Floats
    coefficients: Floats

    @classmethod
    def none(cls, n_columns: int, n_blocks: int) -> "Indices":
        """Return no indices at all."""
        ends, coefficients = np.zeros(0), np.zeros((0, N_CURVE_TERMS, n_blocks))
        return cls(np.zeros((0, n_columns)), ends, ends, ends, coefficients)

    def curves(self, columns: Floats) -> Floats:
        """Return indices x rows x blocks."""
        indices = (self.weights @ columns - self.centre[:, None]).T.clip(self.low, self.high).T
        curves = np.empty((*indices.shape, self.coefficients.shape[2]))
        for m, index in enumerate(indices):
            curves[m] = curve_terms(index)[0].T @ self.coefficients[m]
        return curves

    def evaluate(self, columns: Floats) -> Floats:
        """Return the sum of the curves."""
        return np.asarray(self.curves(columns).sum(axis=0))


def curve_terms(index: Floats) -> tuple[Floats, Floats]:
    """Return the terms that a curve is made of, and their derivatives, as terms x rows."""
    return line_and_hinges(np.ascontiguousarray(index), KNOTS, ROUNDING)


@dataclass(frozen=True, eq=False)
class GlobalModel:
    """The sum of some products and some curves."""

    products: Products
    indices: Indices

    def evaluate(self, columns: Floats) -> Floats:
        """Return rows x blocks."""
        return self.products.evaluate(columns) + self.indices.evaluate(columns)


Part = TypeVar("Part", Products, Indices)


def take(part: Part, chosen: Array | slice) -> Part:
    """Return some of the products, or of the indices."""
    return type(part)(*(getattr(part, field.name)[chosen] for field in fields(part)))


def joined(parts: Sequence[Part]) -> Part:
    """Return all the products, or all the indices, of several."""
    names = [field.name for field in fields(parts[0])]
    return type(parts[0])(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))


def combined(models: Sequence[GlobalModel], readouts: Sequence[Floats]) -> GlobalModel:
    """Return the sum of each model times its blocks x outputs matrix, less any idle parts."""

    def total(parts: list[Part]) -> Part:
        pairs = zip(parts, readouts, strict=True)
        whole = joined([replace(part, coefficients=part.coefficients @ by) for part, by in pairs])
        others = tuple(range(1, whole.coefficients.ndim))
        return take(whole, np.flatnonzero(whole.coefficients.any(axis=others)))

    return GlobalModel(total([m.products for m in models]), total([m.indices for m in models]))
