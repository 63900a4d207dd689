"""Every node of a grown tree holds the best split that brute force finds."""

import numpy as np
import pytest
import twins
from equations import LINEAR_KINDS, linear_terms, options_for, sample_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import sqrtm

from llforest.core import simd
from llforest.engine.columns import sort_columns
from llforest.engine.growing import grow_forest
from llforest.engine.runner import Runner

LEVELS = np.array([0.25, 0.5, 0.9])


def messy_sample(rng, n, kind, weighted, gaps):
    x = np.column_stack(
        [
            rng.normal(size=n),
            rng.integers(0, 2, n),
            rng.integers(0, 7, n),
            rng.integers(0, 60, n),
            np.maximum(0, rng.normal(size=n)),
            np.ones(n),
        ]
    )
    z = rng.integers(0, 2, n) - rng.uniform(0.4, 0.6, n)
    w = z + 0.3 * rng.normal(size=n)
    y = x[:, 0] + (1 + w) * x[:, 1] + rng.normal(size=n)
    x[rng.random(x.shape) < gaps] = np.nan
    weight = rng.uniform(0.1, 3, n) if weighted else None
    return sample_of(x, y, kind, w, z, weight, levels=LEVELS)


def labels_of(sample, rows, y, a):
    """Return the labels, and the variables that both children must vary in."""
    if not sample.is_linear:
        cuts = [twins.weighted_quantile(y[:, 0], a, level) for level in LEVELS]
        return np.eye(len(cuts) + 1)[np.searchsorted(cuts, y[:, 0])], []
    w, z = sample.regressors.values, sample.regressors.instruments
    if w is None:
        return y, []
    z = w if z is None else z
    y, w, z = (v - np.average(v, axis=0, weights=a) for v in (y, w[rows], z[rows]))
    moments = (z.T * a) @ w
    if np.linalg.matrix_rank(moments) < len(moments):
        return 0 * y, []
    labels = z * (y - w @ np.linalg.solve(moments, (z.T * a) @ y))
    if len(moments) > 1:
        # Any whitening gives the same gains. Their scale is the mean partial sum of squares.
        scale = np.mean(np.diag(np.linalg.cholesky(moments)) ** 2) ** 0.5
        labels = scale * labels @ np.linalg.inv(sqrtm(moments))
    return labels, z.T


def is_allowed(side, balanced, a, options):
    if not (len(balanced) and options.stabilize_splits):
        return side.sum() >= max(1, np.ceil(options.alpha * len(side)))
    return all(is_balanced(side, each, a, options) for each in balanced)


def is_balanced(side, values, a, options):
    z = values[side]
    if min((z < 0).sum(), (z >= 0).sum()) < options.min_node_size:
        return False
    return a[side] @ (z - np.average(z, weights=a[side])) ** 2 >= options.alpha * a @ values**2


def without_trend(sample, rows, a, trend, lam):
    terms = trend.evaluate(sample.x[rows])
    centre, regressors = np.average(terms, axis=0, weights=a), sample.regressors
    w, z = (None if v is None else v[rows] for v in (regressors.values, regressors.instruments))
    blocks = np.column_stack([np.ones(len(rows)), *([] if w is None else [w])])
    residuals = []
    for y in sample.outcomes[rows].T:
        unread = np.zeros(sample.n_blocks - 1)
        theta = twins.local_fit(terms, y, a, centre, lam, False, w, z, unread)[2]
        slopes = (terms - centre) @ theta.reshape(sample.n_blocks, -1)[:, 1:].T
        residuals.append(y - (blocks * slopes).sum(axis=1))
    return np.column_stack(residuals)


def grow_with_every_instruction_set(sample, options, trend):
    trees = []
    try:
        for name in simd.instruction_sets():
            simd.use_instruction_set(name)
            forest = grow_forest(
                sample, sort_columns(sample.x, sample.factors), options, trend, Runner(1)
            )
            trees.append(forest.tree(0))
    finally:
        simd.use_instruction_set(simd.instruction_sets()[-1])
    for nodes, rows in trees:
        assert np.array_equal(nodes, trees[0][0]) and np.array_equal(rows, trees[0][1])
    return trees[0]


