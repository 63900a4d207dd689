"""Every node of a grown tree holds the best split that brute force finds."""

import numpy as np
import pytest
import twins
from hypothesis import given, settings
from hypothesis import strategies as st
from llforest.engine.settings import ForestSettings

from llforest.core import simd
from llforest.engine.columns import sort_columns
from llforest.engine.growing import Detrending, grow_forest
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.terms import LINEAR, candidate_terms

LEVELS = np.array([0.25, 0.5, 0.9])


def messy_sample(rng, n, family, weighted, gaps):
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
    return Sample(
        x,
        y,
        np.arange(n, dtype=np.int32),
        rng.uniform(0.1, 3, n) if weighted else None,
        treatment=w if family in ("causal", "instrumental") else None,
        instrument=z if family == "instrumental" else None,
        quantiles=LEVELS if family == "quantile" else None,
    )


def labels_of(sample, rows, y, a):
    """Return the labels, and the variable that both children must vary in."""
    if sample.quantiles is not None:
        cuts = [twins.weighted_quantile(y, a, level) for level in LEVELS]
        return np.eye(len(cuts) + 1)[np.searchsorted(cuts, y)], None
    if sample.treatment is None:
        return y, None
    z = sample.treatment if sample.instrument is None else sample.instrument
    y, w, z = (v - np.average(v, weights=a) for v in (y, sample.treatment[rows], z[rows]))
    return z * (y - w * (a @ (z * y)) / (a @ (z * w))), z


def is_allowed(side, balance, a, options):
    if balance is None or not options.stabilize_splits:
        return side.sum() >= max(1, np.ceil(options.alpha * len(side)))
    z = balance[side]
    if min((z < 0).sum(), (z >= 0).sum()) < options.min_node_size:
        return False
    return a[side] @ (z - np.average(z, weights=a[side])) ** 2 >= options.alpha * a @ balance**2


def without_trend(sample, rows, a, trend):
    terms = trend.terms.evaluate(sample.x[rows])
    centre = np.average(terms, axis=0, weights=a)
    w, z = (None if v is None else v[rows] for v in (sample.treatment, sample.instrument))
    theta = twins.local_fit(terms, sample.outcome[rows], a, centre, trend.lam, False, w, z)[2]
    slopes = (terms - centre) @ theta.reshape(sample.n_blocks, -1)[:, 1:].T
    return sample.outcome[rows] - slopes[:, 0] - (0 if w is None else w * slopes[:, 1])


def grow_with_every_instruction_set(sample, options, trend):
    trees = []
    try:
        for name in simd.instruction_sets():
            simd.use_instruction_set(name)
            forest = grow_forest(sample, sort_columns(sample.x), options, trend, 1, Runner(1))
            trees.append(forest.tree(0))
    finally:
        simd.use_instruction_set(simd.instruction_sets()[-1])
    for nodes, rows in trees:
        assert np.array_equal(nodes, trees[0][0]) and np.array_equal(rows, trees[0][1])
    return trees[0]


def check_tree(sample, options, trend):
    nodes, leaf_rows = grow_with_every_instruction_set(sample, options, trend)
    pending = [(0, np.arange(len(sample.x)), sample.outcome)]
    while pending:
        index, rows, y = pending.pop()
        node, best = nodes[index], 0
        a = np.ones(len(rows)) if sample.weight is None else sample.weight[rows]
        if len(rows) > options.min_node_size:
            if len(trend.terms) and (index == 0 or len(rows) >= trend.cutoff):
                y = without_trend(sample, rows, a, trend)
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


def whole_sample(**options):
    # So large an mtry tries every column.
    return ForestSettings(1000, 1, 1.0, honesty=False, ci_group_size=1, **options)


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
def test_splits_are_the_best(family, seed, weighted, gaps, alpha, penalty, stabilize, detrend):
    sample = messy_sample(np.random.default_rng(seed), 70, family, weighted, gaps)
    terms = candidate_terms(sample.x)
    trend = Detrending(terms.take((terms.kind == LINEAR) & detrend), 0.1, 30)
    options = whole_sample(
        min_node_size=3, alpha=alpha, imbalance_penalty=penalty, stabilize_splits=stabilize
    )
    assert check_tree(sample, options, trend) > 1


@pytest.mark.parametrize("kind", ["plain", "weighted", "causal", "detrended", "plateaus"])
def test_large_nodes_are_renumbered_and_partitioned_correctly(kind):
    rng = np.random.default_rng(0)
    x, w = rng.integers(0, 40, (6000, 3)).astype(float), rng.normal(size=6000)
    y = x.sum(axis=1) * (w if kind == "causal" else 1) + rng.normal(size=6000)
    # A subtree that takes fresh ids and then turns out to be a leaf.
    y[(x[:, 0] < 5) & (kind == "plateaus")] = -100
    sample = Sample(
        x,
        y,
        np.arange(6000, dtype=np.int32),
        np.exp(w) if kind == "weighted" else None,
        treatment=w if kind == "causal" else None,
    )
    terms = candidate_terms(x)
    trend = Detrending(terms.take((terms.kind == LINEAR) & (kind == "detrended")), 0.1, 5000)
    options = whole_sample(min_node_size=500, stabilize_splits=False)
    assert check_tree(sample, options, trend) > 15
