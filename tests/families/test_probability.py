import numpy as np
import pandas as pd
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from samples import PAPER, fit, rmse, uniform, workers
from scipy.special import softmax

import llforest as llf
from llforest.families.parts.levels import nearest_probabilities


def classes(x, scores, seed=0):
    chances = softmax(np.column_stack([np.zeros(len(x)), *scores]), axis=1)
    draws = np.random.default_rng([seed, 5]).random((len(x), 1))
    return np.array(list("abc"))[(draws > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)], chances


X = uniform(1500, 4)
Y, CHANCES = classes(X, [6 * X.x1 - 3, 2 - 4 * X.x2])


def forest_on(x=X, y=Y, **options):
    return llf.ll_probability_forest(x, y, **{"num_trees": 100, "seed": 1, **options})


def test_the_uncorrected_forest_gives_weighted_shares():
    forest = llf.probability_forest(X, Y, num_trees=60, sample_weights=1 + X.x3)
    shares = forest.get_forest_weights() @ pd.get_dummies(Y).to_numpy(float)
    np.testing.assert_allclose(forest.predict(), shares, atol=1e-12)


def test_each_class_is_a_local_ridge_on_its_indicator():
    forest, terms = forest_on(ll_lambda=0.1, **PAPER), ((X - X.mean()) / X.std(ddof=0)).to_numpy()
    rows = np.flatnonzero(CHANCES.min(axis=1) > 0.2)[:5]
    weights = forest.get_forest_weights(X.iloc[rows]).toarray()
    expected = [
        [twins.local_fit(terms, 1.0 * (label == Y), a, terms[row], 0.1)[0] for label in "abc"]
        for row, a in zip(rows, weights, strict=True)
    ]
    np.testing.assert_allclose(forest.predict(X.iloc[rows]), expected, 1e-8)


def test_two_classes_are_the_regression_on_one_of_them():
    options = {"num_trees": 60, "seed": 1}
    pair = llf.probability_forest(X, Y == "b", **options).predict()
    assert list(pair) == [False, True]
    single = llf.regression_forest(X, Y == "b", **options).predict()
    np.testing.assert_allclose(pair[True], single, atol=1e-10)


def test_probabilities_stay_probabilities_far_from_the_data():
    forest, far = forest_on(ll_lambda=0, **PAPER), 10 * uniform(300, 4, 1) - 5
    for found in (forest.predict(), forest.predict(far), forest.partial_dependence("x1")["mean"]):
        assert found.min(axis=None) >= 0 and list(found) == ["a", "b", "c"]
        np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-8)
    ends = forest.get_prediction(far).conf_int()
    assert ends.min(axis=None) == 0 and ends.max(axis=None) == 1


@given(st.lists(st.floats(-2, 2), min_size=2, max_size=6), st.sampled_from([0, 0.01]))
def test_the_projection_is_the_nearest_point_of_the_simplex(values, floor):
    nearest = nearest_probabilities(np.array(values), floor)
    assert nearest.sum() == pytest.approx(1) and nearest.min() >= floor
    corners = floor + (1 - floor * len(values)) * np.eye(len(values))
    # A point of a convex set is the nearest if no corner lies at an acute angle from it.
    assert ((corners - nearest) @ (values - nearest) <= 1e-12).all()


def test_the_correction_helps_and_intervals_cover():
    forest = forest_on(num_trees=400)
    plain = llf.probability_forest(X, Y, num_trees=400, seed=1)
    assert rmse(forest.predict(), CHANCES) < 0.8 * rmse(plain.predict(), CHANCES)
    ends = forest.get_prediction().conf_int()
    assert ((ends["lower"] <= CHANCES) & (ends["upper"] >= CHANCES)).mean(axis=None) > 0.9
    assert (ends["upper"] - ends["lower"]).mean(axis=None) < 0.4
    slopes = forest.get_margeff()
    truth = CHANCES * 6 * ([0, 1, 0] - CHANCES[:, [1]])
    assert (np.abs(slopes.params[::4] - truth.mean(axis=0)) < 3 * slopes.bse[::4]).all()
    brier = ((forest.predict() - pd.get_dummies(Y)) ** 2).sum(axis=1).mean()
    assert f"Brier:,{brier:.5g}" in forest.summary().as_csv()
    assert forest.resid.shape == (1500, 3)


