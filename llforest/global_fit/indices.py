"""Projection pursuit: smooth curves along a few sparse linear indices, which all blocks share.

Each new index starts from a guess that is made here, and ``core/search/index_weights.pyx`` refines
it. Long sums use `dot`. The operator @ keeps the GIL whenever its result is small, however long
the sums, and would stop the other members' threads.
"""

from typing import NamedTuple

import numpy as np

from llforest._typing import Floats, Ints
from llforest.core.search.factors import LINEAR
from llforest.core.search.index_weights import IndexWeights
from llforest.global_fit.models import (
    KNOTS,
    MAX_FACTORS,
    N_CURVE_TERMS,
    ROUNDING,
    GlobalModel,
    Indices,
    Products,
    curve_terms,
)
from llforest.global_fit.task import TrainingRows

_MAX_INDICES = 3
_STARTING_COLUMNS, _MAX_PAIRED_COLUMNS = 25, 100
# An index is followed this many standard deviations beyond the values that were seen.
_MARGIN = 0.5
# A curve could fit each of a few rows' noise, so rare dummies are left to the products.
_LEAST_SUPPORT = 15
# Between and beyond its rows, a curve may span this many times the range that it has at them.
_MAX_SWING = 3.0
# That is checked at so many even steps, and so many of the rows.
_PLACES = 60


class _Fit(NamedTuple):
    """The indices' weights and values, the coefficients of the curves, and what they leave."""

    weights: Floats
    indices: Floats
    coefficients: Floats
    residual: Floats


