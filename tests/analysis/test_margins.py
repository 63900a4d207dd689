import numpy as np
import pytest
import statsmodels.formula.api as smf
from samples import fit, noise, uniform, workers

import llforest as llf

DATA = workers(1500)
EXACT = DATA.assign(
    y=3 * np.log(DATA.income) + (DATA.age - 40) ** 2 / 50 + 2 * (DATA.region == "west") - DATA.union
)


@pytest.mark.parametrize(("global_fit", "rtol"), [(False, 1e-7), ("auto", 0.1)])
def test_slopes_are_in_the_users_units_through_transforms_and_squares(global_fit, rtol):
    """The forest's slopes are derivatives. The global fit's are differences over a short run."""
    formula = "y ~ np.log(income) + age + region + union"
    slopes = fit("regression", EXACT, formula, global_fit=global_fit).get_slopes(DATA[:50])
    expected = {"income": 3 / DATA.income[:50], "age": (DATA.age[:50] - 40) / 25, "union": -1}
    expected |= {"region[T.north]": 0, "region[T.west]": 2}
    assert set(slopes) == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(slopes[name], values, rtol, 1e-4 if rtol < 0.1 else 0.05)


def test_slopes_pass_through_interactions_and_ignore_steps():
    data = DATA.assign(y=DATA.age * DATA.income + 5 * (DATA.age > 40))
    formula = "y ~ age * income + I(age > 40)"
    slopes = fit(
        "regression", data, formula, linear_correction_variables="all", ll_lambda=0
    ).get_slopes()
    np.testing.assert_allclose(slopes, DATA[["income", "age"]], 1e-4)


def test_marginal_effects_are_not_shrunk_even_when_the_forest_is():
    data = EXACT.assign(y=EXACT.y + 0.5 * noise(1500))
    plain = llf.regression_forest(
        "y ~ income + age + region + union", data, num_trees=200, min_node_size=60, seed=1
    )
    found = plain.get_margeff()
    truth = [(3 / DATA.income).mean(), ((DATA.age - 40) / 25).mean(), 0, 2, -1]
    assert list(found.params.index) == [
        "income",
        "age",
        "region[T.north]",
        "region[T.west]",
        "union",
    ]
    assert (np.abs(found.params - truth) < 3 * found.bse).all()
    assert found.tvalues.abs()[["income", "union"]].min() > 10


def test_marginal_effects_on_a_treatment_effect():
    found = fit("causal", DATA, num_trees=200).get_margeff()
    assert abs(found.params["age"] - 1 / 40) < 3 * found.bse["age"] < 1 / 40


def test_partial_dependence_follows_the_truth_within_its_band():
    fitted = fit("regression", EXACT.assign(y=EXACT.y + 0.5 * noise(1500)), num_trees=200)
    curve = fitted.partial_dependence("age", grid=[20, 40, 60])
    truth = (EXACT.y - (DATA.age - 40) ** 2 / 50).mean() + np.array([8, 0, 8])
    assert (np.abs(curve["mean"] - truth) < 3 * curve["mean_se"]).all()
    assert curve["mean_se"].max() < 0.3
    levels = fitted.partial_dependence("region")["mean"]
    assert levels["west"] - levels["east"] == pytest.approx(2, abs=0.25)
    with pytest.raises(ValueError, match="Did you mean 'age'"):
        fitted.partial_dependence("aeg")
    with pytest.raises(ValueError, match="valid values"):
        fitted.partial_dependence("region", grid=["moon"])


def test_prediction_intervals_adapt_to_the_noise():
    x = uniform(6000, 3)
    noisy = x.x2 > 0.5
    y = 3 * x.x1 + (0.3 + 2 * noisy) * noise(6000)
    fitted = llf.ll_regression_forest(x[:2000], y[:2000], num_trees=100, seed=1)
    ends = fitted.get_prediction(x[2000:]).summary_frame(0.1, obs=True)
    covered = y[2000:].between(ends["obs_ci_lower"], ends["obs_ci_upper"])
    assert covered.groupby(noisy).mean().between(0.86, 0.94).all()
    with pytest.raises(ValueError, match="regression forests"):
        fit("causal", workers()).get_prediction().conf_int(obs=True)


def test_on_a_linear_design_both_averages_are_nearly_as_precise_as_least_squares():
    data = DATA.assign(x=noise(1500, 1), v=noise(1500, 2) + noise(1500, 1))
    data["y"] = data.x - data.v / 2 + (data.region == "west") + data.union + noise(1500, 3)
    formula = "y ~ x + v + region + union"
    fitted, ols = fit("regression", data, formula), smf.ols(formula, data).fit(cov_type="HC3")
    for target in ("all", "overlap"):
        found = fitted.get_margeff(target)
        names = found.params.rename({"union": "union[T.True]"}).index
        assert (np.abs(found.params - ols.params[names].to_numpy()) < found.bse).all()
        assert (found.bse / ols.bse[names].to_numpy()).between(0.9, 1.2).all()


def test_the_overlap_average_weights_slopes_by_the_variance_that_is_left():
    wide = DATA.union.to_numpy()
    data = DATA.assign(x=noise(1500, 1) * np.where(wide, 2, 1))
    data["y"] = 2 * data.x * wide + 0.5 * noise(1500, 2)
    fitted = fit("regression", data, "y ~ x + union", num_trees=200)
    for target, weight in (("all", None), ("overlap", np.where(wide, 4, 1))):
        found = fitted.get_margeff(target)
        assert (
            abs(found.params["x"] - np.average(2 * wide, weights=weight)) < 3 * found.bse["x"] < 0.2
        )


def test_overlap_contrasts_follow_the_formulas_coding_and_bins():
    data = DATA.assign(y=2.0 * (DATA.region == "west") + (DATA.age > 40) + 0.3 * noise(1500))
    formula = "y ~ C(region, contr.sum) + C(age > 40)"
    found = fit("regression", data, formula).get_margeff("overlap")
    assert (np.abs(found.params - [-2 / 3, -2 / 3, 1]) < 3 * found.bse).all()


def test_a_variable_that_the_others_determine_has_no_overlap_slope():
    fitted = fit("regression", DATA.assign(months=12 * DATA.age), "y ~ age + months + income")
    with pytest.warns(llf.NoEstimateWarning, match="other covariates determine"):
        assert fitted.get_margeff("overlap").params.isna().tolist() == [True, True, False]


def test_overlap_slopes_of_effects_and_of_probabilities():
    found = fit("causal", DATA, sample_weights="weight", clusters="firm").get_margeff("overlap")
    assert abs(found.params["age"] - 1 / 40) < 3 * found.bse["age"] < 1 / 40
    slopes = fit("probability", DATA).get_margeff("overlap").summary_frame()["estimate"]
    np.testing.assert_allclose(slopes.groupby(level=1).sum(), 0, atol=1e-9)


def test_one_row_in_the_middle_of_a_scale_does_not_carry_its_slope():
    # The stream is its own, as that of seed 0 would make the score a function of age.
    score = np.random.default_rng([0, 2]).choice([1, 2, 4, 5], 1500)
    data = DATA.assign(score=np.append(3, score[1:]))
    found = fit(
        "regression", data.assign(y=data.score + noise(1500)), "y ~ score + age"
    ).get_margeff()
    low, high = found.conf_int().loc["score"]
    assert 0.8 < low < 1 < high < 1.2
