"""Qini curves, and policy trees under limits."""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import TRIAL, fit, fit_alone, trial, workers
from scipy import sparse
from scipy.optimize import linprog

import llforest as llf
from llforest.engine import constrained_search
from llforest.engine.constrained_search import Choices, best_rule_within
from llforest.engine.rules import assigned
from llforest.engine.runner import Runner
from llforest.inference.spending import SpendingPath

DATA = trial(1000, effect=lambda d: 1 + d.x2).assign(price=lambda d: np.exp(d.x3 / 2))
ARMS = workers(400).assign(arm=lambda d: np.array(["none", "call", "visit"])[d.w + d.z])
PRIORITIES = {"call": "age / 50 - 0.4", "visit": "np.log(income) / 2 - 0.5"}


@pytest.fixture(scope="module")
def forest():
    return fit("causal", DATA, TRIAL)


@pytest.fixture(scope="module")
def arms():
    roles = {"treatment": "arm", "baseline": "none", "sample_weights": "weight", "clusters": "firm"}
    return fit_alone("multi_arm_causal", ARMS, **roles)


def best_shares(effects, costs, weight, spend):
    """Solve the linear programme for each row's chance of each arm but the baseline."""
    n, k = effects.shape
    share = (weight / weight.sum())[:, None]
    limits = sparse.vstack([sparse.kron(sparse.eye(n), np.ones(k)), (share * costs).reshape(1, -1)])
    return linprog(-(share * effects).ravel(), limits, [*np.ones(n), spend]).x.reshape(n, k)


@pytest.mark.parametrize("seed", range(12))
def test_the_path_solves_the_linear_programme_with_ties_and_free_arms(seed):
    rng = np.random.default_rng(seed)
    effects, costs = rng.integers(-2, 5, (2, 30, 1 + seed % 4)) * 0.1
    costs, weight = np.abs(costs), rng.uniform(0.5, 2, 30)
    padded = [np.insert(each, 0, 0, axis=1) for each in (effects, costs)]
    path = SpendingPath.of(*padded, weight)
    for spend in (0, 0.01, 0.07, 0.2, 5):
        gain, cost = (path.by_row(path.taken(spend) * path.changes(each)) for each in padded)
        best = (best_shares(effects, costs, weight, spend) * effects).sum(axis=1)
        assert weight @ gain == pytest.approx(weight @ best, abs=1e-7)
        assert np.average(cost, weights=weight) <= spend + 1e-9


@pytest.mark.parametrize("spend", [0.1, 0.6, 1.5, 50])
def test_gains_are_the_scores_under_the_linear_programmes_solution(arms, spend):
    effects = np.column_stack([ARMS.age / 50 - ARMS.weight / 3, np.log(ARMS.income) / 2 - 0.5])
    costs, weight = np.column_stack([np.ones(400), ARMS.income / 10]), ARMS.weight.to_numpy()
    curve = arms.qini_curve({"call": 1, "visit": "income / 10"}, effects)

    def gain(effects, costs):
        shares = best_shares(effects, costs, weight, spend)
        return np.average((shares * arms.get_scores()).sum(axis=1), weights=weight)

    means = [np.average(each, axis=0, weights=weight)[None] for each in (effects, costs)]
    at_random = best_shares(*means, np.ones(1), spend)[0] @ arms.average_treatment_effect().params
    rivals = [0, at_random, gain(effects * [1, 0], costs), gain(effects * [0, 1], costs)]
    found = curve.gain(spend).params
    np.testing.assert_allclose(found, gain(effects, costs) - np.array(rivals), atol=1e-6)
    assert list(found.index[1:]) == [
        "gain_over_untargeted",
        *(f"gain_over[only {k}]" for k in PRIORITIES),
    ]


def test_treating_everyone_gains_the_average_effect(forest):
    found = forest.qini_curve(priorities="x2 + 10").gain([0, 1, 2]).summary_frame()
    average = forest.average_treatment_effect().summary_frame().iloc[0, :2]
    np.testing.assert_allclose(found.iloc[[2, 4], :2], [average, average])
    assert not found.iloc[[0, 1, 3, 5], :2].to_numpy().any()


