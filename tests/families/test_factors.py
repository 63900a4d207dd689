"""Factors with many levels, and ordered ones, as a user meets them."""

import tracemalloc
from itertools import product

import numpy as np
import pandas as pd
import pytest
from samples import fit, fit_alone, fit_did, panel, rmse, workers
from scipy.special import expit

import llforest as llf


def occupations(n=4000, n_levels=120, seed=0, spread=0.6, confounding=0.0):
    rng = np.random.default_rng([seed, 27])
    level, (of_outcome, of_effect) = rng.integers(0, n_levels, n), rng.normal(size=(2, n_levels))
    data = pd.DataFrame({"x": rng.normal(size=n), "job": [f"j{k:03}" for k in level]})
    chance = expit(confounding * of_outcome[level])
    data["w"], data["tau"] = rng.binomial(1, chance), 1 + spread * of_effect[level]
    noise = rng.normal(size=n)
    data["score"] = data.tau + noise * (data.w - chance) / (chance * (1 - chance))
    return data.assign(y=data.x + 0.5 * of_outcome[level] + data.w * data.tau + noise)


DATA = occupations()


@pytest.fixture(scope="module")
def forest():
    return fit("causal", DATA, "y ~ x + job", num_trees=200)


def test_effects_are_as_good_as_shrunken_means_and_their_intervals_cover(forest):
    groups = DATA.groupby("job").score
    kept = 0.36 / (0.36 + 4 / groups.transform("size"))
    shrunken = 1 + kept * (groups.transform("mean") - 1)
    assert rmse(forest.predict(), DATA.tau) < 1.1 * rmse(shrunken, DATA.tau)
    low, high = forest.get_prediction().conf_int().to_numpy().T
    assert np.mean((low < DATA.tau) & (DATA.tau < high)) > 0.9
    assert np.mean(high - low) < 5 * rmse(shrunken, DATA.tau)
    assert forest.test_heterogeneity().pvalue < 0.01 and "pooled levels" in str(forest.summary())
    assert forest.variable_importance()["job"] > 0.8
    assert "job are partially pooled" in " ".join(str(forest.describe_method()).split())


def test_a_new_level_gets_the_pool_and_the_spread_of_all_levels(forest):
    new = pd.DataFrame({"x": 0.0, "job": ["never seen", "j001"]})
    with pytest.warns(llf.DataWarning, match="unseen"):
        found = forest.get_prediction(new)
    assert found.predicted_mean.iloc[0] == pytest.approx(DATA.tau.mean(), abs=0.15)
    assert found.se_mean.iloc[0] == pytest.approx(DATA.tau.std(), rel=0.3)
    assert found.se_mean.iloc[1] < 0.7 * found.se_mean.iloc[0]


@pytest.mark.filterwarnings("ignore::llforest.OverlapWarning")
@pytest.mark.parametrize("as_control", [False, True])
def test_confounding_by_many_small_levels_leaves_no_bias(as_control):
    errors = []
    for seed in range(2):
        data = occupations(3000, 200, seed, confounding=0.8)
        given = (
            {"formula": "y ~ x", "controls": "job"} if as_control else {"formula": "y ~ x + job"}
        )
        found = fit("causal", data, **given).average_treatment_effect()
        errors.append((found.params.iloc[0] - data.score.mean()) / found.bse.iloc[0])
    assert abs(np.mean(errors)) < 0.8


def test_a_factor_of_noise_costs_little():
    data = occupations(spread=0).assign(noise=lambda d: np.roll(d.job, 1), tau=lambda d: d.x / 2)
    data["y"] = data.w * data.tau + np.random.default_rng(0).normal(size=len(data))
    without, beside = (fit("causal", data, f"y ~ x {more}").predict() for more in ("", "+ noise"))
    assert rmse(beside, data.tau) < rmse(without, data.tau) + 0.02


def test_the_forest_alone_finds_the_levels_in_every_family(family):
    data = workers(1500).assign(job=occupations(1500, 40).job)
    is_high = data.job.str[-1].isin(list("0369"))
    data["y"] += 3 * is_high * (1 + data.w)
    forest = fit_alone(family, data, "y ~ age + job")
    found = np.asarray(forest.predict()).reshape(len(data), -1)
    assert max(abs(np.corrcoef(each, is_high)[0, 1]) for each in found.T) > 0.7


def test_a_panel_takes_a_factor_with_many_levels():
    long = panel(300).assign(job=lambda d: "j" + (d.id % 25).astype(str))
    assert np.isfinite(fit_did(long, "y ~ x + job").average_treatment_effect().bse).all()


