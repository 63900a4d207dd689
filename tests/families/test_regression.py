import numpy as np
import pandas as pd
import pytest
import twins
from samples import EFFECTS, PAPER, fit, friedman, noise, rmse, uniform, workers

import llforest as llf

X, NEW = uniform(500, 5), uniform(200, 5, seed=1)
Y = friedman(X) + noise(500)


def forest(x=X, y=Y, **options):
    return llf.ll_regression_forest(x, y, **{"num_trees": 200, "seed": 1, **options})


@pytest.mark.parametrize("options", [{}, PAPER, PAPER | {"enable_ll_split": True}])
def test_a_noiseless_linear_signal_is_recovered(options):
    slopes = [3, -2, 1, 0, 0.5]
    fitted = forest(y=7 + X @ slopes, **options)
    np.testing.assert_allclose(fitted.predict(NEW), 7 + NEW @ slopes, atol=1e-8)
    assert fitted.rsquared == pytest.approx(1)


def test_a_huge_lambda_gives_the_plain_forest():
    plain = llf.regression_forest(X, Y, num_trees=200, seed=1)
    huge = forest(ll_lambda=1e14, **PAPER)
    for variance in ("delta", "bias_aware"):
        frames = [f.get_prediction(NEW, variance=variance).summary_frame() for f in (plain, huge)]
        np.testing.assert_allclose(*frames, 1e-8)
    np.testing.assert_allclose(plain.get_forest_weights() @ Y, plain.predict(), 1e-12)


@pytest.mark.parametrize("by_term", [False, True])
def test_the_papers_options_give_the_papers_estimator(by_term):
    fitted = forest(ll_lambda=0.1, ll_weight_penalty=by_term, **PAPER)
    standard, queries = (((v - X.mean()) / X.std(ddof=0)).to_numpy() for v in (X, NEW[:10]))
    weights = fitted.get_forest_weights(NEW[:10]).toarray()
    found = fitted.get_prediction(NEW[:10], variance="delta")
    for k, query in enumerate(queries):
        estimate, scores, _ = twins.local_fit(
            standard, Y.to_numpy(), weights[k], query, 0.1, by_term
        )
        leaves = twins.leaves_of(fitted._state.forest.forest, NEW.to_numpy()[k])
        assert found.predicted_mean[k] == pytest.approx(estimate, 1e-9)
        assert found.se_mean[k] ** 2 == pytest.approx(twins.little_bags_variance(scores, leaves, 2))


@pytest.mark.parametrize("split", ["auto", True, False])
def test_rescaling_and_shifting_columns_changes_nothing(family, split):
    data = workers()
    moved = data.assign(age=data.age * 0.1 + 1e4, income=data.income * 1e7)
    before, after = (fit(family, d, enable_ll_split=split) for d in (data, moved))
    np.testing.assert_allclose(before.predict(), after.predict(), 1e-6)
    np.testing.assert_allclose(before.predict(data), after.predict(moved), 1e-6, 1e-9)


@pytest.mark.parametrize(("scale", "shift"), [(1e-30, 0), (1e30, 0), (1, 1e6)])
def test_the_outcome_can_be_in_any_unit(scale, shift):
    usual, scaled = forest().get_prediction(NEW), forest(y=Y * scale + shift).get_prediction(NEW)
    np.testing.assert_allclose((scaled.predicted_mean - shift) / scale, usual.predicted_mean, 1e-6)
    np.testing.assert_allclose(scaled.se_mean / scale, usual.se_mean, 1e-6)


def test_threads_do_not_change_a_bit(family):
    one, two = (fit(family, workers(), num_threads=k, clusters="firm") for k in (1, 2))
    assert one.predict().equals(two.predict())
    assert one.tuning_output.trials.equals(two.tuning_output.trials)
    if family != "quantile":
        assert one.get_prediction().se_mean.equals(two.get_prediction().se_mean)


@pytest.mark.parametrize("split", [False, True])
def test_a_rows_own_cluster_never_affects_its_prediction(family, split):
    data, options = workers(), PAPER | {"enable_ll_split": split, "ll_lambda": 0.1}
    options |= {"clusters": "firm"} | ({"y_hat": 0} if family in EFFECTS else {})
    own = data.firm == data.firm[0]
    before = fit(family, data, **options).predict()
    after = fit(family, data.assign(y=data.y + 1000 * own), **options).predict()
    assert before[own].equals(after[own])
    assert not before[~own].equals(after[~own])


def test_residual_splits_leave_the_linear_variables_alone_at_the_root():
    x = uniform(600, 5)
    cart, residual = (
        forest(x, friedman(x) + noise(600), **PAPER | {"enable_ll_split": split})
        .split_frequencies()
        .loc[1]
        for split in (False, True)
    )
    assert cart["x4"] > 100
    assert residual["x4"] + residual["x5"] < 10


def test_constant_and_collinear_columns_leave_a_linear_signal_exact():
    def widen(x):
        return x.assign(flat=2.0, copy=x.x1, total=x.x1 + x.x2)

    fitted = forest(widen(X), 3 * X.x1 - X.x2, ll_lambda=0, **PAPER)
    np.testing.assert_allclose(fitted.predict(widen(NEW)), 3 * NEW.x1 - NEW.x2, atol=1e-7)


