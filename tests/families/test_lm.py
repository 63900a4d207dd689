import numpy as np
import pandas as pd
import pytest
import twins
from samples import PAPER, TRIAL, fit, noise, rmse, trial, uniform

import llforest as llf


def two_doses(n):
    """The doses' correlation grows with x1, as the first one's coefficient does."""
    data = uniform(n, 3)
    data["w1"] = data.x2 + noise(n, 1)
    data["w2"] = 1.5 * data.x1 * data.w1 + noise(n, 2)
    data["h1"], data["h2"] = 4 * data.x1, 1 - 2 * data.x3
    return data.assign(y=data.x2 + data.h1 * data.w1 + data.h2 * data.w2 + noise(n))


DATA = two_doses(600)


def forest_on(data=DATA, **options):
    return fit("lm", data, TRIAL, **{"regressors": ["w1", "w2"], **options})


@pytest.mark.parametrize("regressor", ["w1", "w1 > 0.5"])
@pytest.mark.parametrize("options", [{}, PAPER | {"sample_weights": "1 + x2"}])
def test_one_regressor_is_the_causal_forest(regressor, options):
    one = forest_on(regressors=[regressor], **options)
    causal = fit("causal", DATA, TRIAL, treatment=regressor, **options)
    assert np.array_equal(one.predict().iloc[:, 0], causal.predict())
    for result in (
        lambda forest: forest.get_prediction(DATA),
        lambda forest: forest.average_treatment_effect(),
        lambda forest: forest.average_treatment_effect("overlap"),
        lambda forest: forest.cate_table("x1"),
    ):
        np.testing.assert_allclose(*(result(f).summary_frame() for f in (one, causal)), 1e-10)


@pytest.mark.parametrize("lam", [0.0, (0.2, 0.03)])
def test_three_regressors_match_the_twin_from_the_forests_own_weights(lam):
    data, names = DATA.assign(w3=100 * np.exp(noise(600, 3))), ["w1", "w2", "w3"]
    forest = forest_on(data, regressors=names, ll_lambda=lam, **PAPER)
    x, v = data[["x1", "x2", "x3"]].to_numpy(), (data[names] - forest.w_hat).to_numpy()
    terms, unit, u = (x - x.mean(axis=0)) / x.std(axis=0), 2 * v.std(axis=0), data.y - forest.y_hat
    weights = forest.get_forest_weights(data[:5]).toarray()
    for row, a in enumerate(weights):
        theta = twins.local_fit(terms, u, a, terms[row], lam, False, v / unit, None, [1, 0, 0])[2]
        np.testing.assert_allclose(forest.predict(data[:5]).iloc[row], theta[4::4] / unit, 1e-7)


def test_coefficients_and_their_averages_are_recovered():
    data = two_doses(6000)
    forest, truth = forest_on(data, num_trees=200), data[["h1", "h2"]].to_numpy()
    plain = llf.lm_forest(data[["x1", "x2", "x3"]], data.y, data[["w1", "w2"]], num_trees=200)
    assert rmse(forest.predict(), truth) < 0.7 * rmse(plain.predict(), truth)
    first_varies = 1 / (1 + (1.5 * data.x1) ** 2)
    for target, weights in (("all", None), ("overlap", first_varies)):
        average = forest.average_treatment_effect(target)
        expected = [np.average(data.h1, weights=weights), data.h2.mean()]
        assert (np.abs(average.params - expected) < 3 * average.bse).all()
        assert average.bse.max() < 0.04
    projection = forest.best_linear_projection("x1 + x3")
    assert (np.abs(projection.params - [0, 4, 0, 1, 0, -2]) < 3.5 * projection.bse).all()


def test_scores_correct_a_forest_that_misses_the_heterogeneity():
    data = two_doses(8000)
    flat = {"tree_variables": "x2", "linear_correction_variables": [], "min_node_size": 500}
    forest = forest_on(data, **flat)
    # Least squares on both doses leaks the first one's heterogeneity into the second.
    assert abs(forest.predict()["w2"].mean()) > 0.3
    average = forest.average_treatment_effect()
    np.testing.assert_allclose(average.params, [2, 0], atol=0.12)


def test_units_and_names_of_regressors():
    usual = forest_on()
    scaled = forest_on(regressors=DATA[["w1", "w2"]].to_numpy() * [1e6, 1e-3])
    assert list(scaled.predict()) == ["w1", "w2"]
    np.testing.assert_allclose(scaled.predict() * [1e6, 1e-3], usual.predict(), 1e-6)
    np.testing.assert_allclose(scaled.get_scores() * [1e6, 1e-3], usual.get_scores(), 1e-5)
    again = forest_on(w_hat=usual.w_hat[["w2", "w1"]], y_hat=usual.y_hat)
    pd.testing.assert_frame_equal(again.predict(), usual.predict())


def test_a_labelled_regressor_says_how_it_is_coded():
    data = trial(400).assign(member=lambda d: np.where(d.w, "yes", "no"), dose=noise(400))
    summary = forest_on(data, regressors=["dose", "member"]).average_treatment_effect().summary()
    assert "member is 1 for yes, and 0 for no" in " ".join(str(summary).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regressors": ["w1", "w2", "I(2 * w1 + 1)"]}, r"collinear, so .* 'w1', 'I\(2"),
        ({"regressors": ["w1 > 0", "w1 <= 0"]}, "leave out the reference"),
        ({"regressors": ["w1", "I(w1 + 3 * x2)"]}, "collinear, given the covariates"),
        ({"regressors": ["w1", "w1"]}, "'w1' more than once"),
        ({"regressors": ["w1", "y"]}, "outcome and also a regressor"),
        ({"regressors": ["w1", "x1"]}, "regressor and also a covariate"),
        ({"regressors": ["w1", "I(0 * w2)"]}, "is constant"),
        ({"regressors": "w1 + w2"}, "give a list of names"),
        ({"regressors": []}, "regressors is empty"),
        ({"regressors": None}, "needs regressors or W"),
        ({"w_hat": 0}, "each of the 2 regressors"),
    ],
)
def test_bad_regressors_are_refused(options, message):
    with pytest.raises((llf.DataError, llf.OptionError), match=message):
        forest_on(**options)


def test_regressors_that_differ_only_by_a_function_of_the_covariates_warn():
    with pytest.warns(llf.DataWarning, match="nearly collinear"):
        forest_on(regressors=["w1", "I(w1 + np.exp(x1))"])
