"""The default on outcomes that are skewed, noisy in places, or rarely treated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

import llforest as llf
from llforest.global_fit import line, pilot
from llforest.global_fit.task import Task


def rows(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "c", "noise"])
    return data.assign(w=rng.integers(0, 2, n), luck=rng.random(n))


def causal(data, formula="y ~ a + b + c", **options):
    options = {"num_trees": 200, "seed": 1} | options
    return llf.ll_causal_forest(formula, data, treatment="w", **options)


def rmse(found, truth):
    return np.sqrt(np.mean((np.asarray(found) - np.asarray(truth)) ** 2))


def test_quiet_rows_reveal_an_effect_that_noisy_rows_would_drown():
    errors = []
    for seed in range(3):
        data = rows(1500, seed)
        data["y"] = data.w * data.b + np.exp(1.5 * data.a) * data.noise
        errors.append([rmse(causal(data, global_fit=g).predict(), data.b) for g in ("auto", False)])
    default, alone = np.mean(errors, axis=0)
    assert default < 0.25 and default < 0.4 * alone


@pytest.mark.parametrize("family", ["instrumental", "multi_arm_causal", "lm"])
def test_every_family_for_effects_listens_to_the_quiet_rows(family):
    data = rows(1500).assign(z=lambda d: d.w, w=lambda d: d.w * (d.luck < 0.8))
    data["y"] = data.w * data.b + np.exp(1.5 * data.a) * data.noise
    roles = {"instrumental": {"treatment": "w", "instrument": "z"}, "lm": {"regressors": "w"}}
    forest = getattr(llf, f"ll_{family}_forest")(
        "y ~ a + b + c", data, **roles.get(family, {"treatment": "w"}), num_trees=200, seed=1
    )
    assert rmse(np.ravel(forest.predict()), data.b) < 0.35


def test_averages_and_reported_errors_do_not_use_the_precision():
    data = rows(2000).assign(effect=lambda d: 4.0 * (d.a > 0))
    data["y"] = data.w * data.effect + np.where(data.a > 0, 3, 0.3) * data.noise
    forest = causal(data, w_hat=0.5)
    precision = forest._state.problem.nuisances.precision
    assert np.average(data.effect, weights=precision) < 1
    average = forest.average_treatment_effect()
    assert average.params.iloc[0] == pytest.approx(forest.get_scores().mean())
    assert abs(average.params.iloc[0] - 2) < 3 * average.bse.iloc[0] < 0.4
    residual = data.y - forest.y_hat - forest.predict() * (data.w - 0.5)
    assert forest._state.error == pytest.approx(np.mean(residual**2))


def test_the_precision_does_not_vary_with_controls():
    """If it did, the effect given the covariates would be that in the quiet rows."""
    data = rows(3000).assign(loud=lambda d: 1 * (d.c > 0))
    data["y"] = data.w * 4 * data.loud + (0.3 + 2 * data.loud) * data.noise
    assert causal(data, "y ~ a + b", controls="loud").predict().mean() == pytest.approx(2, abs=0.3)


def test_two_huge_outcomes_do_not_make_huge_effects():
    data = rows(800).assign(y=lambda d: np.exp(d.a + d.noise))
    data.loc[data[data.w == 1].b.nlargest(2).index, "y"] = 500
    defaults = [causal(data, seed=seed).predict() for seed in range(1, 6)]
    alone = causal(data, global_fit=False).predict()
    assert max(rmse(each, 0) for each in defaults) < rmse(alone, 0)
    assert np.median([each.abs().max() for each in defaults]) < 20


def test_winsorising_keeps_each_arms_mean_and_cuts_few_rows():
    data = rows(900)
    residual, ones = np.exp(2 * data.noise.to_numpy()) - 1, np.ones(900)
    task = Task.of(residual, ones, data[["w"]].to_numpy(float))
    excess = pd.Series(pilot._excess(task, 0 * ones, residual, ones))
    np.testing.assert_allclose(excess.groupby(data.w).mean(), 0, atol=1e-12)
    assert (excess > excess.groupby(data.w).transform("min") + 1e-9).sum() == 30 // 2


def test_the_slopes_posterior_is_that_of_numerical_integration():
    grid, estimate, error = np.linspace(-6, 6, 20_001), -0.4, 0.3
    free = stats.norm.pdf(grid, 0, 0.5) * stats.norm.pdf(estimate, grid, error) * np.diff(grid)[0]
    at_zero, at_one = stats.norm.pdf(estimate, [0, -1], error) * [1, 2]
    expected = (free @ grid - at_one) / (free.sum() + at_zero + at_one)
    prior = [(1, 0, 0), (2, -1, 0), (1, 0, 0.25)]
    prior = [(mass, np.full(1, mean), np.full((1, 1), spread)) for mass, mean, spread in prior]
    found = line._posterior_mean(np.array([[estimate]]), np.array([[error**2]]), prior)
    assert found.item() == pytest.approx(expected, 1e-6)


def test_the_lines_slope_is_least_squares_if_clear_and_leaves_each_cluster_out():
    data = rows(600).assign(y=lambda d: d.a + 0.6 * d.w * d.a + 0.02 * d.noise)
    task = Task.of(data.y.to_numpy(), np.ones(600), data[["w"]].to_numpy(float))
    slopes = line._slopes(task, data[["a"]].to_numpy(), np.arange(600))[:, 0]
    columns = np.column_stack([np.ones(600), data.w, data.a, data.w * data.a])
    whole, without = (sm.OLS(data.y[k:], columns[k:]).fit().params.iloc[3] for k in (0, 1))
    assert slopes[0] == pytest.approx(whole, 1e-4)
    assert slopes[1] - slopes[0] == pytest.approx(without - whole, 1e-3)


@pytest.mark.parametrize("kept", [0, 1])
def test_a_rare_treatments_effect_is_carried_along_the_level(kept):
    """The treated all have low levels. Their outcomes keep all of the level, or none of it."""
    data = rows(4000).assign(level=lambda d: 3 * d.a + d.b)
    data["w"] = 1 * (data.luck < expit(-5.5 - 0.8 * data.level))
    effect = 1 - (1 - kept) * data.level
    data["y"] = data.level + data.w * effect + data.noise
    forest = causal(data)
    lower, upper = forest.get_prediction().conf_int().to_numpy().T
    assert data.w.mean() < 0.06 and rmse(forest.predict(), effect) < 0.3 * data.level.std()
    assert np.mean((lower < effect) & (effect < upper)) > 0.9


def test_what_the_line_has_found_counts_towards_the_allowance_for_what_it_has_not():
    allowances = []
    for slope in (0, 1):
        data = rows(1500).assign(y=lambda d, b=slope: d.a + d.w * (1 + b * d.a) + d.noise)
        blend = causal(data)._state.blend
        allowances.append(blend.variance_shares[-1] / blend.shares[-1])
    assert allowances[0] > 5 and allowances[1] == pytest.approx(2)


def test_the_constant_is_the_same_for_every_row():
    data = rows(600).assign(y=lambda d: d.w + d.noise, firm=np.arange(600) // 20)
    forest = llf.ll_regression_forest("y ~ a + b", data, clusters="firm", num_trees=100, seed=1)
    np.testing.assert_allclose(forest._state.blend.others[-1].out_of_bag, data.y.mean())


def test_shrinking_to_a_constant_does_not_blow_up_the_calibration_slope():
    slopes = []
    for seed in range(6):
        data = rows(600, seed).assign(y=lambda d: d.w + d.noise, firm=np.arange(600) // 20)
        slopes.append(causal(data, clusters="firm").test_calibration().params.iloc[1])
    assert -3 < np.mean(slopes) < 0.5


def test_the_seed_does_not_decide_how_much_the_effects_vary():
    men = pytest.importorskip("causaldata").nsw_mixtape.load_pandas().data
    men = men.drop(columns="data_id").rename(columns={"treat": "w", "re78": "y"})
    spreads = [causal(men, "y ~ .", num_trees=2000, seed=seed).predict().std() for seed in range(4)]
    assert max(spreads) < 1.5 * min(spreads)
