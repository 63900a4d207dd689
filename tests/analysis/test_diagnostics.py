"""Balance, sensitivity and potential outcomes."""

import doubleml
import numpy as np
import pandas as pd
import pytest
from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor
from samples import fit, fit_did, panel, workers
from scipy.special import expit

import llforest as llf
from llforest.inference.omitted_variables import Variances
from llforest.inference.uncertainty import Linearised, Units


def observed(n=1200):
    rng = np.random.default_rng(6)
    data = pd.DataFrame(rng.uniform(-1.5, 1.5, (n, 3)), columns=["x", "u", "idle"])
    data["kind"] = rng.choice([*"abc"], n).astype(object)
    data["e"] = expit(0.7 * data.x + 0.7 * data.u - 0.2)
    data["w"], data["weight"] = rng.binomial(1, data.e), rng.uniform(0.5, 2, n)
    data["gappy"] = data.x.where(rng.random(n) < 0.8)
    data["arm"] = np.where(data.w, rng.choice(["low", "high"], n), "none").astype(object)
    return data.assign(y=data.x + data.u + data.w * (1 + data.x / 2) + rng.normal(size=n))


DATA, FORMULA = observed(), "y ~ x + u + idle"


@pytest.fixture(scope="module")
def forest():
    return fit("causal", DATA, FORMULA)


def by_hand(values, treated, control, weight, tilted):
    means, spreads = [], []
    for arm in (treated & values.notna(), control & values.notna()):
        means.append([np.average(values[arm], weights=w[arm]) for w in (weight, weight * tilted)])
        spreads.append(np.cov(values[arm], aweights=weight[arm]))
    return np.subtract(*means) / np.sqrt(np.mean(spreads))


@pytest.mark.parametrize("target", ["all", "treated", "control", "overlap"])
def test_balance_equals_a_hand_calculation(target):
    found = fit(
        "causal", DATA, "y ~ u + kind", controls="gappy", w_hat="e", sample_weights="weight"
    )
    table, e, w = found.balance_table(target).summary_frame(), DATA.e, DATA.w == 1
    tilt = {"all": 1, "treated": e, "control": 1 - e, "overlap": e * (1 - e)}[target]
    columns = {"u": DATA.u, "gappy": DATA.gappy, "kind[b]": 1.0 * (DATA.kind == "b")}
    for name, values in (columns | {"gappy is missing": 1.0 * DATA.gappy.isna()}).items():
        expected = by_hand(values, w, ~w, DATA.weight, tilt / e.where(w, 1 - e))
        np.testing.assert_allclose(
            table.loc[name, ["raw_difference", "weighted_difference"]], expected
        )


def test_balance_for_several_arms_a_dose_and_a_panel():
    chances = pd.DataFrame({"none": 1 - DATA.e, "low": DATA.e / 2, "high": DATA.e / 2})
    arms = fit("multi_arm_causal", DATA, FORMULA, treatment="arm", baseline="none", w_hat=chances)
    own = (1 - DATA.e).where(DATA.w == 0, DATA.e / 2)
    expected = by_hand(DATA.x, DATA.arm == "low", DATA.arm == "none", DATA.e**0, 1 / own)
    found = arms.balance_table().summary_frame().loc["low - none", "x"]
    np.testing.assert_allclose(found.iloc[2:], expected)
    dosed = DATA.assign(w=DATA.x + DATA.idle)
    found = fit("causal", dosed, "y ~ x + u").balance_table().summary_frame().loc["x"]
    assert found["raw_difference"] == pytest.approx(dosed.w.corr(dosed.x))
    assert abs(found["weighted_difference"]) < 0.05
    found = fit_did(panel(400), "y ~ x").balance_table().summary_frame().loc["x"]
    assert 0 <= abs(found["weighted_difference"]) < 0.7 * found["raw_difference"]


def in_doubleml(forest, score):
    data = doubleml.DoubleMLData.from_arrays(*(DATA[k].to_numpy() for k in (["x"], "y", "w")))
    m, e, tau = (
        each.to_numpy()[:, None] for each in (forest.y_hat, forest.w_hat, forest.predict())
    )
    if score == "overlap":
        model = doubleml.DoubleMLPLR(data, DMLDummyRegressor(), DMLDummyRegressor())
        given = {"ml_l": m, "ml_m": e}
    else:
        model = doubleml.DoubleMLIRM(data, DMLDummyRegressor(), DMLDummyClassifier(), score=score)
        given = {"ml_g0": m - e * tau, "ml_g1": m + (1 - e) * tau, "ml_m": e}
    model.fit(external_predictions={"d": given})
    model.sensitivity_analysis(cf_y=0.04, cf_d=0.07, rho=0.8, null_hypothesis=0.2)
    return model


def test_bounds_equal_doublemls(forest):
    found = forest.sensitivity(cf_y=0.04, cf_d=0.07, rho=0.8, null=0.2)
    theirs, [ours] = in_doubleml(forest, "ATE").sensitivity_params, found.summary_frame(0.1).iloc
    values = found.robustness_values(0.1).loc["ATE"]
    for end in ("lower", "upper"):
        assert ours[f"bound_{end}"] == pytest.approx(theirs["theta"][end][0], abs=1e-9)
        assert ours[f"ci_{end}"] == pytest.approx(theirs["ci"][end][0], abs=2e-3)
    # DoubleML finds these by a search that stops at about 1e-5.
    assert values["estimate"] == pytest.approx(theirs["rv"][0], abs=2e-5)
    assert values["interval"] == pytest.approx(theirs["rva"][0], abs=5e-3)