def test_the_standard_error_is_that_of_a_bootstrap(forest):
    rng, scores, draws = np.random.default_rng(0), forest.get_scores().to_numpy(), []
    price, ratio = DATA.price.to_numpy(), ((DATA.x2 + 4) / DATA.price).to_numpy()
    for rows in rng.integers(0, 1000, (2000, 1000)):
        rows = rows[np.argsort(-ratio[rows])]
        draws.append(np.interp(400, price[rows].cumsum(), scores[rows].cumsum()) / 1000)
    found = forest.qini_curve("price", "x2 + 4").gain(0.4)
    assert found.bse["gain"] == pytest.approx(np.std(draws), rel=0.08)


def test_cross_fitted_effects_find_the_best_fifth(forest):
    curve, new = forest.qini_curve(), trial(3000, seed=5)
    treated, gain = curve.assign(new, spend=0.2), curve.gain(0.2)
    assert treated.mean() == pytest.approx(0.2) and new.x2[treated == 1].mean() > 1.3
    assert (
        abs(gain.params["gain"] - np.mean(treated * (1 + new.x2))) < 2.5 * gain.bse["gain"] < 0.13
    )
    assert gain.tvalues["gain_over_untargeted"] > 4
    assert forest.qini_curve(priorities=forest.predict()).gain(0.2).params.equals(gain.params)
    assert curve.assign(spend=0.2).mean() == pytest.approx(0.2)
    with pytest.warns(llf.DataWarning, match="same rows"):
        forest.qini_curve(priorities=forest.predict() > 1)


def test_cross_fitting_hides_each_rows_own_outcome():
    """Trees that are not honest would rank pure noise perfectly."""
    overfit = llf.causal_forest(
        TRIAL, trial(600), treatment="w", honesty=False, min_node_size=1, num_trees=100, seed=1
    )
    assert abs(overfit.qini_curve().gain(0.3).tvalues["gain_over_untargeted"]) < 2.5


def test_new_rows_get_arms_by_their_own_costs_within_the_budget(arms):
    new, cost = workers(200, seed=3).set_axis(range(500, 700)), {"call": 1, "visit": "income / 10"}
    found = arms.qini_curve(cost, PRIORITIES).assign(new, spend=1)
    paid = (found == "call") + (found == "visit") * new.income / 10
    assert found.index.equals(new.index) and set(found) == {"none", "call", "visit"}
    assert 0.97 < paid.mean() <= 1
    by_values = arms.qini_curve(cost | {"visit": ARMS.income.to_numpy() / 10}, PRIORITIES)
    with pytest.raises(llf.OptionError, match="cost="):
        by_values.assign(new, spend=1)
    assert by_values.assign(new, spend=1, cost=cost).equals(found)


def test_ties_are_broken_to_spend_the_budget(forest):
    found = forest.qini_curve(priorities="1 + (x2 > 0)").assign(DATA, spend=0.25)
    assert found.mean() == 0.25 and (DATA.x2[found == 1] > 0).all()


