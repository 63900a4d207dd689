"""Policy trees against brute force, and the values of rules."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import TRIAL, fit, trial, workers

import llforest as llf
from llforest.engine.policy_search import best_rule
from llforest.engine.rules import assigned
from llforest.engine.runner import Runner


def brute_force(x, rewards, depth):
    best = rewards.sum(axis=0).max()
    for column in x.T if depth else ():
        for threshold in np.unique(column[~np.isnan(column)]):
            for left in (column <= threshold, ~(column > threshold)):
                sides = (brute_force(x[side], rewards[side], depth - 1) for side in (left, ~left))
                best = max(best, sum(sides))
    return best


def earned(x, rewards, depth):
    arms = assigned(best_rule(x, rewards, depth, Runner(1)), x)
    return rewards[np.arange(len(x)), arms].sum()


@settings(max_examples=120)
@given(st.integers(0, 10**6), st.integers(1, 25), st.integers(2, 4), st.booleans(), st.booleans())
def test_the_search_equals_brute_force(seed, n_rows, n_arms, has_gaps, has_ties):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, [2, 5, 9], (n_rows, 3)) / 7
    x[has_gaps & (rng.random(x.shape) < 0.3)] = np.nan
    rewards = rng.integers(-2, 3, (n_rows, n_arms)) * (1.0 if has_ties else rng.random((n_rows, 1)))
    best = [brute_force(x, rewards, depth) for depth in (1, 2)]
    assert [earned(x, rewards, depth) for depth in (1, 2)] == pytest.approx(best)
    assert earned(x, rewards, 3) >= best[1] - 1e-9


def test_the_public_tree_is_the_best_on_weighted_scores_less_costs():
    data = workers(150).assign(
        age=lambda d: (d.age // 10).where(d.income > 15), fee=lambda d: d.z / 2
    )
    found = fit("causal", data, "y ~ age + region", sample_weights="weight", w_hat=0.5)
    tree, net = found.policy_tree(cost="fee + 0.6"), found.get_scores() - data.fee - 0.6
    x = np.column_stack([data.age, pd.get_dummies(data.region)]).astype(float)
    best = brute_force(x, np.column_stack([0 * net, data.weight * net]), 2)
    assert (data.weight * net) @ tree.predict() == pytest.approx(best)
    assert tree.predict(data).equals(tree.predict()) and tree.rules["n"].sum() == 150


DATA = trial(1500, effect=lambda d: np.where((d.x1 > 0) & (d.x2 > -0.5), 3, -2))
DATA = DATA.assign(offer=DATA.w.map({0: "no", 1: "yes"}), wage=np.exp(DATA.x2))


@pytest.fixture(scope="module")
def forest():
    return fit("causal", DATA, "y ~ x1 + np.log(wage) + x3", treatment="offer")


def test_the_rule_is_found_and_printed_in_the_users_units(forest):
    tree, truth = forest.policy_tree(), (DATA.x1 > 0) & (DATA.x2 > -0.5)
    assert ((tree.predict(DATA) == "yes") == truth).mean() > 0.98 and "wage > 0.6" in str(tree)
    for rule, arm in tree.rules["assign"].items():
        assert (tree.predict(DATA.query(rule)) == arm).all()
    gains = [3 * truth.mean(), 2 * (1 - truth.mean())]
    assert (np.abs(tree.value.params.iloc[1:] - gains) < 3 * tree.value.bse.iloc[1:]).all()
    assert str(forest.policy_tree(cost=1000)) == "everyone: offer = no"


def test_the_rules_of_a_deep_tree_with_gaps_select_their_own_rows():
    data = workers(200).assign(age=lambda d: d.age.where(d.income > 15))
    tree = fit("causal", data, "y ~ age + income").policy_tree(4, cost=1)
    assert "missing" in str(tree)
    for rule, leaf in tree.rules.iterrows():
        code = rule.replace("or missing", "or age != age").replace("is missing", "!= age")
        chosen = data.query(code.replace("is known", "== age"))
        assert len(chosen) == leaf["n"] and (tree.predict()[chosen.index] == leaf["assign"]).all()


def test_noise_is_not_mistaken_for_gain():
    found = fit("causal", trial(600, effect=lambda d: 0), TRIAL)
    tree = found.policy_tree()
    with pytest.warns(llf.DataWarning, match="these same rows chose"):
        naive = found.evaluate_policy(tree.predict())
    assert naive.tvalues["gain_over_none"] > 2 > tree.value.tvalues["gain_over_none"]
    with pytest.warns(llf.DataWarning, match="predictions"):
        found.evaluate_policy(found.predict() > found.predict().median())


def test_a_given_rules_value_is_a_mean_of_scores(forest):
    chosen, net = DATA.x3 > 0, forest.get_scores() - 0.5
    for rule in ("x3 > 0", chosen, 1 * chosen, chosen.map({True: "yes", False: "no"})):
        found = forest.evaluate_policy(rule, cost=0.5)
        for name, each in (("gain_over_none", net * chosen), ("gain_over_all", -net * ~chosen)):
            assert [found.params[name], found.bse[name]] == pytest.approx([each.mean(), each.sem()])
    everyone = forest.evaluate_policy("yes").params["value"]
    assert everyone == pytest.approx(forest.potential_outcome_means().params["offer[yes]"])


def test_several_arms_with_their_own_costs():
    rng = np.random.default_rng(3)
    data = trial(900).assign(arm=rng.choice([*"abc"], 900), site=rng.choice([1, 5, 9], 900))
    data["y"] = 3 * (data.arm == "a") * (data.site == 5) + 2 * (data.arm == "c") + data.x3 / 2
    options = {"treatment": "arm", "baseline": "b", "clusters": np.arange(900) // 3}
    found = fit("multi_arm_causal", data, "y ~ C(site) + x1", **options)
    tree = found.policy_tree(1, cost={"a": 0.5, "c": 3})
    assert str(tree) == "site is not 5: arm = b\nsite is 5: arm = a"
    assert str(found.policy_tree(1, cost=[0.5, 0, 3])) == str(tree)
    assert tree.predict({"site": [5, 9], "x1": [0, 0]}).tolist() == ["a", "b"]
    assert found.policy_tree(1).predict().value_counts().idxmax() == "c"
    gain = found.evaluate_policy("c").params["gain_over[b]"]
    assert gain == pytest.approx(found.average_treatment_effect().params["c - b"])


def test_matrices_instruments_and_dates():
    x = DATA[["x3", "x1"]].to_numpy()
    tree = llf.causal_forest(x, DATA.y, DATA.w, num_trees=50, seed=1).policy_tree(1, variables="x2")
    assert tree.predict([[5, -1], [-5, 1]]).tolist() == [0, 1]
    data = workers(600).assign(
        born=lambda d: pd.Timestamp("2020") - pd.to_timedelta(365 * d.age, "D")
    )
    tree = fit("instrumental", data).policy_tree(1, cost=1, variables=["born"])
    assert list(tree.value.params.index) == ["gain_over_none", "gain_over_all"]
    assert str(tree).startswith("born <= 19") and tree.predict(data).equals(tree.predict())


def test_bad_arguments_are_refused(forest):
    for call, message in (
        (lambda: forest.policy_tree(0), "depth must be"),
        (lambda: forest.policy_tree(variables=["y"]), "not known before"),
        (lambda: forest.policy_tree(variables=["wagee"]), "Did you mean 'wage'"),
        (lambda: forest.policy_tree(cost=np.nan), "missing or infinite"),
        (lambda: forest.policy_tree(cost={"maybe": 1}), "not an arm"),
        (lambda: forest.evaluate_policy(DATA.x3), "not an arm"),
        (lambda: forest.evaluate_policy("offer"), "the treatment itself"),
        (lambda: forest.evaluate_policy(DATA.offer.where(DATA.x3 > 0)), "missing values"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