def test_a_class_that_no_neighbour_has_is_not_ruled_out():
    x = (10 * X[["x1"]]) // 1
    found = forest_on(x, x.x1 >= 8, **PAPER).get_prediction({"x1": [1]})
    assert found.predicted_mean[True].item() < 1e-9
    # With no event in n rows, the textbook upper end is about 3 / n.
    assert found.conf_int()["upper"][True].item() == pytest.approx(3 / (x.x1 < 8).sum(), rel=0.3)


def test_the_regression_forest_points_here():
    with pytest.raises(llf.DataError, match="ll_probability_forest"):
        llf.ll_regression_forest(X, Y)


def test_a_pair_without_main_effects_is_found():
    x = uniform(1500, 12, 3)
    y, chances = classes(x, [3 * ((x.x3 > 0.5) == (x.x7 > 0.5)) - 1.5])
    chosen, everywhere = forest_on(x, y), forest_on(x, y, tree_variables="all")
    assert {"x3", "x7"} <= set(chosen.tuning_output.params["tree_variables"]) < set(x)
    assert rmse(chosen.predict(), chances) < 0.7 * rmse(everywhere.predict(), chances)
    assert "Stage variables" in str(chosen.tuning_output.summary())


def test_listed_tree_variables_grow_the_trees_of_a_formula_with_only_those(family, tmp_path):
    data = workers().assign(income=lambda d: d.income.where(d.index % 7 > 0))
    options = {"linear_correction_variables": [], "enable_ll_split": False}
    known = {"y_hat": 6, "w_hat": 0.5, "z_hat": 0.5}
    options |= {
        "causal": {"y_hat": 6, "w_hat": 0.5},
        "instrumental": known,
        "multi_arm_causal": {"y_hat": 6, "w_hat": [0.4, 0.2, 0.4]},
        "lm": {"y_hat": 6, "w_hat": [0.5, 0.5]},
    }.get(family, {})
    listed = fit(family, data, tree_variables=["income", "union"], **options)
    alone = fit(family, data, "y ~ income + union", **options)
    assert (listed.get_forest_weights(data) != alone.get_forest_weights(data)).nnz == 0
    assert listed.variable_importance()[["age", "region"]].sum() == 0
    listed.save(tmp_path / "f")
    assert llf.load(tmp_path / "f").tuning_output.params == listed.tuning_output.params


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (X.x1, {}, "too many classes.*ll_regression_forest"),
        ((30 * X.x1).round(), {}, r"write C\(x1\)"),
        (np.full(1500, "a"), {}, "at least two classes"),
        (Y, {"sample_weights": 1.0 * (Y != "c")}, "'c' has zero weight"),
        (Y, {"tree_variables": []}, "at least one column"),
        (Y, {"tree_variables": "x9"}, "x9"),
    ],
)
def test_bad_input_is_refused(y, options, message):
    with pytest.raises((llf.DataError, llf.OptionError), match=message):
        forest_on(y=y, **options)


def test_classes_keep_a_categoricals_order_and_odd_ones_warn():
    with pytest.warns(llf.DataWarning, match="no usable row at 'd'"):
        assert list(forest_on(y=pd.Categorical(Y, list("cdab"))).predict()) == list("cab")
    with pytest.warns(llf.DataWarning, match=r"very rare classes: 'd' \(1 row\)"):
        forest_on(y=np.where(np.arange(1500) == 0, "d", Y))
    declared = llf.probability_forest("C(y) ~ x2", X.assign(y=(25 * X.x1) // 1), num_trees=40)
    assert declared.predict().shape == (1500, 25)