def test_the_frame_the_summary_and_the_plot_agree_with_the_gains(arms):
    curve = arms.qini_curve({"call": 1, "visit": 3}, PRIORITIES)
    frame = curve.summary_frame()
    row, gain = frame.iloc[9], curve.gain(frame.index[9])
    found = [row.estimate, row.difference, row.estimate - row["only call"]]
    np.testing.assert_allclose(found, gain.params.iloc[:3])
    np.testing.assert_allclose([row.std_err, row.difference_std_err], gain.bse.iloc[:2])
    assert row.band_lower < row.ci_lower and "clustered by firm" in str(curve)
    np.testing.assert_allclose(curve.plot().lines[0].get_ydata(), frame.estimate)
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.qini_curve(-1, PRIORITIES), "negative"),
        (lambda f: f.qini_curve("age - 30", PRIORITIES), "negative"),
        (lambda f: f.qini_curve(ARMS.age.where(ARMS.age > 20), PRIORITIES), "missing"),
        (lambda f: f.qini_curve({"call": 1, "visit": None}, PRIORITIES), "missing"),
        (lambda f: f.qini_curve({"call": 1}, PRIORITIES), "missing for 'visit'"),
        (lambda f: f.qini_curve(None, PRIORITIES), "missing"),
        (lambda f: f.qini_curve([1, 2, 3], PRIORITIES), "baseline"),
        (lambda f: f.qini_curve(1, "age"), "wrong shape"),
        (lambda f: f.qini_curve(1, np.ones((400, 3))), "wrong shape"),
        (lambda f: f.qini_curve(1, np.ones((7, 2))), "7 values"),
        (lambda f: f.qini_curve(1, ARMS[["age", "income"]]), "must be labelled"),
        (lambda f: f.qini_curve(1, np.full((400, 2), np.nan)), "missing"),
        (lambda f: f.qini_curve(1, PRIORITIES).gain(-0.1), "spend must be"),
        (lambda f: f.qini_curve(1, PRIORITIES).assign(ARMS), "spend must be"),
        (lambda f: f.policy_tree(budget=-1), "budget must be"),
        (lambda f: f.policy_tree(cost=-1, budget=1), "negative"),
        (lambda f: f.policy_tree(cost=[2, 2, 3], budget=1), "No rule is within"),
        (lambda f: f.policy_tree(min_leaf_size=0), "min_leaf_size"),
    ],
)
def test_bad_costs_budgets_and_priorities_are_named(arms, call, message):
    with pytest.raises(ValueError, match=message):
        call(arms)


def all_trees(choices, depth, least):
    """Return the (cost, reward) of every tree."""
    found = np.column_stack([choices.costs.sum(axis=0), choices.rewards.sum(axis=0)])
    for column, missing_left in product(choices.x.T if depth else [], (False, True)):
        for value in np.unique(column[~np.isnan(column)]):
            left = (column <= value) | (np.isnan(column) & missing_left)
            if min(left.sum(), (~left).sum()) >= least:
                a, b = (all_trees(choices.take(s), depth - 1, least) for s in (left, ~left))
                found = np.vstack([found, (a[:, None] + b).reshape(-1, 2)])
    return found


def random_choices(seed, n=14):
    rng, n_arms = np.random.default_rng(seed), 2 + seed % 2
    x = np.column_stack([rng.normal(size=n), rng.integers(0, 3, n)])
    x[rng.random(x.shape) < 0.2 * (seed % 3 == 0)] = np.nan
    costs = rng.integers(0, 4, (n, n_arms)) * (np.arange(n_arms) >= (seed % 5 > 0)) / 10
    return Choices(x, rng.normal(size=(n, n_arms)) + costs * 3, costs)


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("seed", range(15))
def test_the_tree_is_the_best_of_all_within_the_limits(seed, depth):
    choices, least = random_choices(seed), 1 + seed % 4
    every = all_trees(choices, depth, least)
    for budget in (0, 0.3, 0.9, 1.6, np.inf):
        rule = best_rule_within(choices, depth, budget, least, Runner(1))
        allowed = every[every[:, 0] <= budget + 1e-9, 1]
        assert (rule is None) == (len(allowed) == 0)
        if rule is not None:
            earned = choices.rewards[np.arange(14), assigned(rule, choices.x)].sum()
            assert earned == pytest.approx(allowed.max()) and choices.spend(rule) <= budget + 1e-9
            assert constrained_search._smallest_leaf(rule, choices.x) >= least


