"""Turns a forest's propensities into ones that are calibrated, and that balance the covariates.

A forest finds any shape, but is rough near 0 and 1, where a small error makes a large inverse
weight. A logit is smooth there. So the two are pooled on the scale of the log odds.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import softmax

from llforest._typing import Floats, Ints, Mask
from llforest.engine.queries import Points
from llforest.engine.sample import Sample
from llforest.engine.sampling import some_rows
from llforest.engine.terms import SQUARE, Terms
from llforest.inference.random_effects import RandomEffects, pooled_columns, total_at
from llforest.tuning.blas import one_blas_thread
from llforest.tuning.screening import lasso_rows

_N_FOLDS = 5
# Before the data are seen, a logit's terms together give log odds of about this spread...
_PRIOR_SPREAD = 3.0
# ...and the last step changes the pooled log odds by about this share of their own.
_BALANCING_SHARE = 1 / 3
# The logit is flat beyond this many standard deviations. In a skewed column's tail, a parabola that
# suits the bulk would give a few rows chances near 0 or 1, and so most of an average's variance.
_LOGIT_REACH = 4.0
# A forest's estimates are often too flat, so the pool may stretch them, but only so far.
_MAX_STRETCH = 1.5
# In that step, no chance of an arm counts as less than this share of its rate.
_LEAST_SHARE = 0.1
_ROWS_AT_ONCE = 10_000
# Beyond this many terms, finding better coordinates costs more than it saves.
_MOST_TURNED = 1000


@one_blas_thread()
def pooled_propensities(
    sample: Sample, weight: Floats, of_forest: Floats, terms: Terms, seed: int
) -> Floats:
    """Return rows x arms. The sample's outcomes are the arms' indicators.

    `of_forest` has the forest's out-of-bag propensities, none of which is zero.
    """
    assigned, used = sample.outcomes, np.flatnonzero(weight)
    weight = weight / weight[used].mean()
    rows = used[some_rows(len(used), lasso_rows(len(terms)), seed)]
    of_logit = _cross_fitted_logit(sample, weight, rows, terms.winsorised(_LOGIT_REACH), seed)
    if len(pooled_columns(sample)):
        of_logit = of_logit + _by_level(sample, weight, softmax(of_logit, axis=1))
    pooled = _pool(assigned, weight, np.array([np.log(of_forest), of_logit]))
    change = _balancing(sample, weight, rows, terms.take(terms.kind != SQUARE), pooled)
    return np.asarray(softmax(pooled + change, axis=1))


def _by_level(sample: Sample, weight: Floats, chances: Floats) -> Floats:
    """Return how much the levels of factors change the log odds, each row's without its cluster.

    The levels are pooled on the scale of the chances, where a level with one arm stays finite.
    """
    pool = RandomEffects(sample, np.ones((len(weight), 1)), weight)
    points, changes = Points(sample.x, sample.clusters), np.zeros(chances.shape)
    for arm, (assigned, chance) in enumerate(zip(sample.outcomes.T, chances.T, strict=True)):
        changes[:, [arm]] = total_at(pool.fit(assigned - chance), points)
    shares = np.average(sample.outcomes, axis=0, weights=weight)
    return np.asarray(np.log(np.maximum(1 + changes / shares, _LEAST_SHARE)))


def _balancing(sample: Sample, weight: Floats, rows: Ints, lines: Terms, pooled: Floats) -> Floats:
    """Return a small change in the log odds that makes the weighted arms alike in some columns.

    A logit's residuals are uncorrelated with its columns. If rows count as their inverse weights
    do, that is balance. This fit is in sample, so it is given only as much data as there are
    clusters. In an experiment the pool is constant, and leaves it no room to move.
    """
    squares = np.average(_centred(pooled, weight) ** 2, axis=0, weights=weight)
    shares = np.average(sample.outcomes, axis=0, weights=weight)
    inverse = shares / np.maximum(softmax(pooled, axis=1), _LEAST_SHARE * shares) @ shares
    count = len(np.unique(sample.clusters[rows])) / len(rows)
    spread = _BALANCING_SHARE * np.sqrt(squares.mean())
    logits = _Logits(sample, weight * inverse * count, rows, lines, spread)
    return logits.change(pooled, slice(None), np.arange(len(weight)))


def _centred(log_chances: Floats, weight: Floats) -> Floats:
    """Take out what is common to a row's arms, or to an arm's rows."""
    log_odds = log_chances - log_chances.mean(axis=1, keepdims=True)
    return np.asarray(log_odds - np.average(log_odds, axis=0, weights=weight))


def _cross_fitted_logit(
    sample: Sample, weight: Floats, rows: Ints, terms: Terms, seed: int
) -> Floats:
    """Return each row's log odds from a logit that was fitted on `rows` outside its fold."""
    clusters, log_odds = np.unique(sample.clusters[weight > 0]), np.zeros(sample.outcomes.shape)
    fold_of = np.zeros(sample.clusters.max() + 1, int)
    fold_of[clusters] = np.random.default_rng(seed).permutation(len(clusters)) % _N_FOLDS
    folds, shares = fold_of[sample.clusters], np.average(sample.outcomes, axis=0, weights=weight)
    start, logits = (
        np.broadcast_to(np.log(shares), log_odds.shape),
        _Logits(sample, weight, rows, terms, _PRIOR_SPREAD),
    )
    for fold in range(_N_FOLDS):
        own = np.flatnonzero(folds == fold)
        log_odds[own] = logits.change(start, folds[rows] != fold, own)
    return log_odds


