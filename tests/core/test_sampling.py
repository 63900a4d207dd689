"""Little bags, honesty, clusters and mtry."""

import numpy as np
import pytest
from samples import EFFECTS, fit, noise, uniform, workers
from scipy.stats import poisson

import llforest as llf
from llforest.core import simd


def leaf_rows(tree):
    return np.concatenate(tree.nodes["samples"].dropna().tolist()).astype(int)


def test_a_bag_draws_within_half_the_clusters_and_honesty_divides_by_cluster():
    data = workers()
    forest = fit("regression", data, clusters="firm", sample_fraction=0.3, ci_group_size=4)
    firm = data.firm.to_numpy()
    for bag in range(0, 40, 4):
        trees = [forest.get_tree(bag + k) for k in range(4)]
        assert 12 < len({*firm[np.concatenate([tree.drawn_samples for tree in trees])]}) <= 20
        for tree in trees:
            filling = {*firm[leaf_rows(tree)]}
            assert len({*firm[tree.drawn_samples]}) == 12
            assert len(filling) == 6 and filling < {*firm[tree.drawn_samples]}
            assert len(leaf_rows(tree)) == np.isin(firm, list(filling)).sum()


def test_outcomes_of_leaf_rows_do_not_shape_the_tree(family):
    data, options = workers(), {"num_trees": 2, "enable_ll_split": True, "ll_lambda": 1}
    options |= {"linear_correction_variables": "all", "ll_degree": 1}
    if family in EFFECTS:
        options["y_hat"] = 0
    with pytest.warns(llf.NoEstimateWarning):
        tree = fit(family, data, **options).get_tree(0)
        data.loc[leaf_rows(tree), "y"] += 100
        assert fit(family, data, **options).get_tree(0).nodes.equals(tree.nodes)


def test_equalized_clusters_give_the_same_number_of_rows():
    data = workers()
    tree = fit("regression", data, clusters="firm", equalize_cluster_weights=True).get_tree(3)
    assert {*data.firm[leaf_rows(tree)].value_counts()} == {data.firm.value_counts().min()}


def test_empty_leaves_are_pruned_only_on_request():
    for prune in (True, False):
        forest = fit("regression", workers(), honesty_prune_leaves=prune, min_node_size=1)
        assert (forest.get_tree(0).nodes["samples"].dropna().map(len).min() > 0) == prune


@pytest.mark.parametrize("mtry", [1, 3, 9])
def test_the_number_of_columns_tried_is_poisson(mtry):
    x = uniform(100, 10)
    forest = llf.regression_forest(x, x.x4 + 1e-3 * noise(100), mtry=mtry, num_trees=4000, seed=1)
    counts = np.arange(60)
    chance = poisson.pmf(counts, mtry) @ np.clip(counts, 1, 10) / 10
    assert forest.split_frequencies(1)["x4"].iloc[0] / 4000 == pytest.approx(chance, abs=0.03)


def test_instruction_sets_grow_the_same_trees(family, vector_set):
    options = {"enable_ll_split": True, "linear_correction_variables": "all", "ll_lambda": 0.1}
    here = fit(family, workers(), **options)
    simd.use_instruction_set("scalar")
    scalar = fit(family, workers(), **options)
    assert np.array_equal(here._state.forest.forest.nodes, scalar._state.forest.forest.nodes)
    np.testing.assert_allclose(here.predict(), scalar.predict(), 1e-9)


def test_nearby_seeds_share_no_bags():
    draws = [
        tuple(forest.get_tree(tree).drawn_samples)
        for seed in (1, 2)
        for forest in [fit("regression", workers(), seed=seed)]
        for tree in range(0, 80, 2)
    ]
    assert len(set(draws)) == 80
