"""Projection pursuit: smooth curves along a few sparse linear indices, which all blocks share.

Every weight of an index, and each curve's line and bends, have a normal prior. Gauss-Newton steps
alternate with MacKay's updates of those priors, which switch off what the data do not support.
Long sums use `dot`, for the reason given in `selection`.
"""

from dataclasses import dataclass, replace

import numpy as np

from llforest._typing import Floats, Ints
from llforest.core.search.factors import LINEAR
from llforest.global_fit.models import (
    MAX_FACTORS,
    N_CURVE_TERMS,
    GlobalModel,
    Indices,
    Products,
    curve_terms,
)
from llforest.global_fit.task import TrainingRows

_MAX_INDICES, _MAX_STEPS = 3, 12
_STARTING_COLUMNS, _WOKEN_COLUMNS, _MAX_PAIRED_COLUMNS = 25, 12, 100
# MacKay's rule keeps whatever has a t statistic above one. These factors ask for more.
_WEIGHT_STRICTNESS, _CURVE_STRICTNESS = 2.0, 1.3
# A weight is set to zero once its prior has left it less than this of a degree of freedom.
_LEAST_FREEDOM = 0.08
# Each degree of freedom costs this share of what it does in Schwarz's criterion.
_FREEDOM_COST = 0.7
# An index is followed this many standard deviations beyond the values that were seen.
_MARGIN = 0.5
# A curve could fit each of a few rows' noise, so rare dummies are left to the products.
_LEAST_SUPPORT = 15
# Between and beyond its rows, a curve may span this many times the range that it has at them.
_MAX_SWING = 3.0


@dataclass(frozen=True, eq=False)
class _Fit:
    """The indices' weights, the precisions of their priors and the curves', and the noise."""

    weights: Floats
    weight_precisions: Floats
    curve_precisions: Floats
    noise: float
    criterion: float = np.inf


class _Curves:
    """The best curves along some indices. `slopes` is the fit's derivative in each index."""

    def __init__(self, search: "IndexSearch", fit: _Fit, indices: Floats) -> None:
        roots, target, n_fixed = search.rows.roots, search.rows.target, len(search.fixed)
        shape = (len(fit.weights), len(roots), N_CURVE_TERMS)
        self.indices = indices
        self.design = np.empty((n_fixed + np.prod(shape), len(target)))
        self.design[:n_fixed] = search.fixed
        blocks, derivatives = self.design[n_fixed:].reshape(*shape, len(target)), []
        for block, index in zip(blocks, self.indices, strict=True):
            terms, own = curve_terms(index)
            np.multiply(roots[:, None], terms, out=block)
            derivatives.append(own)
        self.gram = self.design.dot(self.design.T)
        precisions = fit.curve_precisions[search.groups(len(fit.weights))]
        self.penalty = np.concatenate([np.full(n_fixed, 1e-8), fit.noise * precisions])
        self.coefficients = np.linalg.solve(
            self.gram + np.diag(self.penalty), self.design.dot(target)
        )
        self.residual = target - self.coefficients @ self.design
        self.by_index = self.coefficients[n_fixed:].reshape(shape)
        pairs = zip(self.by_index, derivatives, strict=True)
        self.slopes = [(own @ derivative * roots).sum(axis=0) for own, derivative in pairs]

    def swing_wildly(self) -> bool:
        """Whether a curve goes far astray where no rows hold it, as in the gap of a dummy."""
        for index, own in zip(self.indices, self.by_index, strict=True):
            grid = np.linspace(index.min() - _MARGIN, index.max() + _MARGIN, 50)
            anywhere, seen = (np.ptp(own @ curve_terms(at)[0], axis=1) for at in (grid, index))
            if anywhere.max() > _MAX_SWING * seen.max():
                return True
        return False