class IndexSearch:
    """`fixed` holds the regressors that have no prior: the multipliers and the adjusters."""

    def __init__(self, rows: TrainingRows) -> None:
        self.rows, covariates = rows, rows.columns[: rows.n_covariates]
        self.means = covariates.mean(axis=1)
        # If any value leaves too few others, it is that of most of the first rows.
        first = np.sort(covariates[:, : 2 * _LEAST_SUPPORT + 1], axis=1)
        support = np.count_nonzero(covariates != first[:, [first.shape[1] // 2]], axis=1)
        self.columns = covariates - self.means[:, None]
        self.columns[support < _LEAST_SUPPORT] = 0
        adjusters = rows.columns[rows.n_covariates :] * rows.roots[0]
        self.fixed = np.vstack([rows.roots[: rows.n_blocks], adjusters])
        self.starts = _Starts(self.columns, rows)

    def model(self) -> GlobalModel:
        """Add indices while the criterion falls."""
        search = IndexWeights(self.rows, self.fixed, KNOTS, ROUNDING, _MAX_INDICES, self.columns)
        fit = _Fit(search.found_weights(), *search.found())
        while len(fit.weights) < _MAX_INDICES:
            if (start := self.starts.best(fit.residual, search.noise)) is None:
                break
            to_beat = search.criterion
            search.add(start)
            larger = _Fit(search.found_weights(), *search.found())
            if not search.criterion < to_beat or self._swings_wildly(larger):
                break
            fit = larger
        return self._as_model(fit)

    def _curves(self, fit: _Fit) -> Floats:
        """Return indices x directions x curve terms."""
        return fit.coefficients[len(self.fixed) :].reshape(-1, len(self.rows.roots), N_CURVE_TERMS)

    def _swings_wildly(self, fit: _Fit) -> bool:
        """Whether a curve goes far astray where no rows hold it, as in the gap of a dummy."""
        ordered, steps = np.sort(fit.indices, axis=1), np.linspace(0, 1, _PLACES)
        low, high = ordered[:, :1] - _MARGIN, ordered[:, -1:] + _MARGIN
        seen = ordered[:, (steps * (ordered.shape[1] - 1)).astype(int)]
        places = np.hstack([low + steps * (high - low), seen])
        terms = curve_terms(places.ravel())[0].reshape(N_CURVE_TERMS, *places.shape)
        values = (self._curves(fit) @ terms.swapaxes(0, 1)).reshape(len(places), -1, 2, _PLACES)
        anywhere, at_rows = np.ptp(values, axis=3).max(axis=1).T
        return bool(np.any(anywhere > _MAX_SWING * at_rows))

    def _as_model(self, fit: _Fit) -> GlobalModel:
        rows, n_fixed = self.rows, len(self.fixed)
        column, shape = np.zeros((2, n_fixed, MAX_FACTORS), np.int64)
        column[rows.n_blocks :, 0] = np.arange(rows.n_covariates, len(rows.columns))
        shape[rows.n_blocks :, 0] = LINEAR
        blocks = np.eye(rows.n_blocks)[[*range(rows.n_blocks), *[0] * rows.n_adjusters]]
        coefficients = rows.spread * fit.coefficients[:n_fixed, None] * blocks
        coefficients[0, 0] += rows.centre
        reach = np.full(n_fixed, np.inf)
        indices = Indices(
            np.hstack([fit.weights, np.zeros((len(fit.weights), rows.n_adjusters))]),
            fit.weights @ self.means,
            fit.indices.min(axis=1) - _MARGIN,
            fit.indices.max(axis=1) + _MARGIN,
            rows.spread * self._curves(fit).transpose(0, 2, 1) @ rows.directions,
        )
        return GlobalModel(
            Products(column, shape, np.zeros(shape.shape), -reach, reach, coefficients), indices
        )


class _Starts:
    """Guesses at a new index, two for each direction. Arrays have the directions first."""

    def __init__(self, columns: Floats, rows: TrainingRows) -> None:
        self.columns, self.roots, self.n_blocks = columns, rows.roots, rows.n_blocks
        squares = rows.roots**2
        self.totals = squares.sum(axis=1)[:, None]
        self.means = squares.dot(columns.T) / self.totals
        self.spreads = squares.dot(columns.T**2) - self.totals * self.means**2
        self.bounded = columns.astype(np.float32).clip(-2.5, 2.5)
        self.bounded_squares = self.bounded**2

    def best(self, residual: Floats, noise: float) -> Floats | None:
        """Return the best of the residual's linear trends and main axes of curvature."""
        scores = self.roots * residual
        weights = np.vstack([self._trends(scores), self._axes(scores.astype(np.float32))])
        largest = np.abs(weights).max(axis=1, keepdims=True)
        weights *= np.abs(weights) > 0.03 * largest
        indices = weights.dot(self.columns)
        spreads = np.sqrt(np.einsum("si,si->s", indices, indices) / len(residual))[:, None]
        if not (varies := (spreads > 1e-9 * largest)[:, 0]).any():
            return None
        weights, indices = weights[varies] / spreads[varies], indices[varies] / spreads[varies]
        shapes = np.stack([np.ones(indices.shape), indices, np.abs(indices)], axis=1)
        designs = shapes[:, None] * self.roots[: self.n_blocks, None]
        designs = designs.reshape(len(weights), -1, len(residual))
        pulls, grams = designs @ residual[:, None], designs @ designs.transpose(0, 2, 1)
        falls = (pulls * np.linalg.solve(grams + 1e-6 * np.eye(grams.shape[1]), pulls)).sum((1, 2))
        gains = falls / noise - np.count_nonzero(weights, axis=1)
        return np.asarray(weights[np.argmax(gains >= gains.max() - 1e-7 * falls.max() / noise)])

    def _trends(self, scores: Floats) -> Floats:
        """Return ridge regressions on the columns that are most correlated with the residual."""
        pulls = scores.dot(self.columns.T) - self.means * scores.sum(axis=1, keepdims=True)
        order = np.argsort(-(pulls**2) / (np.abs(self.spreads) + 1e-9), axis=1)
        best, weights = order[:, :_STARTING_COLUMNS], np.zeros(pulls.shape)
        scaled, means = self.columns[best], np.take_along_axis(self.means, best, axis=1)
        scaled *= self.roots[:, None]
        ridge = 0.05 * np.eye(best.shape[1]) - means[:, :, None] * means[:, None]
        grams = np.array([each.dot(each.T) for each in scaled]) + self.totals[:, None] * ridge
        found = np.linalg.solve(grams, np.take_along_axis(pulls, best, axis=1)[:, :, None])
        np.put_along_axis(weights, best, found[:, :, 0], axis=1)
        return weights

    def _axes(self, scores: Floats) -> Floats:
        """Return principal Hessian directions (Li, 1992), from the entries that stand out."""
        weights = np.zeros((len(scores), len(self.columns)))
        for own, score in zip(weights, scores, strict=True):
            best: slice | Ints = slice(None)
            if len(own) > _MAX_PAIRED_COLUMNS:
                best = np.argsort(-np.abs(self.bounded_squares.dot(score)))[:_MAX_PAIRED_COLUMNS]
            bounded, squares = self.bounded[best], self.bounded_squares[best]
            hessian, scaled = (bounded * score).dot(bounded.T), squares * score**2
            statistics = np.abs(hessian) / (np.sqrt(scaled.dot(squares.T)) + 1e-9)
            sizes, axes = np.linalg.eigh(
                hessian * (statistics >= min(2.5, 0.999 * statistics.max()))
            )
            # A pair of columns gives two axes of equal size, and rounding must not choose.
            own[best] = axes[:, -1 if sizes[-1] > -0.999 * sizes[0] else 0]
        return weights
