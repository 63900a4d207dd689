"""Turns a forest's propensities into ones that are calibrated, and that balance the covariates.

A forest finds any shape, but is rough near 0 and 1, where a small error makes a large inverse
weight. A logit is smooth there. So the two are pooled on the scale of the log odds.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import log_softmax, softmax

from llforest._typing import Floats, Ints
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
# A forest's estimates are often too flat, so the pool may stretch them, but only so far.
_MAX_STRETCH = 1.5
# In that step, no chance of an arm counts as less than this share of its rate.
_LEAST_SHARE = 0.1
_ROWS_AT_ONCE = 10_000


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
    of_logit = _cross_fitted_logit(sample, weight, rows, terms, seed)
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
    fitted = _logit(sample, weight * inverse * count, rows, lines, spread, pooled)
    return fitted(np.arange(len(weight)))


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
    start = np.broadcast_to(np.log(shares), log_odds.shape)
    for fold in range(_N_FOLDS):
        fitted = _logit(sample, weight, rows[folds[rows] != fold], terms, _PRIOR_SPREAD, start)
        log_odds[folds == fold] = fitted(np.flatnonzero(folds == fold))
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


def _logit(
    sample: Sample, weight: Floats, rows: Ints, terms: Terms, spread: float, start: Floats
) -> Callable[[Ints], Floats]:
    """Fit a change in the `start` log odds under a ridge, and return its value at any rows."""
    assigned, weight, start = sample.outcomes[rows], weight[rows], start[rows]

    def columns(some: Ints) -> Floats:
        values = terms.evaluate(sample.x[some]) * (spread / np.sqrt(len(terms)))
        # The constant has the same ridge, but at this size hardly feels it.
        return np.column_stack([np.full(len(some), _PRIOR_SPREAD), values])

    design = columns(rows)
    shape = design.shape[1], assigned.shape[1]

    def loss(params: Floats) -> tuple[float, Floats]:
        value, pull = _deviance(assigned, weight, start + design @ params.reshape(shape))
        return value + float(params @ params) / 2, (design.T @ pull).ravel() + params

    params = _minimum(loss, np.zeros(shape).ravel()).reshape(shape)

    def change(some: Ints) -> Floats:
        blocks = np.array_split(some, 1 + len(some) // _ROWS_AT_ONCE)
        return np.concatenate([columns(block) @ params for block in blocks])

    return change


def _deviance(assigned: Floats, weight: Floats, log_odds: Floats) -> tuple[float, Floats]:
    """Return minus the log likelihood, and its derivative in each of the log odds."""
    # With so few arms, NumPy sums far faster across the rows of a transposed copy.
    log_chances = log_softmax(np.ascontiguousarray(log_odds.T), axis=0).T
    pull = weight[:, None] * (np.exp(log_chances) - assigned)
    return -float((weight @ (assigned * log_chances)).sum()), pull


def _minimum(
    loss: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    bounds: Sequence[tuple[float | None, float | None]] | None = None,
) -> Floats:
    from scipy.optimize import minimize

    options = {"ftol": 1e-13, "gtol": 1e-7, "maxiter": 300}
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return np.asarray(found.x)