def test_thousands_of_levels_are_never_made_into_dummies(tmp_path):
    data = occupations(12_000, 3000).assign(code=lambda d: d.job.str[1:].astype(int))
    for formula in ("y ~ x + job", "y ~ x + C(code)"):
        tracemalloc.start()
        forest = fit_alone("regression", data, formula, num_trees=50, num_threads=1)
        forest.save(tmp_path / "forest")
        found = llf.load(tmp_path / "forest").predict(data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * 12_000 * 3000 / 5 and found.equals(forest.predict(data))


def test_a_factor_may_be_the_only_covariate():
    assert rmse(fit("causal", DATA, "y ~ job").predict(), DATA.tau) < 0.45


@pytest.mark.filterwarnings("ignore:.*appears to be the outcome")
def test_names_of_dummies_and_their_positions_still_choose_the_correction():
    by_name = fit("regression", DATA, "y ~ x + job", linear_correction_variables=["job[j005]"])
    by_place = fit("regression", DATA, "y ~ x + job", linear_correction_variables=[6])
    assert by_name.predict().equals(by_place.predict())
    options = {"linear_correction_variables": ["job[j005]", "x"], "ll_lambda": 0.0}
    exact = DATA.assign(y=0.02 * DATA.x + 3.0 * (DATA.job == "j005"))
    chosen = fit("regression", exact, "y ~ x + job", tree_variables=["x"], **options)
    assert chosen.tuning_output.params["linear_correction_variables"] == ["x", "job[j005]"]
    later = fit_alone("regression", exact, "y ~ x + job", tree_variables=["x"])
    for found in (chosen.predict(exact), later.predict(exact, **options)):
        assert np.median(np.abs(found - exact.y)[exact.job == "j005"]) < 1e-6


def test_tables_still_name_each_dummy(forest):
    balance = forest.balance_table().summary_frame()
    treated = DATA.job[DATA.w == 1]
    assert balance.loc["job[j119]", "treated_mean"] == pytest.approx(np.mean(treated == "j119"))
    assert "job[T.j119]" in forest.get_slopes(DATA[:2])


def test_a_tree_lists_the_levels_that_go_left(forest):
    nodes = forest.get_tree(0).nodes
    assert nodes.split_variable[0] == "job" and "job is one of 'j0" in str(forest.get_tree(0))

    def rows_below(node):
        if nodes.is_leaf[node]:
            return nodes.samples[node]
        return rows_below(nodes.left_child[node]) + rows_below(nodes.right_child[node])

    goes_left = DATA.job.isin(nodes.left_levels[0]).to_numpy()
    assert goes_left[rows_below(1)].all() and not goes_left[rows_below(2)].any()


@pytest.mark.parametrize("term", ["grade", "C(grade)"])
def test_an_ordered_factor_splits_as_its_rank_does(term):
    order = ["none", "primary", "secondary", "college", "graduate"]
    rank = DATA.job.str[1:].astype(int) % 5
    data = DATA.assign(rank=rank, y=DATA.y + rank % 2)
    data["grade"] = pd.Categorical.from_codes(rank, order, ordered=True)
    ordered, numeric = (
        llf.regression_forest(f"y ~ x + {each}", data, num_trees=60, seed=1)
        for each in (term, "rank")
    )
    assert ordered.predict(data.astype({"grade": str})).equals(numeric.predict(data))
    sets = ordered.get_tree(0).nodes.left_levels.dropna()
    assert len(sets) and all(each == order[: len(each)] for each in sets)


@pytest.mark.parametrize("n_arms", [2, 3])
def test_a_policy_stump_finds_the_best_of_all_sets(n_arms):
    rng = np.random.default_rng(n_arms)
    data = occupations(1500, 6).assign(w=rng.integers(0, n_arms, 1500))
    data["y"] = rng.normal(size=(6, n_arms))[data.job.str[1:].astype(int), data.w] + data.x
    forest = fit_alone("multi_arm_causal", data, "y ~ x + job", treatment="w")
    gains = np.column_stack([np.zeros(1500), forest.get_scores()])
    by_level = pd.DataFrame(gains).groupby(data.job).sum().to_numpy()
    rules = (own for own in product(range(n_arms), repeat=6) if len(set(own)) <= 2)
    tree = forest.policy_tree(depth=1, variables=["job"])
    earned = gains[np.arange(1500), tree.predict(data)].sum()
    assert earned == pytest.approx(max(by_level[range(6), own].sum() for own in rules))
    assert "job is in {" in str(tree)


@pytest.mark.parametrize("budget", [None, 0.3])
def test_a_policy_uses_many_levels_only_if_they_matter(forest, budget):
    limits = {"cost": 1.0, "budget": budget}
    treated = forest.policy_tree(**limits).predict() == 1
    assert np.mean((DATA.tau - 1) * treated) > 0.65 * np.mean(np.maximum(DATA.tau - 1, 0))
    assert treated.mean() <= (budget or 1)
    data = DATA.assign(y=DATA.y + DATA.w * (1 - DATA.tau + 0.3 * np.sign(DATA.x - 0.6)))
    tree = fit_alone("causal", data, "y ~ x + job").policy_tree(depth=1, **limits)
    assert "job" not in str(tree) and np.mean(tree.predict() == (data.x > 0.6)) > 0.85