class IndexSearch:
    """`fixed` holds the regressors that have no prior: the multipliers and the adjusters."""

    def __init__(self, rows: TrainingRows) -> None:
        self.rows, covariates = rows, rows.columns[: rows.n_covariates]
        self.means = covariates.mean(axis=1)
        support = (covariates != np.median(covariates, axis=1, keepdims=True)).sum(axis=1)
        self.columns = (covariates - self.means[:, None]) * (support >= _LEAST_SUPPORT)[:, None]
        self.squared_columns = self.columns**2
        adjusters = rows.columns[rows.n_covariates :] * rows.roots[0]
        self.fixed = np.vstack([rows.roots[: rows.n_blocks], adjusters])

    def groups(self, n_indices: int) -> Ints:
        """Return each coefficient's prior. A curve has one for its line and one for its bends."""
        lines = 2 * np.arange(n_indices * len(self.rows.roots))
        return np.ravel(lines[:, None] + (np.arange(N_CURVE_TERMS) > 0))

    def model(self) -> GlobalModel:
        """Add indices while the criterion falls."""
        none = np.zeros((0, len(self.columns)))
        fit = _Fit(none, none, np.zeros(0), 1.0)
        curves = _Curves(self, fit, none @ self.columns)
        fit = self._scored(fit, curves, len(self.fixed))
        while len(fit.weights) < _MAX_INDICES and (start := self._start(fit, curves)) is not None:
            larger = _Fit(
                np.vstack([fit.weights, start]),
                np.vstack([fit.weight_precisions, np.full(len(start), 5.0)]),
                np.append(fit.curve_precisions, np.full(2 * len(self.rows.roots), 10.0)),
                fit.noise,
            )
            larger, its_curves = self._refined(larger, fit.criterion)
            if not larger.criterion < fit.criterion or its_curves.swing_wildly():
                break
            fit, curves = larger, its_curves
        return self._as_model(fit, curves)

    def _scored(self, fit: _Fit, curves: _Curves, freedom: float) -> _Fit:
        n_rows = len(curves.residual)
        squares = max(float(curves.residual @ curves.residual), 1e-10 * n_rows)
        criterion = n_rows * np.log(squares) + _FREEDOM_COST * np.log(n_rows) * freedom
        return replace(fit, noise=squares / max(n_rows - freedom, n_rows / 4), criterion=criterion)

    def _start(self, fit: _Fit, curves: _Curves) -> Floats | None:
        """Return the best of the residual's linear trends and main axes of curvature."""
        residual, roots = curves.residual, self.rows.roots
        starts = [
            start(self.columns, root, residual) for root in roots for start in (_trend, _axis)
        ]
        best, most = None, -np.inf
        for start in starts:
            weights = start * (np.abs(start) > 0.03 * np.abs(start).max())
            index = weights @ self.columns
            if (spread := index.std()) <= 1e-9 * np.abs(weights).max():
                continue
            shapes = np.array([np.ones(len(index)), index / spread, np.abs(index) / spread])
            design = (roots[: self.rows.n_blocks, None] * shapes).reshape(-1, len(index))
            pull = design @ residual
            fall = pull @ np.linalg.solve(design @ design.T + 1e-6 * np.eye(len(pull)), pull)
            if (gain := float(fall) / fit.noise - int(np.count_nonzero(weights))) > most:
                best, most = weights / spread, gain
        return best

    def _refined(self, fit: _Fit, to_beat: float) -> tuple[_Fit, _Curves]:
        curves = _Curves(self, fit, fit.weights @ self.columns)
        for count in range(_MAX_STEPS):
            is_free, last = fit.weights != 0, fit.criterion
            if count % 4 == 0:
                fit, is_free = self._woken(fit, curves)
            fit, curves = self._stepped(fit, curves, is_free)
            progress = last - fit.criterion
            is_hopeless = fit.criterion - progress * (_MAX_STEPS - count) > to_beat
            if count > 4 and (abs(progress) < 1 + len(curves.residual) / 2000 or is_hopeless):
                break
        return fit, curves

    def _woken(self, fit: _Fit, curves: _Curves) -> tuple[_Fit, Floats]:
        """Free the weights at zero that have the largest score statistics."""
        slopes = np.array(curves.slopes)
        information = np.dot(slopes**2, self.squared_columns.T) / fit.noise + 1e-12
        squares = (np.dot(slopes * curves.residual, self.columns.T) / fit.noise) ** 2 / information
        squares *= fit.weights == 0
        least = np.sort(squares, axis=1)[:, -_WOKEN_COLUMNS:][:, :1]
        is_woken = squares >= np.maximum(least, 2 * _WEIGHT_STRICTNESS)
        precisions = np.where(is_woken, information / np.maximum(squares, 1), fit.weight_precisions)
        return replace(fit, weight_precisions=precisions), is_woken | (fit.weights != 0)

    def _stepped(self, fit: _Fit, curves: _Curves, is_free: Floats) -> tuple[_Fit, _Curves]:
        """Update the weights and the priors."""
        which, column = np.nonzero(is_free)
        n_rows, n_linear = len(curves.residual), len(curves.gram)
        jacobian, starts = self.columns[column], np.cumsum(is_free.sum(axis=1))[:-1]
        scalings = []
        for m, free in enumerate(np.split(jacobian, starts)):
            scalings.append(free.dot(curves.indices[m]) / n_rows)
            free *= curves.slopes[m]
        crossed = curves.design.dot(jacobian.T)
        penalty = np.concatenate([curves.penalty, fit.noise * fit.weight_precisions[which, column]])
        # The curve can make up for a change in an index's scale, so such steps are ruled out.
        scaling, own = np.concatenate(scalings), jacobian.dot(jacobian.T)
        own += 1e3 * n_rows * np.outer(scaling, scaling) * np.equal.outer(which, which)
        inverse = np.linalg.inv(
            np.block([[curves.gram, crossed], [crossed.T, own]]) + np.diag(penalty)
        )
        pull = jacobian.dot(curves.residual) - penalty[n_linear:] * fit.weights[which, column]
        change, freedom = np.zeros((2, *fit.weights.shape))
        change[which, column] = inverse[n_linear:, n_linear:] @ pull
        all_freedom = np.clip(1 - penalty * np.diag(inverse), 0, 1)
        freedom[which, column] = all_freedom[n_linear:]
        # An index keeps its largest weight, which only sets its scale.
        largest = np.arange(len(change)), np.abs(fit.weights).argmax(axis=1)
        freedom[largest] = np.maximum(freedom[largest], 0.5)

        groups, n_fixed = self.groups(len(change)), len(self.fixed)
        precisions = _CURVE_STRICTNESS * np.bincount(groups, all_freedom[n_fixed:n_linear]) + 1e-6
        precisions /= np.bincount(groups, curves.coefficients[n_fixed:] ** 2) + 1e-12
        moved = replace(fit, curve_precisions=precisions.clip(1e-4, 1e7))
        # The priors shrink the fit too, so a step may lose a little without having overshot.
        allowed = curves.residual @ curves.residual + fit.noise * all_freedom.sum() / 2
        for length in (1.0, 0.3, 0.0):
            weights = (fit.weights + length * change) * (freedom >= _LEAST_FREEDOM)
            indices = weights @ self.columns
            spread = indices.std(axis=1, keepdims=True) + 1e-12
            weights /= spread
            moved = replace(moved, weights=weights)
            curves = _Curves(self, moved, indices / spread)
            if curves.residual @ curves.residual <= allowed:
                break
        precisions = (_WEIGHT_STRICTNESS * freedom + 1e-6) / (weights**2 + 1e-12)
        moved = replace(moved, weight_precisions=precisions)
        return self._scored(moved, curves, all_freedom.sum()), curves

    def _as_model(self, fit: _Fit, curves: _Curves) -> GlobalModel:
        rows, n_fixed = self.rows, len(self.fixed)
        column, shape = np.zeros((2, n_fixed, MAX_FACTORS), np.int64)
        column[rows.n_blocks :, 0] = np.arange(rows.n_covariates, len(rows.columns))
        shape[rows.n_blocks :, 0] = LINEAR
        blocks = np.eye(rows.n_blocks)[[*range(rows.n_blocks), *[0] * rows.n_adjusters]]
        coefficients = rows.spread * curves.coefficients[:n_fixed, None] * blocks
        coefficients[0, 0] += rows.centre
        reach = np.full(n_fixed, np.inf)
        indices = Indices(
            np.pad(fit.weights, ((0, 0), (0, rows.n_adjusters))),
            fit.weights @ self.means,
            curves.indices.min(axis=1) - _MARGIN,
            curves.indices.max(axis=1) + _MARGIN,
            rows.spread * curves.by_index.transpose(0, 2, 1) @ rows.directions,
        )
        return GlobalModel(
            Products(column, shape, np.zeros(shape.shape), -reach, reach, coefficients), indices
        )