@pytest.mark.parametrize("seed", range(1, 5))
def test_deeper_trees_and_coarser_cuts_keep_the_limits(seed, monkeypatch):
    monkeypatch.setattr(constrained_search, "_MOST_CHOICES", 80)
    choices, earned = random_choices(seed, 300), []
    for depth in (2, 3, 4):
        rule = best_rule_within(choices, depth, 8, 12, Runner(1))
        assert choices.spend(rule) <= 8 + 1e-9
        assert constrained_search._smallest_leaf(rule, choices.x) >= 12
        earned.append(choices.rewards[np.arange(300), assigned(rule, choices.x)].sum())
    assert min(earned[1:]) > earned[0]


def test_a_policy_tree_keeps_its_budget_and_its_leaves(forest):
    tree = forest.policy_tree(budget=0.2, min_leaf_size=60)
    treated = tree.predict() == 1
    assert 0.17 < treated.mean() <= 0.2 and DATA.x2[treated].mean() > 1 and tree.rules.n.min() >= 60
    loose, free = (forest.policy_tree(cost="price", budget=budget) for budget in (50, None))
    assert loose.rules.equals(free.rules) and loose.value.params.equals(free.value.params)
    assert not forest.policy_tree(cost=1, budget=0).predict().any()


def test_costs_in_other_units_are_not_subtracted_on_request(forest):
    with pytest.warns(llf.DataWarning, match="subtract_cost=False"):
        forest.policy_tree(depth=1, cost="100 * price", budget=30)
    tree = forest.policy_tree(depth=1, cost="100 * price", budget=30, subtract_cost=False)
    assert 28 < np.mean(tree.predict() * 100 * DATA.price) <= 30
    assert tree.value.params["gain_over_none"] == pytest.approx(
        np.mean(tree.predict() * (1 + DATA.x2)), abs=0.15
    )


def blocks(size, n=1800, seed=0):
    """Blocks with larger effects treat more of their rows."""
    rng, data = np.random.default_rng(seed), trial(n, seed).assign(block=np.arange(n) // size)
    is_large = data.block % 2
    data["w"] = 1 * (np.arange(n) % size < size * (1 + is_large) / 3)
    data["tau"] = 2 * is_large + 2 * data.x2
    level = rng.normal(size=n)[data.block] + 3 * is_large
    return data.assign(y=level + data.w * data.tau + rng.normal(size=n) / 2)


def test_means_in_blocks_are_the_textbook_blocked_ones():
    data = blocks(30)
    data.loc[data.block == 0, "w"] = 1
    found = fit("causal", data, "y ~ 1 | block").potential_outcome_means()
    by_block = data[data.block > 0].groupby(["block", "w"]).y.mean().unstack()
    np.testing.assert_allclose([found.params, found.bse], [by_block.mean(), by_block.sem()])
    assert "30 rows are left out" in str(found.summary())


def test_a_rules_value_in_small_blocks_does_not_rest_on_the_forest():
    data = blocks(3, 9000)
    gain = fit("causal", data, "y ~ 1 | block").evaluate_policy("x2 > 0").summary_frame().iloc[1]
    assert abs(gain.estimate - np.mean(data.tau * (data.x2 > 0))) < 3 * gain.std_err < 0.2


def test_trees_and_curves_work_in_blocks():
    data = blocks(30)
    forest = fit("causal", data, TRIAL + " | block")
    assert forest.policy_tree(depth=1).rules.index[0].startswith("x2 <= -0.")
    gain = forest.qini_curve().gain(0.2).summary_frame().iloc[0]
    best = np.mean(data.tau * (data.x2 > data.x2.quantile(0.8)))
    assert abs(gain.estimate - best) < 3 * gain.std_err < 0.25


def test_fixed_effects_that_are_no_experiment_are_refused_or_doubted():
    data = blocks(30).assign(w=lambda d: 1 * (d.x3 / 3 + np.sin(np.arange(len(d))) > 0))
    with pytest.warns(llf.DataWarning, match="does not look randomised"):
        fit_alone("causal", data, TRIAL + " | block").potential_outcome_means()
    stayers = data.assign(w=data.w * (data.block < 20))
    with pytest.raises(llf.OptionError, match="lack an arm"):
        fit_alone("causal", stayers, TRIAL + " | block").policy_tree()
