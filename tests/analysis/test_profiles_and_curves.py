"""Groups by predicted effect, curves of effects, and what each variable adds."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import EFFECTS, TRIAL, fit, fit_did, panel, trial, workers

import llforest as llf

DATA = trial(1500, effect=lambda d: 2 * np.tanh(d.x2)).assign(
    kind=lambda d: np.where(d.x3 > 0, "p", "q")
)


@pytest.fixture(scope="module")
def forest():
    return fit("causal", DATA, TRIAL)


def test_the_groups_are_those_of_the_cate_table(forest):
    groups = forest.effect_groups(4)
    assert groups.value_counts().between(365, 385).all() and groups.corr(DATA.x2) > 0.8
    np.testing.assert_allclose(forest.cate_table(groups).params, forest.cate_table(groups=4).params)
    noise = fit("causal", trial(400), TRIAL)
    highest = noise.average_treatment_effect(subset=noise.effect_groups() == 5)
    assert highest.params["ATE"] == pytest.approx(noise.cate_table().params.iloc[-1])


def test_groups_are_described_by_what_they_gain_and_who_they_are(forest):
    found = forest.describe_groups(["x1", "x2", "kind"], groups=2)
    truth = {"(effect)": 4 * np.abs(np.tanh(DATA.x2)).mean(), "x2": 2 * DATA.x2.abs().mean()}
    for name, value in (truth | {"x1": 0, "kind[p]": 0}).items():
        key = f"{name}:2 - 1"
        assert abs(found.params[key] - value) < 0.05 * value + 2 * found.bse[key] < 0.5
        assert found.params[key] == pytest.approx(
            found.params[f"{name}:2"] - found.params[f"{name}:1"]
        )
    assert found.params[["x2:1", "x2:2"]].mean() == pytest.approx(DATA.x2.mean(), abs=0.01)


def test_groups_of_noise_do_not_differ_though_forests_split_on_something():
    found = [fit("causal", trial(400, seed), TRIAL).describe_groups() for seed in range(3)]
    statistics = pd.concat([each.summary_frame().xs("5 - 1", level="group") for each in found])
    assert statistics["statistic"].abs().max() < 2.5


def test_a_curve_with_two_knots_is_least_squares_on_the_scores(forest):
    ends = [DATA.x2.min(), 0.5, DATA.x2.max()]
    found = forest.cate_curve("x2", grid=ends, knots=2)
    ols = sm.OLS(forest.get_scores(), sm.add_constant(DATA.x2)).fit(cov_type="HC3")
    expected = ols.get_prediction(sm.add_constant(ends))
    np.testing.assert_allclose(
        [found.params, found.bse], [expected.predicted_mean, expected.se_mean]
    )


def test_the_band_holds_the_curve_and_is_wider_than_the_intervals(forest):
    found = forest.cate_curve("x2")
    frame = found.summary_frame()
    truth = 2 * np.tanh(frame.index.to_numpy())
    assert (frame.band_lower < truth).all() and (truth < frame.band_upper).all()
    assert ((frame.band_upper - frame.estimate) / frame.std_err).between(2.4, 3.2).all()
    np.testing.assert_allclose(
        found.conf_int(simultaneous=True), frame[["band_lower", "band_upper"]]
    )
    assert forest.cate_curve("kind").params.equals(forest.cate_table("kind").params)


def test_a_wiggly_effect_gets_more_knots():
    data = trial(2000, effect=lambda d: 3 * np.sin(4 * d.x2))
    found = fit("causal", data, TRIAL)
    for knots, is_enough in ((None, True), (6, False)):
        frame = found.cate_curve("x2", knots=knots).summary_frame()
        truth = pd.Series(3 * np.sin(4 * frame.index.to_numpy()), frame.index)
        assert truth.between(frame.band_lower, frame.band_upper).all() == is_enough


@pytest.mark.parametrize("family", [*EFFECTS, "did", "fixed effects"])
def test_each_family_has_curves_and_groups(family):
    if family == "did":
        found, variable = fit_did(panel(200), "y ~ x"), "x"
    else:
        formula = "y ~ age + region" + " | firm" * (family not in EFFECTS)
        options = {"sample_weights": "weight", "clusters": "firm"}
        found = fit(family if family in EFFECTS else "causal", workers(600), formula, **options)
        variable = "age"
    curve = found.cate_curve(variable, knots=2, grid=[20, 60] if variable == "age" else [0.2, 0.8])
    slope = found.best_linear_projection(variable).params.iloc[1]
    run = np.ptp(curve.summary_frame().index.get_level_values(-1))
    assert curve.params.diff().iloc[1] / run == pytest.approx(slope, rel=0.3)
    assert np.isfinite(found.cate_curve(variable).summary_frame()).all(axis=None)
    assert np.isfinite(found.describe_groups(groups=2).summary_frame()).all(axis=None)
    assert set(np.ravel(found.effect_groups(2))) == {1, 2}


def test_bad_curves_are_refused(forest):
    for arguments, message in (
        ({"variable": "x2", "grid": [0, 9]}, "where 'x2' was seen"),
        ({"variable": "kind", "knots": 3}, "takes no grid or knots"),
        ({"variable": forest.predict()}, "own predictions"),
        ({"variable": "x2", "target_sample": "treated"}, "target_sample must be"),
    ):
        with pytest.raises(llf.OptionError, match=message):
            forest.cate_curve(**arguments)


def test_dropping_a_variable_loses_the_variance_that_only_it_explains():
    data = trial(1200).assign(copy=lambda d: d.x1 + 0.01 * d.x3)
    found = fit("regression", data, "y ~ x1 + copy + x2 + w")
    alone = found.variable_importance(method="drop")
    np.testing.assert_allclose(alone, [0, 0, 0, 0.25], atol=0.06)
    together = found.variable_importance(method="drop", variables={"both": ["x1", "copy"]})
    assert together["both"] == pytest.approx(1, abs=0.15)
    with pytest.raises(llf.OptionError, match='is for method="drop"'):
        found.variable_importance(variables=["x1"])


def test_dropping_a_confounder_from_the_effect_loses_nothing(forest):
    found = forest.variable_importance(method="drop")
    assert found["x2"] == pytest.approx(np.var(2 * np.tanh(DATA.x2)) / 4, rel=0.25)
    assert found[["x1", "x3"]].abs().max() < 0.03 < found.attrs["std_err"]["x2"] < found["x2"] / 5


def test_each_family_has_importance_by_dropping(family):
    found = fit(family, workers(500)).variable_importance(method="drop", variables=["age", "union"])
    assert np.isfinite(found).all() and (family in EFFECTS or found["age"] > found["union"])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_shap_values_add_up_to_the_predictions(forest):
    import shap

    covariates = DATA[["x1", "x2", "x3"]]
    found = shap.Explainer(forest.predict, covariates[:40])(covariates[:10])
    total = found.base_values + found.values.sum(axis=1)
    np.testing.assert_allclose(total, forest.predict(covariates[:10]), atol=1e-9)
    assert np.abs(found.values).mean(axis=0).argmax() == 1
