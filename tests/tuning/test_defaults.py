"""What is chosen from the data."""

import numpy as np
import pytest
from samples import PAPER, fit, friedman, noise, rmse, uniform, workers

import llforest as llf
from llforest.options import TUNABLE

X, NEW = uniform(800, 8), uniform(400, 8, seed=1)


def forest(y, x=X, **options):
    return llf.ll_regression_forest(x, y, **{"num_trees": 400, "seed": 1, **options})


def test_squares_are_found_and_intervals_cover():
    y = friedman(X) + 3 * noise(800)
    default, paper = forest(y), forest(y, **PAPER)
    chosen = set(default.tuning_output.params["linear_correction_variables"])
    assert {"x3^2", "x4", "x5"} <= chosen and not {"x6", "x7", "x8"} & chosen
    assert rmse(default.predict(NEW), friedman(NEW)) < 0.75 * rmse(
        paper.predict(NEW), friedman(NEW)
    )
    ends = default.get_prediction(NEW).conf_int()
    assert friedman(NEW).between(ends["lower"], ends["upper"]).mean() > 0.9


def test_residual_splits_are_taken_for_many_trends_and_not_for_a_jump():
    trends = 10 * X.drop(columns="x1").sum(axis=1) + 4 * np.sin(10 * X.x1)
    assert forest(trends + noise(800)).tuning_output.params["enable_ll_split"]
    assert not forest(5 * (X.x1 > 0.5) + noise(800)).tuning_output.params["enable_ll_split"]


def test_pure_noise_gets_no_correction():
    assert forest(noise(800)).tuning_output.params["linear_correction_variables"] == []


def test_given_options_are_obeyed():
    given = {"min_node_size": 7, "ll_lambda": 0.25, "ll_degree": 1, "enable_ll_split": True}
    fitted = forest(friedman(X), linear_correction_variables=["x2"], **given)
    assert given.items() <= fitted.tuning_output.params.items()
    assert fitted.tuning_output.params["linear_correction_variables"] == ["x2"]


def test_the_chosen_settings_give_the_same_forest(family):
    data = workers(600).assign(y=lambda d: d.y + (d.age - 40) ** 2 / 100 * (1 + d.w))
    first = fit(family, data)
    np.testing.assert_allclose(
        fit(family, data, **first.tuning_output.params).predict(), first.predict()
    )


def test_each_trials_error_is_its_weighted_out_of_bag_error():
    data = workers()
    fitted = fit("regression", data, sample_weights="weight", **PAPER)
    trials = fitted.tuning_output.trials
    for trial in trials.itertuples():
        values = fitted.predict(ll_lambda=trial.ll_lambda)
        assert trial.error == pytest.approx(np.average((data.y - values) ** 2, weights=data.weight))
    assert trials["chosen"].idxmax() == trials["error"].idxmin()


def test_an_outlying_query_is_predicted_near_the_edge():
    fitted = forest(10 * X.x1 + 20 * (X.x2 - 0.5) ** 2 + 0.1 * noise(800))
    edge = NEW.assign(x1=1.0, x2=0.5)
    assert np.abs(fitted.predict(edge) - 10).max() < 0.2
    assert np.abs(fitted.predict(edge.assign(x1=1e9)) - 10).max() < 1
    assert np.abs(fitted.predict(edge.assign(x2=-50)) - 15).max() < 2


def test_an_outlying_training_value_does_no_harm():
    y, spoilt = 10 * X.x1 + noise(800), X.copy()
    spoilt.loc[0, "x1"] = 99999
    clean, dirty = (forest(y, x) for x in (X, spoilt))
    assert rmse(dirty.predict(NEW), 10 * NEW.x1) < rmse(clean.predict(NEW), 10 * NEW.x1) + 0.05
    assert 0 < dirty.predict()[0] < 12


def test_a_trend_is_followed_through_a_long_tail():
    x = X.assign(x1=np.exp(noise(800, seed=5)))
    np.testing.assert_allclose(forest(2 * x.x1, x).predict(x), 2 * x.x1, atol=1e-6)


@pytest.mark.parametrize("split", [False, True])
def test_tuning_all_parameters_records_every_trial(family, split):
    fitted = fit(
        family,
        workers(),
        enable_ll_split=split,
        tune_parameters="all",
        tune_num_reps=6,
        tune_num_trees=40,
        alpha=0.1,
    )
    trials = fitted.tuning_output.trials.query("stage == 'parameters'")
    assert list(trials["num_trees"]) == [40] * 6 + [80] * 3
    assert trials["chosen"].sum() == 1 and "alpha" not in trials
    assert set(TUNABLE) - {"alpha"} <= set(fitted.tuning_output.params)
    assert "Stage parameters" in str(fitted.tuning_output.summary())


def test_tuning_beats_defaults_that_are_wrong():
    def truth(x):
        return np.sin(25 * x.x1)

    x = X[["x1"]]
    default, tuned = (
        llf.regression_forest(x, truth(x), num_trees=200, seed=1, tune_parameters=names)
        for names in ("none", ["min_node_size", "honesty_prune_leaves"])
    )
    assert tuned.tuning_output.params["min_node_size"] < 5
    assert rmse(tuned.predict(NEW), truth(NEW)) < rmse(default.predict(NEW), truth(NEW))


def test_trial_errors_are_free_of_monte_carlo_noise():
    y = noise(800)
    options = {"tune_parameters": ["alpha"], "tune_num_reps": 1, "tune_num_trees": 60, "seed": 1}
    large = llf.regression_forest(X, y, num_trees=4000, seed=1).tuning_output.error
    extrapolated, small = zip(
        *(
            (output.trials.query("alpha == 0.05")["error"].iloc[0], output.error)
            for seed in range(12)
            for output in [
                llf.regression_forest(X, y, num_trees=60, **options | {"seed": seed}).tuning_output
            ]
        ),
        strict=True,
    )
    assert abs(np.mean(extrapolated) - large) < 0.6 * (np.mean(small) - large)