def _pool(assigned: Floats, weight: Floats, candidates: Floats) -> Floats:
    """Return the most likely log odds among the candidates' sums with non-negative slopes."""
    centred = np.array([_centred(each, weight) for each in candidates])
    count, log_shares = len(centred), np.log(np.average(assigned, axis=0, weights=weight))

    def log_odds(params: Floats) -> Floats:
        return np.asarray(np.tensordot(params[:count], centred, 1) + params[count:])

    def loss(params: Floats) -> tuple[float, Floats]:
        value, pull = _deviance(assigned, weight, log_odds(params))
        return value, np.concatenate([np.tensordot(centred, pull, 2), pull.sum(axis=0)])

    bounds = [(0, _MAX_STRETCH)] * count + [(None, None)] * len(log_shares)
    return log_odds(_minimum(loss, np.concatenate([np.zeros(count), log_shares]), bounds))


class _Logits:
    """Fits changes in some log odds under a ridge, on any part of some `rows`."""

    def __init__(
        self, sample: Sample, weight: Floats, rows: Ints, terms: Terms, spread: float
    ) -> None:
        self.sample, self.weight, self.rows, self.terms = sample, weight[rows], rows, terms
        self.scale = spread / np.sqrt(len(terms))
        self.design = self._columns(rows)
        # Rare dummies and their like would take hundreds of steps. In coordinates where the loss
        # is about equally curved in all directions, a few are enough.
        self.axes, self.curvatures = None, np.ones(self.design.shape[1])
        if self.design.shape[1] <= _MOST_TURNED:
            shares = np.average(sample.outcomes[rows], axis=0, weights=self.weight)
            scaled = self.design * np.sqrt(self.weight * shares.min())[:, None]
            sizes, axes = np.linalg.eigh(scaled.T @ scaled)
            self.curvatures = 1 + np.abs(sizes)
            self.axes = axes / np.sqrt(self.curvatures)
            self.design = self.design @ self.axes

    def _columns(self, rows: Ints) -> Floats:
        # The constant has the same ridge, but at this size hardly feels it.
        values = self.terms.evaluate(self.sample.x, rows) * self.scale
        return np.column_stack([np.full(len(rows), _PRIOR_SPREAD), values])

    def change(self, start: Floats, is_used: Mask | slice, at: Ints) -> Floats:
        """Return the change in the `start` log odds `at` some of the sample's rows."""
        from scipy.linalg import helmert

        rows, weight, design = self.rows[is_used], self.weight[is_used], self.design[is_used]
        # Adding the same to every arm's log odds changes nothing, so only contrasts are fitted.
        assigned, start = self.sample.outcomes[rows], start[rows]
        contrasts = helmert(assigned.shape[1])
        shape = len(contrasts), design.shape[1]

        def loss(flat: Floats) -> tuple[float, Floats]:
            params = flat.reshape(shape)
            value, pull = _deviance(assigned, weight, start + (design @ params.T) @ contrasts)
            of_prior = params / self.curvatures
            gradient = (contrasts @ pull.T) @ design + of_prior
            return value + float(np.sum(params * of_prior)) / 2, gradient.ravel()

        params = _minimum(loss, np.zeros(shape).ravel()).reshape(shape).T @ contrasts
        params = params if self.axes is None else self.axes @ params
        blocks = np.array_split(at, 1 + len(at) // _ROWS_AT_ONCE)
        return np.concatenate([self._columns(block) @ params for block in blocks])


def _deviance(assigned: Floats, weight: Floats, log_odds: Floats) -> tuple[float, Floats]:
    """Return minus the log likelihood, and its derivative in each of the log odds."""
    # With so few arms, NumPy sums far faster across the rows of a transposed copy.
    shifted, assigned = np.ascontiguousarray(log_odds.T), np.ascontiguousarray(assigned.T)
    shifted = shifted - shifted.max(axis=0)
    odds = np.exp(shifted)
    total = odds.sum(axis=0)
    value = weight @ (np.log(total) - (assigned * shifted).sum(axis=0))
    return float(value), (weight * (odds / total - assigned)).T


def _minimum(
    loss: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    bounds: Sequence[tuple[float | None, float | None]] | None = None,
) -> Floats:
    from scipy.optimize import minimize

    options = {"ftol": 1e-13, "gtol": 1e-7, "maxiter": 300}
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return np.asarray(found.x)
