"""The vector kernels' shortcuts change nothing: each is checked against a run without it."""

from dataclasses import replace

import numpy as np
import pytest
import twins
from equations import grow, linear_terms, options_for, sample_of, smoother_summing

from llforest.core import simd
from llforest.core.predict.local_quantiles import LARGEST_WHOLE_LEAF
from llforest.core.routing import NODE
from llforest.engine.columns import sort_columns
from llforest.engine.equation import Penalties
from llforest.engine.factor_codes import NO_FACTORS
from llforest.engine.forest import join_parts
from llforest.engine.growing import grow_forest
from llforest.engine.queries import Points, block_bounds, largest_block
from llforest.engine.runner import Runner
from llforest.engine.smoother import build_smoother

OUTCOMES = {
    "noisy": lambda x, noise: x[:, 0] + noise,
    "noiseless": lambda x, noise: np.exp(4 * x[:, 0]) + x[:, 1],
    "heavy tails": lambda x, noise: noise / noise[::-1] ** 3,
    "plateaus": lambda x, noise: np.where(np.floor(3 * x[:, 0]) % 2, np.floor(3 * x[:, 0]), noise),
    "rare events": lambda x, noise: (x[:, 0] + noise > 3).astype(float),
    "far from zero": lambda x, noise: 1e9 + 1e-6 * noise,
    "tiny": lambda x, noise: 1e-100 * noise,
}


def covariates(rng, n, kind):
    x = rng.normal(size=(n, 70 if kind == "wide" else 7))
    if kind in ("survey", "gappy"):
        x[:, 1:] = np.floor(np.abs(x[:, 1:]) * [0.5, 1, 1, 3, 8, 30])
    return x


def assert_grows_as_scalar(sample, **options):
    # The scalar kernels do not use rounded responses.
    here = grow(sample, 6, **options)
    simd.use_instruction_set("scalar")
    scalar = grow(sample, 6, **options)
    assert len(here.nodes) > 20
    assert np.array_equal(here.nodes, scalar.nodes)
    assert np.array_equal(here.rows, scalar.rows)


