"""Standard errors and degrees of freedom, with clusters and in small groups."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import twins
from samples import TRIAL, fit_alone, noise, trial, workers
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

import llforest as llf
from llforest.inference import averages
from llforest.inference.rate import Ranking, rank_average
from llforest.inference.regressions import regress
from llforest.inference.uncertainty import Units, combine, critical_value

KNOWN = {"w_hat": 0.5, "y_hat": "x1"}


def multipliers(estimates):
    return ((estimates.conf_int()[1] - estimates.params) / estimates.bse).to_numpy()


def covers(estimate, truth):
    half = critical_value(0.05, estimate.df) * np.sqrt(np.diag(estimate.cov))
    return np.abs(estimate.params - truth) <= half


@pytest.mark.parametrize("arm", [True, False])
@pytest.mark.parametrize("sizes", ["equal", "skewed"])
def test_the_effect_on_an_arm_covers_when_fitted_effects_vary_by_cluster(arm, sizes):
    rng, hits = np.random.default_rng(0), []
    for _ in range(1000):
        counts = (
            np.full(20, 30) if sizes == "equal" else 4 + (20 * rng.lognormal(0, 1, 20)).astype(int)
        )
        clusters = np.repeat(np.arange(20), counts)
        n, units = len(clusters), Units(np.ones(len(clusters)), clusters)
        effect, treated = rng.normal(size=20)[clusters], rng.random(n) < 0.5
        part = averages.effect_on_arm(
            effect, rng.normal(size=n), treated, np.full(n, 0.5), arm, units
        )
        hits.append(covers(combine([part], units), 0))
    assert 0.925 < np.mean(hits) < 0.98


@pytest.mark.parametrize("clustered", [False, True])
def test_regressions_have_statsmodels_errors(clustered):
    data = workers(600)
    x = sm.add_constant(data[["age", "w"]]).to_numpy(float)
    units = Units(data.weight.to_numpy(), data.firm.to_numpy() if clustered else None)
    how = {"cov_type": "cluster", "cov_kwds": {"groups": data.firm}} if clustered else {}
    expected = sm.WLS(data.y, x, data.weight).fit(**{"cov_type": "HC3", **how})
    found = combine(regress(data.y.to_numpy(), x, units), units)
    np.testing.assert_allclose(found.params, expected.params)
    np.testing.assert_allclose(found.cov, expected.cov_params())


def test_a_slope_on_a_skewed_cluster_level_column_covers():
    rng, hits, clusters = np.random.default_rng(0), [], np.repeat(np.arange(20), 20)
    units = Units(np.ones(400), clusters)
    for _ in range(1000):
        x = np.column_stack([np.ones(400), rng.exponential(size=20)[clusters]])
        y = rng.normal(size=20)[clusters] + rng.normal(size=400)
        hits.append(covers(combine(regress(y, x, units), units), 0)[1])
    assert 0.925 < np.mean(hits) < 0.985


def test_each_group_has_its_own_degrees_of_freedom():
    data = trial(900).assign(group=np.repeat(["nine", "thirty", "rest"], [9, 30, 861]))
    forest = fit_alone("causal", data, TRIAL, **KNOWN)
    table = forest.cate_table("group")
    np.testing.assert_allclose(multipliers(table), [*stats.t.ppf(0.975, [8, 1e12, 29])])
    scores = forest.get_scores()
    assert table.pvalues.iloc[0] == pytest.approx(stats.ttest_1samp(scores[:9], 0).pvalue)
    welch = stats.ttest_ind(scores[:9], scores[9:39], equal_var=False)
    assert table.t_test([1, 0, -1]).pvalue == pytest.approx(welch.pvalue)
    alone = forest.average_treatment_effect(subset=data.group == "nine")
    np.testing.assert_allclose(alone.conf_int(), table.conf_int()[:1])
    assert multipliers(forest.best_linear_projection("I(group == 'nine')"))[1] > 2.25


def test_a_group_in_few_clusters_has_few_degrees_of_freedom():
    data = trial(900).assign(site=np.arange(900) // 30)
    forest = fit_alone("causal", data, TRIAL, clusters="site", **KNOWN)
    table = forest.cate_table(data.site < 4)
    np.testing.assert_allclose(multipliers(table), stats.t.ppf(0.975, [25, 3]))


@pytest.mark.parametrize(("effect", "differs"), [(1.4, False), (9, True)])
def test_a_tiny_group_enters_the_test_of_equal_effects_with_a_borrowed_variance(effect, differs):
    """Its own standard error is next to nothing, by which either effect would differ."""
    data = trial(909).assign(group=np.repeat(["a", "b", "c", "tiny"], [300, 300, 300, 9]))
    data.loc[900:, "y"] = data.x1 + 0.5 + effect * (data.w - 0.5)
    table = fit_alone("causal", data, TRIAL, w_hat=0.5, y_hat="x1 + 0.5").cate_table("group")
    assert table.bse.iloc[-1] < 0.05 and table.equality_test.df_num == 3
    assert table.equality_test.pvalue < 1e-4 if differs else table.equality_test.pvalue > 0.1
    assert "borrow a variance from the others there: 'tiny'" in str(table.summary())


def test_small_groups_get_a_test_like_welchs():
    data = trial(100).assign(group=np.repeat(list("abcd"), [15, 20, 25, 40]))
    forest = fit_alone("causal", data, TRIAL, **KNOWN)
    expected = anova_oneway(forest.get_scores().to_numpy(), data.group.to_numpy(), "unequal")
    assert forest.cate_table("group").equality_test.pvalue == pytest.approx(
        expected.pvalue, abs=0.01
    )


def test_few_clusters_widen_every_interval():
    data = trial(600).assign(site=np.arange(600) // 50)
    forest, student = fit_alone("causal", data, TRIAL, clusters="site"), stats.t.ppf(0.975, 11)
    for estimates in (
        *map(forest.average_treatment_effect, ["all", "treated", "control", "overlap"]),
        forest.rank_average_treatment_effect("x2"),
        forest.get_margeff(),
        forest.test_calibration(),
    ):
        assert (multipliers(estimates) >= student - 1e-9).all()
    for frame in (forest.get_prediction().summary_frame(), forest.partial_dependence("x1")):
        np.testing.assert_allclose((frame.mean_ci_upper - frame["mean"]) / frame.mean_se, student)


def test_rates_standard_error_is_its_spread_over_samples():
    rng, clusters, found = np.random.default_rng(0), np.repeat(np.arange(50), 6), []
    units = Units(np.ones(300), clusters)
    for _ in range(120):
        scores, rule = rng.normal(size=(2, 50))[:, clusters] + 0.5 * rng.normal(size=(2, 300))
        rate = rank_average([Ranking(scores, np.ones(300), rule[None])], "QINI", units, rng)
        found.append([rate.distribution.params[0], rate.distribution.cov[0, 0]])
    estimates, variances = np.transpose(found)
    assert np.sqrt(variances.mean()) == pytest.approx(estimates.std(), rel=0.15)


@pytest.mark.parametrize("target", ["AUTOC", "QINI"])
def test_rates_standard_error_is_that_of_its_influence_function(target, monkeypatch):
    # The two agree in large samples. With this many half-samples, their own error is about 1%.
    monkeypatch.setattr("llforest.inference.rate.N_HALF_SAMPLES", 4000)
    data = trial(10_000, effect=lambda d: 3 * d.x2)
    forest = fit_alone("causal", data, TRIAL, **KNOWN)
    expected = twins.rate_standard_error(forest.get_scores().to_numpy(), data.x2, target)
    found = forest.rank_average_treatment_effect("x2", target)
    assert found.bse.iloc[0] == pytest.approx(expected, rel=0.04)


def test_a_doses_weights_are_calibrated_where_it_barely_varies():
    data, rng = trial(2400), np.random.default_rng(1)
    dose = (rng.random(2400) < 1 / (1 + np.exp(1 - data.x1))) * rng.lognormal(0, 0.8, 2400)
    forest = fit_alone("causal", data.assign(w=dose, y=data.x1 + dose + noise(2400)), TRIAL)
    [scores] = forest._selector.scores
    response = pd.Series(scores.debiasing * scores.treatment_residual)
    assert response.groupby(pd.qcut(data.x1, 3), observed=True).mean().between(0.8, 1.2).all()


def test_a_dose_that_is_always_zero_in_part_of_the_sample_warns():
    data = trial(1500)
    dose = np.where(data.x1 > 0, np.exp(0.5 * noise(1500)), 0)
    forest = fit_alone("causal", data.assign(w=dose, y=data.x1 + dose + noise(1500, 1)), TRIAL)
    with pytest.warns(llf.OverlapWarning, match="'w' barely varies"):
        forest.average_treatment_effect()
    assert forest.average_treatment_effect("overlap").params.iloc[0] == pytest.approx(1, abs=0.2)
    assert "weighted by overlap" in str(forest.summary())


@pytest.mark.parametrize("share", [0.5, 0.15])
def test_wide_noise_stays_out_of_the_correction(share):
    admitted = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x, coin = rng.lognormal(0, 0.5, (80, 300)), rng.random(80) < share
        forest = llf.ll_regression_forest(
            x, coin, num_trees=30, seed=seed, enable_ll_split=False, global_fit=False
        )
        admitted += bool(forest.tuning_output.params["linear_correction_variables"])
    assert admitted <= 2


def test_wide_data_still_finds_real_terms():
    x = np.random.default_rng(0).normal(size=(150, 400))
    forest = llf.ll_regression_forest(x, x[:, :3] @ [2, -2, 1] + noise(150), num_trees=60, seed=1)
    assert forest.tuning_output.params["linear_correction_variables"] == ["x1", "x2", "x3"]