def check_tree(sample, options, trend):
    nodes, leaf_rows = grow_with_every_instruction_set(sample, options, trend)
    pending = [(0, np.arange(len(sample.x)), sample.outcomes)]
    while pending:
        index, rows, y = pending.pop()
        node, best = nodes[index], 0
        a = np.ones(len(rows)) if sample.weight is None else sample.weight[rows]
        if len(rows) > options.min_node_size:
            if len(trend) and (index == 0 or len(rows) >= options.ll_split_cutoff):
                y = without_trend(sample, rows, a, trend, options.ll_split_lambda)
            labels, balance = labels_of(sample, rows, y, a)
            gains = [
                twins.gain(labels, a, right, options.imbalance_penalty)
                for right in twins.all_splits(sample.x[rows])
                if is_allowed(right, balance, a, options)
                and is_allowed(~right, balance, a, options)
            ]
            best = max([0, *gains])
        if node["feature"] < 0:
            assert best < 1e-9
            assert list(leaf_rows[node["child"] :][: ~node["feature"]]) == list(rows)
            continue
        right = twins.goes_right(sample.x[rows, node["feature"] // 2], node)
        assert is_allowed(right, balance, a, options) and is_allowed(~right, balance, a, options)
        assert twins.gain(labels, a, right, options.imbalance_penalty) == pytest.approx(best, 1e-7)
        pending += [
            (node["child"], rows[~right], y[~right]),
            (node["child"] + 1, rows[right], y[right]),
        ]
    return len(nodes)


def whole_sample(sample, **options):
    # So large an mtry tries every column.
    whole = {"num_trees": 1, "sample_fraction": 1.0, "honesty": False, "ci_group_size": 1}
    return options_for(sample, mtry=1000, ll_split_lambda=0.1, **whole, **options)


@pytest.mark.parametrize("kind", [*LINEAR_KINDS, "quantile"])
@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    weighted=st.booleans(),
    gaps=st.sampled_from([0, 0.2]),
    alpha=st.sampled_from([0, 0.05, 0.2]),
    penalty=st.sampled_from([0, 0.5]),
    stabilize=st.booleans(),
    detrend=st.booleans(),
)
def test_splits_are_the_best(kind, seed, weighted, gaps, alpha, penalty, stabilize, detrend):
    sample = messy_sample(np.random.default_rng(seed), 70, kind, weighted, gaps)
    options = whole_sample(
        sample,
        min_node_size=max(3, sample.n_blocks),
        alpha=alpha,
        imbalance_penalty=penalty,
        stabilize_splits=stabilize,
        ll_split_cutoff=30,
    )
    assert check_tree(sample, options, linear_terms(sample.x, detrend)) > 1


@pytest.mark.parametrize("kind", ["plain", "weighted", "causal", "detrended", "plateaus"])
def test_large_nodes_are_renumbered_and_partitioned_correctly(kind):
    rng = np.random.default_rng(0)
    x, w = rng.integers(0, 40, (6000, 3)).astype(float), rng.normal(size=6000)
    y = x.sum(axis=1) * (w if kind == "causal" else 1) + rng.normal(size=6000)
    # A subtree that takes fresh ids and then turns out to be a leaf.
    y[(x[:, 0] < 5) & (kind == "plateaus")] = -100
    weight = np.exp(w) if kind == "weighted" else None
    sample = sample_of(x, y, "effect" if kind == "causal" else "mean", w, weight=weight)
    options = whole_sample(sample, min_node_size=500, stabilize_splits=False, ll_split_cutoff=5000)
    assert check_tree(sample, options, linear_terms(x, kind == "detrended")) > 15