def _trend(columns: Floats, root: Floats, residual: Floats) -> Floats:
    """Return a ridge regression on the columns that are most correlated with the residual."""
    scaled = columns * root
    scaled -= np.outer(scaled.dot(root) / (root @ root), root)
    pull = scaled.dot(residual)
    best = np.argsort(-(pull**2) / (np.einsum("ij,ij->i", scaled, scaled) + 1e-9))[
        :_STARTING_COLUMNS
    ]
    weights, scaled = np.zeros(len(columns)), scaled[best]
    ridge = 0.05 * (root @ root) * np.eye(len(best))
    weights[best] = np.linalg.solve(scaled.dot(scaled.T) + ridge, pull[best])
    return weights


def _axis(columns: Floats, root: Floats, residual: Floats) -> Floats:
    """Return the principal Hessian direction (Li, 1992), from the entries that stand out."""
    score, bounded = root * residual, columns.clip(-2.5, 2.5)
    best = np.argsort(-np.abs(np.dot(bounded**2, score)))[:_MAX_PAIRED_COLUMNS]
    bounded = bounded[best].astype(np.float32)
    scored = bounded * score.astype(np.float32)
    hessian = scored.dot(bounded.T)
    statistics = np.abs(hessian) / (np.sqrt(np.dot(scored**2, bounded.T**2)) + 1e-9)
    sizes, axes = np.linalg.eigh(hessian * (statistics >= min(2.5, 0.999 * statistics.max())))
    weights = np.zeros(len(columns))
    # One pair of columns gives two axes of equal size, between which rounding must not decide.
    weights[best] = axes[:, -1 if sizes[-1] > -0.999 * sizes[0] else 0]
    return weights