@pytest.fixture(
    params=[(700, "wide", 0.05), (5000, "gappy", 0), (9000, "survey", 0.2), (24_000, "plain", 0.05)]
)
def awkward(request, outcome):
    (n, kind, alpha), rng = request.param, np.random.default_rng(request.param[0])
    x = covariates(rng, n, kind)
    y = OUTCOMES[outcome](x, rng.normal(size=n))
    x[rng.random(x.shape) < 0.1 * (kind == "gappy")] = np.nan
    return sample_of(x, y), alpha


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_rounded_responses_decide_no_split(vector_set, awkward):
    assert_grows_as_scalar(awkward[0], alpha=awkward[1], honesty_prune_leaves=False)


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("instruction_set", ["scalar"], indirect=True)
def test_scalar_splits_down_a_random_path_are_those_that_numpy_finds(instruction_set, awkward):
    (sample, alpha), rng = awkward, np.random.default_rng(0)
    whole = {"sample_fraction": 1.0, "honesty": False, "ci_group_size": 1, "mtry": 10_000}
    nodes, _ = grow(sample, 1, alpha=alpha, **whole).tree(0)
    assert len(nodes) > 1
    node, x, y = nodes[0], sample.x, sample.outcomes[:, 0]
    while node["feature"] >= 0:
        y = y - y[0]
        right = twins.goes_right(x[:, node["feature"] // 2], node)
        best = twins.best_gain(x, y, max(1, np.ceil(alpha * len(y))))
        assert twins.gain(y, np.ones(len(y)), right, 0) == pytest.approx(best, rel=1e-7, abs=0)
        side = rng.choice(right)
        node, x, y = nodes[node["child"] + int(side)], x[right == side], y[right == side]


@pytest.mark.parametrize("n", [255, 256, 257, 65_535, 65_536, 65_537, 270_000])
def test_ranks_of_every_width_send_rows_where_their_values_would(instruction_set, n):
    """The largest size also needs ids of more than 16 bits."""
    rng = np.random.default_rng(n)
    x = rng.normal(size=(n, 5))
    x[:, 3:] = np.round(x[:, 3:] * [10, 1])
    y = x.sum(axis=1) + rng.normal(size=n)
    x[0, 1] = np.nan
    x[:, 2:][rng.random((n, 3)) < 0.1] = np.nan
    nodes, rows = grow(sample_of(x, y), 2, min_node_size=n // 200).tree(0)
    assert set(nodes["feature"][nodes["feature"] >= 0] // 2) == set(range(5))
    pending = [(nodes[0], np.sort(rows))]
    while pending:
        node, own = pending.pop()
        if node["feature"] < 0:
            assert np.array_equal(np.sort(rows[node["child"] :][: ~node["feature"]]), own)
            continue
        right = twins.goes_right(x[own, node["feature"] // 2], node)
        pending += [(nodes[node["child"] + side], own[right == side]) for side in (0, 1)]


@pytest.mark.parametrize("kind", ["weight", "trend", "effect", "three means", "three effects"])
def test_large_trees_keep_each_rows_data_through_renumbering(vector_set, kind):
    rng = np.random.default_rng(0)
    x, w = covariates(rng, 20_000, "survey"), rng.normal(size=20_000)
    y = (1 + w) * x[:, 0] + x[:, 4] + rng.normal(size=len(x))
    weight = np.exp(w) if kind == "weight" else None
    sample = sample_of(x, y, "mean" if kind in ("weight", "trend") else kind, w, weight=weight)
    trend = {"detrend": kind == "trend", "ll_split_lambda": 0.1, "ll_split_cutoff": 2000}
    assert_grows_as_scalar(sample, **trend)


@pytest.mark.parametrize("kind", ["effect", "instrumented", "three effects"])
@pytest.mark.parametrize("lams", [(np.inf, 0.1), (0.1, np.inf), (np.inf, np.inf)])
@pytest.mark.parametrize("summed", [16, 4000])
def test_partial_gram_matrices_give_the_whole_ones_fit(instruction_set, kind, lams, summed):
    rng = np.random.default_rng(1)
    x, (z, noise) = rng.normal(size=(4000, 4)), rng.normal(size=(2, 4000))
    w = z + 0.5 * noise
    sample = sample_of(x, x[:, 0] + w * x[:, 1] + noise, kind, w, z)
    forest, rest = grow(sample, 20), (sample, linear_terms(x), noise[:, None])
    by_block = np.repeat(lams, [1, sample.n_blocks - 1])
    # A second candidate with every slope makes the kernel fill whole matrices.
    both = np.array([np.tile(by_block[:, None], 4), np.ones((sample.n_blocks, 4))])
    alone, whole = (
        [estimates[:, 0], parts.delta, parts.bias]
        for path, min_size in ((Penalties(both[:1]), summed), (Penalties(both), 4000))
        for smoother in [smoother_summing(min_size, forest, *rest, path)]
        for estimates, parts in [smoother.variances(Points(x[:20]), path, Runner())]
    )
    np.testing.assert_allclose(alone, whole, 1e-9, equal_nan=False)


@pytest.mark.parametrize(("n_trees", "offset"), [(2, 0), (100, 0), (100, 1e9)])
def test_leaf_sums_keep_the_precision_and_the_fallback_of_rows(instruction_set, n_trees, offset):
    rng = np.random.default_rng(5)
    x = covariates(rng, 1000, "survey")
    x[:, 1] = np.arange(1000) < 3
    sample, terms = sample_of(x, offset + x[:, 0] + rng.normal(size=1000)), linear_terms(x)
    forest, unpenalised = grow(sample, n_trees), Penalties(np.zeros((1, 1, len(terms))))
    summed, by_row = (
        smoother_summing(min_size, forest, sample, terms).estimates(
            Points(x), unpenalised, Runner()
        )
        for min_size in (4, 1000)
    )
    np.testing.assert_allclose(summed - offset, by_row - offset, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", ["mean", "weight", "effect", "three means"])
@pytest.mark.parametrize("outcome", ["noisy", "heavy tails", "rare events", "far from zero"])
def test_chains_give_the_trees_of_plain_histograms(instruction_set, kind, outcome):
    rng = np.random.default_rng(6)
    x, (w, noise) = covariates(rng, 3000, "survey"), rng.normal(size=(2, 3000))
    y = OUTCOMES[outcome](x[:, 4:] - 2, noise)
    x[:, 2:5][rng.random((3000, 3)) < [0.6, 0.1, 1]] = np.nan
    x = np.column_stack([x, np.floor(np.tanh(x[:, 0]) * 9), np.eye(40)[rng.integers(0, 40, 3000)]])
    weight = np.exp(3 * w) if kind == "weight" else None
    sample = sample_of(x, y, "mean" if kind == "weight" else kind, w, weight=weight)
    options = options_for(sample, num_trees=4, imbalance_penalty=1e-15 * (kind == "effect"))
    columns, no_terms = sort_columns(x, NO_FACTORS), linear_terms(x, False)
    chained, plain = (
        grow_forest(sample, each, options, no_terms, Runner())
        for each in (columns, replace(columns, chains=None))
    )
    assert columns.chains is not None and len(plain.nodes) > 20
    assert np.array_equal(chained.nodes, plain.nodes) and np.array_equal(chained.rows, plain.rows)


def plain_estimates(forest, sample, x):
    smoother = build_smoother(forest, sample, linear_terms(sample.x, False), Runner())
    return smoother.estimates(Points(x), Penalties(np.zeros((1, 1, 0))), Runner(1))[:, 0, 0]


def twin_estimates(forest, sample, x):
    weights = [twins.leaf_weights(twins.leaves_of(forest, row), len(sample.x)) for row in x]
    return [np.average(sample.outcomes[:, 0], weights=a) for a in weights]


def test_a_block_of_queries_is_routed_like_single_ones(instruction_set):
    rng = np.random.default_rng(2)
    x = covariates(rng, 1500, "survey")
    sample = sample_of(x, x.sum(axis=1) + rng.normal(size=len(x)))
    forest = grow(sample, 18)
    # Training rows lie on thresholds. So many queries make the router rewrite each tree.
    together = plain_estimates(forest, sample, x[:333])
    np.testing.assert_allclose(together, twin_estimates(forest, sample, x[:333]), 1e-11)
    for row in range(5):
        assert plain_estimates(forest, sample, x[row : row + 1]) == together[row]


def test_leaves_too_large_for_the_tables_entries():
    rng = np.random.default_rng(3)
    x = (rng.random((140_000, 1)) < 0.1).astype(float)
    sample = sample_of(x, x[:, 0] + rng.normal(size=len(x)))
    forest, both = grow(sample, 6, honesty=False), np.array([[0.0], [1.0]])
    assert forest.largest_leaf << int(forest.row_starts[1]).bit_length() >= 2**31
    np.testing.assert_allclose(
        plain_estimates(forest, sample, both), twin_estimates(forest, sample, both), 1e-9
    )


def test_parts_of_any_sizes_are_joined_whole():
    sizes = [1, 50, 2, 900, 3]
    parts = [
        (
            np.array([(k, ~size, i) for i in range(size)], NODE),
            np.array([0, size]),
            np.arange(2 * size, dtype=np.int32),
            np.array([0, 2 * size]),
            np.full(k, k, np.int32),
            np.array([0, k]),
            np.full((1, 1), k, np.uint8),
        )
        for k, size in enumerate(sizes)
    ]
    forest = join_parts(iter(parts), len(parts), 8, 1)
    assert forest.largest_leaf == 900 and len(forest.nodes) == sum(sizes)
    for k, part in enumerate(parts):
        nodes, rows = forest.tree(k)
        assert np.array_equal(nodes, part[0]) and np.array_equal(rows, part[2])
        assert forest.drawn[k] == k and np.array_equal(forest.alone(k).sets, part[4])


@pytest.mark.parametrize("n_workers", [1, 2, 7, 64])
def test_blocks_are_never_empty_and_never_huge(n_workers):
    x = np.arange(40.0)[:, None]
    forest = grow(sample_of(x, x[:, 0]), 2000)
    for n_points in (1, 31, 33, 257, 1000, 9000, 10**6):
        sizes = np.diff(
            [0, *block_bounds(n_points, 2000, largest_block(forest), n_workers), n_points]
        )
        assert 0 < sizes.min() <= sizes.max() <= 2001


@pytest.mark.parametrize("n_trees", [100, 2000])
def test_stand_ins_for_huge_leaves_give_nearly_their_quantiles(n_trees):
    rng = np.random.default_rng(4)
    x, levels = rng.integers(0, 2, (8000, 1)).astype(float), np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    sample = sample_of(x, np.exp(x[:, 0] + rng.normal(size=len(x))), "quantile", levels=levels)
    forest, both = grow(sample, n_trees), np.array([[0.0], [1.0]])
    assert forest.largest_leaf > 3 * LARGEST_WHOLE_LEAF
    smoother = build_smoother(forest, sample, linear_terms(x, False), Runner())
    none = Penalties(np.zeros((1, 1, 0)))
    found = smoother.estimates(Points(both), none, Runner(), sample.path_kernel)
    for query, quantiles in zip(both, found[:, 0], strict=True):
        a = twins.leaf_weights(twins.leaves_of(forest, query), len(x))
        reached = [np.average(sample.outcomes[:, 0] <= value, weights=a) for value in quantiles]
        # An eighth of the median's sampling error, in a cell of 4,000 rows.
        np.testing.assert_allclose(reached, levels, atol=0.001)