def test_more_terms_than_neighbours_stay_sensible():
    x = uniform(40, 60)
    y = 5 * x.x1 + noise(40)
    found = forest(x, y, ll_lambda=0, **PAPER).get_prediction(uniform(50, 60, 1)).summary_frame()
    assert np.isfinite(found).all(axis=None)
    assert found["mean"].between(y.min(), y.max()).all()


def test_a_constant_outcome_is_predicted_exactly():
    found = forest(y=np.full(500, 0.1)).get_prediction().summary_frame(obs=True)
    np.testing.assert_allclose(found.drop(columns="mean_se"), 0.1, 1e-12)


def test_rows_without_an_out_of_bag_tree_warn_at_the_callers_line():
    with pytest.warns(llf.NoEstimateWarning, match="no out-of-bag tree") as caught:
        fitted = forest(num_trees=2)
        values = fitted.predict()
    assert {warning.filename for warning in caught} == {__file__}
    assert list(np.flatnonzero(values.isna())) == list(fitted.get_tree(0).drawn_samples)
    with pytest.warns(llf.NoEstimateWarning, match="little bags"):
        assert fitted.get_prediction(NEW).se_mean.isna().all()


def test_rows_of_zero_weight_have_no_say(family):
    data = workers()
    data.loc[::3, "weight"] = 0
    spoilt = data.assign(y=data.y.where(data.weight > 0, 1e3), weight=data.weight * 7)
    clean, other = (fit(family, d, sample_weights="weight") for d in (data, spoilt))
    np.testing.assert_allclose(clean.predict(data), other.predict(data), 1e-8, 1e-9)


def test_weights_move_the_estimate_to_the_weighted_mean():
    heavy = np.arange(500) % 2 == 0
    fitted = forest(y=1.0 * heavy, sample_weights=np.where(heavy, 9, 1), min_node_size=40)
    assert fitted.predict(NEW).mean() == pytest.approx(0.9, abs=0.02)


def test_clusters_give_the_standard_error_of_the_distinct_rows():
    rows, y = np.repeat(np.arange(100), 5), noise(100)
    for clusters, independent in ((None, 500), (rows, 100)):
        fitted = forest(np.zeros((500, 1)), y[rows], clusters=clusters, num_trees=4000)
        found = fitted.get_prediction([[0]], variance="delta").se_mean[0]
        assert found == pytest.approx(y.std() / np.sqrt(independent), 0.1)


def test_missing_covariates_are_used_in_splits_and_in_the_correction():
    x, new = (v.assign(x1=v.x1.where(v.index % 4 > 0)) for v in (X, NEW))
    fitted = forest(x, (4 * x.x1).fillna(10) + x.x2)
    np.testing.assert_allclose(fitted.predict(new), (4 * new.x1).fillna(10) + new.x2, atol=0.05)


def test_a_correction_can_change_without_regrowing():
    fitted, options = forest(**PAPER), {"linear_correction_variables": ["x4", 0], "ll_lambda": 0.2}
    before = fitted.predict(NEW)
    assert fitted.predict(NEW, **options).equals(forest(**PAPER | options).predict(NEW))
    assert fitted.predict(ll_lambda=5).equals(forest(ll_lambda=5, **PAPER).predict())
    assert fitted.predict(NEW).equals(before)


def test_results_are_consistent_and_read_only():
    fitted = forest()
    np.testing.assert_allclose(fitted.fittedvalues + fitted.resid, Y)
    assert fitted.rsquared == pytest.approx(1 - (fitted.resid**2).mean() / Y.var(ddof=0))
    assert fitted.variable_importance().sum() == pytest.approx(1)
    assert fitted.split_frequencies().loc[1].sum() == 200
    assert fitted.test_calibration().params.between(0.9, 1.2).all()
    values = fitted.predict()
    values[:] = 0
    assert fitted.predict().min() > 0
    with pytest.raises(AttributeError, match="read-only"):
        fitted.nobs = 3


def test_a_large_job_reads_the_forest_once_and_gets_the_same_numbers():
    x = uniform(5200, 5)
    fitted = forest(x, friedman(x) + noise(5200), num_trees=1000, sample_fraction=0.1, **PAPER)
    model, runner = fitted._state.forest, fitted._runner
    assert model.variance_parts is not None
    rows = model.training_points.take(np.arange(50))
    estimates, parts = model.smoother(runner).variances(rows, model.penalties, runner)
    found = fitted.get_prediction().summary_frame()[:50]
    np.testing.assert_allclose(found["mean"], estimates.ravel(), 1e-12)
    np.testing.assert_allclose(found["mean_se"] ** 2, 2 * (parts.delta + parts.bias**2)[:, 0])
    uncorrected = rmse(fitted.predict(ll_lambda=np.inf), model.sample.outcomes[:, 0])
    assert fitted._uncorrected_error == pytest.approx(uncorrected**2)


def test_arrays_keywords_and_a_formula_agree():
    expected = forest().predict(NEW)
    options = {"num_trees": 200, "seed": 1}
    by_keyword = llf.ll_regression_forest(X=X.to_numpy(), Y=list(Y), **options)
    by_formula = llf.ll_regression_forest("y ~ .", data=X.assign(y=Y), **options)
    pd.testing.assert_series_equal(by_keyword.predict(NEW.to_numpy()), expected)
    pd.testing.assert_series_equal(by_formula.predict(NEW), expected)
