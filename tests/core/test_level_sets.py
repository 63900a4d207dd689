"""Splits of a factor into sets of levels."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from equations import grow

from llforest.core.routing import leaf_starts
from llforest.engine.factor_codes import FactorCodes
from llforest.engine.forest import start_of_set
from llforest.engine.sample import Sample

WHOLE = {"honesty": False, "sample_fraction": 1.0, "ci_group_size": 1, "alpha": 0.0, "mtry": 50}


def with_factor(level, others, outcomes, weight=None):
    n_levels = int(np.nanmax(level)) + 1
    codes = FactorCodes((0,), (tuple(range(n_levels)),), (False,))
    x, clusters = 1.0 * np.column_stack([level, others]), np.arange(len(level), dtype=np.int32)
    return Sample(x, outcomes.reshape(len(x), -1), clusters, weight, codes)


def goes_right(tree, node, x):
    threshold, feature, _ = tree.nodes[node].tolist()
    values, start = x[:, feature // 2], int(start_of_set(np.array(threshold)))
    if start < 0:
        return np.where(np.isnan(values), feature % 2, values > threshold).astype(bool)
    listed = tree.sets[start + 1 : start + 1 + tree.sets[start]]
    return np.isin(np.nan_to_num(values + 1), listed) != feature % 2


def walk(tree, x, node=0):
    """Return where each row's leaf starts."""
    _, feature, child = tree.nodes[node].tolist()
    if feature < 0 or len(x) == 0:
        return np.full(len(x), child)
    right, found = goes_right(tree, node, x), np.empty(len(x), int)
    found[~right], found[right] = walk(tree, x[~right], child), walk(tree, x[right], child + 1)
    return found


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_weighted", [False, True])
def test_clear_levels_are_split_as_a_search_of_all_sets_would(seed, is_weighted):
    rng = np.random.default_rng(seed)
    level, weight = rng.integers(0, 7, 2000), rng.uniform(0.5, 2, 2000) ** is_weighted
    y = rng.normal(size=7)[level] + 0.1 * rng.normal(size=2000)
    sample = with_factor(level, rng.random(2000), y, weight if is_weighted else None)
    response = weight * (y - np.average(y, weights=weight))

    def gain(side):
        return response[side].sum() ** 2 / weight[side].sum() / weight[~side].sum()

    best = max(gain(np.isin(level, own)) for k in (1, 2, 3) for own in combinations(range(7), k))
    assert gain(goes_right(grow(sample, 1, **WHOLE).alone(0), 0, sample.x)) == pytest.approx(best)


@pytest.mark.parametrize("n_outputs", [1, 3])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_rows_reach_the_leaves_of_a_plain_walk(instruction_set, n_outputs, has_gaps):
    rng = np.random.default_rng(1)
    level, others = 1.0 * rng.integers(0, 90, 3000), rng.normal(size=(3000, 2))
    y = rng.normal(size=(90, n_outputs))[level.astype(int)] * others[:, :1] ** 2
    if has_gaps:
        level[:200], others[100:300] = np.nan, np.nan
    sample = with_factor(level, others, y + rng.normal(size=y.shape))
    forest = grow(sample, 4)
    for tree in map(forest.alone, range(4)):
        starts = walk(tree, sample.x)
        assert (start_of_set(tree.nodes["threshold"]) >= 0).sum() > 5
        np.testing.assert_array_equal(leaf_starts(tree.nodes, tree.sets, sample.x), starts)
        # The rows that fill the leaves went down by another route, while the tree grew.
        leaves = np.sort(tree.nodes["child"][tree.nodes["feature"] < 0])
        filled = leaves[np.searchsorted(leaves, np.arange(len(tree.rows)), "right") - 1]
        np.testing.assert_array_equal(starts[tree.rows], filled)


def test_the_rows_that_fill_the_leaves_have_no_say_in_the_sets():
    rng = np.random.default_rng(2)
    level = rng.integers(0, 30, 1000)
    sample = with_factor(level, rng.random(1000), level % 3 + rng.normal(size=1000))
    tree, outcomes = grow(sample, 1, ci_group_size=1), sample.outcomes.copy()
    outcomes[tree.rows] = 50 * rng.normal(size=(len(tree.rows), 1))
    other = grow(replace(sample, outcomes=outcomes), 1, ci_group_size=1)
    assert len(tree.sets) and np.array_equal(other.sets, tree.sets)
    assert np.array_equal(other.nodes, tree.nodes)


@pytest.mark.parametrize("n_levels", [5, 300])
def test_a_factor_of_noise_is_split_no_more_than_a_number_of_noise(n_levels):
    counts = np.zeros(4)
    for rng in map(np.random.default_rng, range(20)):
        level = rng.integers(0, n_levels, 3000)
        sample = with_factor(level, rng.random((3000, 3)), rng.normal(size=3000))
        counts += grow(sample, 10).split_counts(4, 3).sum(axis=0)
    assert 0.1 * counts[1:].mean() < counts[0] < counts[1:].mean()


def test_a_level_that_a_node_never_saw_goes_with_the_nodes_mean():
    level = np.repeat([0, 1, 2, 4], [500, 500, 500, 100])
    for sign in (1, -1):
        y = sign * (5.0 * (level == 4) + np.random.default_rng(3).normal(size=1600))
        tree = grow(with_factor(level, 0 * level, y), 1, **WHOLE).alone(0)
        sides = goes_right(tree, 0, np.array([[0, 0], [3, 0], [np.nan, 0], [4, 0]]))
        assert sides[0] == sides[1] == sides[2] != sides[3]
