"""Estimates that rest on a few rows, or on no variation."""

import numpy as np
import pytest
from samples import EFFECTS, ROLES, TRIAL, fit_alone, fit_did, noise, panel, trial
from scipy.stats import fisher_exact
from statsmodels.stats.proportion import confint_proportions_2indep

import llforest as llf
from llforest.design.wild_codes import wild_amounts
from llforest.inference.averages import weighted_mean
from llforest.inference.uncertainty import Units, combine

DATA = trial(800).assign(z=lambda d: d.w ^ (noise(800, 2) > 1), site=np.arange(800) % 40)


def text(result):
    return " ".join(str(result.summary()).split())


@pytest.mark.parametrize("weight", [1e4, 1e7, 1e10])
def test_a_mean_of_nearly_one_row_has_the_error_of_one_row(weight):
    values, units = np.append(3.0, noise(99)), Units(np.append(weight, np.ones(99)))
    found = combine([weighted_mean(values, units)], units)
    assert found.cov[0, 0] ** 0.5 == pytest.approx(3 - values[1:].mean(), rel=0.03)
    assert found.df[0] == 1


@pytest.mark.filterwarnings("ignore::llforest.LLForestWarning")
@pytest.mark.parametrize("family", ROLES)
def test_a_dominant_weight(family):
    data = DATA.assign(y=DATA.y + 6, weight=np.where(DATA.index == 5, 1e6, 1))
    with pytest.warns(llf.DataWarning, match="One row has 99.9% of the weight"):
        fit_alone(family, data, TRIAL, sample_weights="weight")


def test_a_cluster_that_dominates_an_arm_or_a_group():
    data = DATA.assign(site=DATA.site.mask((DATA.w == 1) & (DATA.index < 680), 99))
    forest = fit_alone("causal", data, TRIAL, clusters="site", w_hat=0.5)
    with pytest.warns(llf.DataWarning, match="One cluster has 8.* of the w = 1 arm's weight"):
        forest.average_treatment_effect()
    assert "One cluster has" in text(forest)
    weight = np.where(DATA.index == DATA.x1.idxmax(), 100, 1)
    forest = fit_alone("causal", DATA, TRIAL, sample_weights=weight, w_hat=0.5)
    with pytest.warns(llf.DataWarning, match="In the groups True, one row has most of an arm's"):
        forest.cate_table("x1 > 1.5")


@pytest.mark.parametrize("n_events", [0, 1])
@pytest.mark.parametrize("target", ["all", "treated", "overlap"])
def test_an_arm_with_hardly_any_events(n_events, target):
    data = trial(2100).assign(w=np.arange(2100) < 100, y=np.arange(2100) % 50 == 49)
    data.loc[:99, "y"] = np.arange(100) < n_events
    forest = fit_alone("causal", data, TRIAL, w_hat=100 / 2100)
    with pytest.warns(llf.DataWarning, match="Too few events.*w = True"):
        found = forest.average_treatment_effect(target)
    assert min(found.pvalues.iloc[0], fisher_exact([[n_events, 100], [40, 1960]]).pvalue) > 0.1
    exact = confint_proportions_2indep(n_events, 100, 40, 2000, method="newcomb")
    assert 0.9 < np.ptp(found.conf_int().to_numpy()) / np.ptp(exact) < 1.6


def test_an_arm_with_no_earnings_and_an_arm_that_needs_no_events():
    earnings = np.exp(noise(800)) * (noise(800, 1) > 1.7)
    data = DATA.assign(w=DATA.index < 40, y=earnings * (DATA.index >= 40))
    with pytest.warns(llf.DataWarning, match="Too few events"):
        means = fit_alone("causal", data, TRIAL, w_hat=0.05).potential_outcome_means()
    assert means.conf_int().iloc[1, 1] > means.params.iloc[0]
    take_up = fit_alone("causal", DATA.assign(y=DATA.w * DATA.z), TRIAL).average_treatment_effect()
    assert take_up.bse.iloc[0] < 0.025


@pytest.mark.parametrize(
    ("usual", "code", "count"),
    [
        (np.exp(noise(500)), 9999999, 1),
        (np.exp(noise(500)), -9, 30),
        (noise(500) > 0, 9, 4),
        (40 + 8 * noise(500).round(1).clip(-2, 2), 99, 6),
        (noise(500), 123456, 1),
    ],
)
def test_wild_values(usual, code, count):
    assert wild_amounts(1.0 * usual) == []
    assert wild_amounts(np.append(usual, [code] * count).astype(float)) == [code]


def test_skewed_and_top_coded_outcomes_are_not_wild():
    assert not any(wild_amounts(np.exp(2 * noise(1000, seed))) for seed in range(200))
    assert wild_amounts(np.minimum(99999, np.exp(10 + noise(1000)).round())) == []


@pytest.mark.parametrize("family", ["regression", "quantile", *EFFECTS, "did"])
def test_each_family_reports_a_code_in_the_outcome(family):
    data = panel() if family == "did" else DATA
    data = data.assign(y=data.y.mask(data.index % 200 == 7, -999))
    with pytest.warns(llf.DataWarning, match="'y' is -999 in"):
        forest = fit_did(data) if family == "did" else fit_alone(family, data, TRIAL)
    assert "'y' is -999" in text(forest)


@pytest.mark.parametrize(
    "rule",
    [
        "x1 > 0.3",
        "x1 + x2 - x3 > 0",
        "(x1 > -0.5) & (x2 < 0.5)",
        "np.exp(x1 / 2)",
        "(x1 + 2 * x2).round(3)",
    ],
)
def test_with_no_overlap_nothing_is_identified(rule):
    data = DATA.assign(w=eval(rule, {"np": np}, dict(DATA.items())))
    forest = fit_alone("causal", data, TRIAL, linear_correction_variables=[])
    for target in ("all", "overlap"):
        with pytest.warns(llf.OverlapWarning, match="No average effect is identified"):
            forest.average_treatment_effect(target)
    assert "No overlap" in text(forest) and "std err" not in text(forest)


@pytest.mark.filterwarnings("ignore::llforest.WeakInstrumentWarning")
def test_an_instrument_with_no_overlap():
    data = DATA.assign(z=DATA.x1 > 0, w=(DATA.x1 > 0) ^ (noise(800) > 1))
    assert "determine 'z'" in text(fit_alone("instrumental", data, TRIAL))


def test_strong_selection_still_has_an_overlap_average():
    data = DATA.assign(w=DATA.x1 + 0.2 * noise(800) > 0)
    forest = fit_alone("causal", data.assign(y=data.x1 + data.w + noise(800, 1)), TRIAL)
    found = forest.average_treatment_effect("overlap")
    assert abs(found.params.iloc[0] - 1) < 3 * found.bse.iloc[0] and "ATO" in text(forest)


@pytest.mark.parametrize(
    "stored", [np.float32, lambda v: v.round(2), lambda v: np.float32(v.round(3))]
)
def test_a_dose_that_is_absorbed_up_to_rounding(stored):
    data = panel().assign(dose=lambda d: stored(40 + 10 * d.level + np.sqrt(d.t + 2)))
    with pytest.raises(llf.DataError, match="absorb all of 'dose'"):
        fit_alone("causal", data, "y ~ x | id + t", treatment="dose")
    changing = data.assign(dose=stored(data.dose + 0.1 * noise(len(data))))
    assert fit_alone("causal", changing, "y ~ x | id + t", treatment="dose").nobs == len(data)