@pytest.mark.parametrize(("target", "score"), [("treated", "ATTE"), ("overlap", "overlap")])
def test_other_targets_have_doublemls_width(forest, target, score):
    """Their centres differ a little: ours normalises the weights, or has an intercept."""
    [ours] = forest.sensitivity(target, cf_y=0.04, cf_d=0.07, rho=0.8).summary_frame().iloc
    ends = in_doubleml(forest, score).sensitivity_params["theta"]
    width = (ends["upper"] - ends["lower"])[0]
    assert ours["bound_upper"] - ours["bound_lower"] == pytest.approx(width, abs=1e-6)
    assert ours["estimate"] == forest.average_treatment_effect(target).params.iloc[0]


def test_the_scales_influence_is_its_derivative_in_a_rows_weight():
    rng = np.random.default_rng(0)
    parts, weight = rng.uniform(0.5, 2, (3, 20)), rng.uniform(0.5, 2, 20)
    like = Linearised(0.0, weight, weight, weight)
    found = Variances(*parts, Units(weight)).scale(like)
    moved = Variances(*parts, Units(weight * (1 + 1e-6 * (np.arange(20) == 3)))).scale(like)
    assert (moved.value - found.value) / 1e-6 == pytest.approx(found.influence[3], rel=1e-4)


@pytest.mark.parametrize("family", ["causal", "multi_arm_causal", "lm"])
@pytest.mark.parametrize("absorbed", ["", " | firm"])
def test_no_confounding_gives_the_usual_interval_and_robustness_reaches_zero(family, absorbed):
    found = fit(
        family, workers(600), f"y ~ age{absorbed}", clusters="firm", sample_weights="weight"
    )
    bounds = found.sensitivity("overlap", cf_y=0)
    ends = bounds.summary_frame()[["ci_lower", "ci_upper"]]
    np.testing.assert_allclose(ends, found.average_treatment_effect("overlap").conf_int())
    values, row = bounds.robustness_values(), -(family != "lm")
    for kind, column in (("estimate", "bound_lower"), ("interval", "ci_lower")):
        share = values[kind].iloc[row]
        at_value = found.sensitivity("overlap", cf_y=share, cf_d=share).summary_frame()
        assert share > 0 and at_value[column].iloc[row] == pytest.approx(0, abs=1e-9)


def test_a_benchmark_like_the_omitted_confounder_bounds_its_bias():
    found = fit("causal", DATA, "y ~ x + idle").sensitivity(benchmark=["x", "idle"]).summary_frame()
    # The omitted u is just as strong as x, so that bound is the true effect of one.
    assert found.loc["(supposed)", "ci_lower"] > 1 > found.loc["x", "ci_lower"]
    assert found.loc["x", "bound_lower"] == pytest.approx(1, abs=0.15)
    assert found.loc["x", "cf_d"] > 0.04 and found.loc["x", "observed_rho"] > 0.7
    assert found.loc["idle", "bound_lower"] > found.loc["idle", "estimate"] - 0.05


def test_one_huge_weight_does_not_make_a_result_look_robust():
    e = DATA.e.mask(DATA.index == DATA.w.idxmax(), 0.012)
    found, plain = (fit("causal", DATA, FORMULA, w_hat=each).sensitivity() for each in (e, DATA.e))
    assert "not debiased" in " ".join(str(found).split())
    assert found.robustness_values().iloc[0, 0] < plain.robustness_values().iloc[0, 0]


def test_potential_outcome_means_are_aipw_and_differ_by_the_effects(forest):
    found, e, tau = forest.potential_outcome_means(), forest.w_hat, forest.predict()
    untreated = forest.y_hat - e * tau
    scores = untreated + (1 - DATA.w) * (DATA.y - untreated) / (1 - e)
    assert [found.params["w[0]"], found.bse["w[0]"]] == pytest.approx([scores.mean(), scores.sem()])
    arms = fit(
        "multi_arm_causal", workers(600), baseline=1, clusters="firm", sample_weights="weight"
    )
    difference = arms.potential_outcome_means().t_test([[1, -1, 0], [0, -1, 1]])
    np.testing.assert_allclose(difference.effect, arms.average_treatment_effect().params)
    np.testing.assert_allclose(difference.sd, arms.average_treatment_effect().bse)


def test_what_is_not_identified_is_refused(forest):
    iv, did = fit("instrumental", workers()), fit_did(panel())
    dose, within = (
        fit("causal", DATA, "y ~ x", treatment="u"),
        fit("causal", workers(), "y ~ age | firm + region"),
    )
    for call, message in (
        (iv.sensitivity, "treatment is the instrument"),
        (did.sensitivity, "event_study"),
        (iv.potential_outcome_means, "not these levels"),
        (dose.potential_outcome_means, "not a dose"),
        (within.policy_tree, "fixed effects leave none"),
        (did.policy_tree, "only for the treated"),
        (lambda: forest.sensitivity(cf_d=1), "cf_d must be"),
        (lambda: forest.sensitivity(benchmark="idel"), "Did you mean 'idle'"),
    ):
        with pytest.raises(llf.OptionError, match=message):
            call()
