import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, softmax

import llforest as llf
from llforest.tuning import propensities


def rows(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "c", "y"])
    return data.assign(luck=rng.random(n))


def test_the_pool_is_a_logit_on_the_candidates_log_odds():
    data = rows(2000)
    w = 1.0 * (data.luck < expit(0.8 * data.a + 0.3 * data.b - 1)).to_numpy()
    candidates = np.array([np.column_stack([0 * w, data[name]]) for name in "ab"])
    pooled = propensities._pool(np.column_stack([1 - w, w]), np.ones(2000), candidates)
    expected = sm.Logit(w, sm.add_constant(data[["a", "b"]])).fit(disp=0).predict()
    np.testing.assert_allclose(softmax(pooled, axis=1)[:, 1], expected, atol=1e-6)


def test_three_arms_are_closer_to_the_truth_than_a_forests():
    data = rows(1500)
    truth = softmax(np.column_stack([0 * data.a, data.a + data.b, -data.c]), axis=1)
    data["w"] = (data.luck.to_numpy()[:, None] > truth.cumsum(axis=1)).sum(axis=1)
    options = {"treatment": "w", "num_trees": 200, "seed": 1}
    default, alone = (
        llf.ll_multi_arm_causal_forest("y ~ a + b + c", data, global_fit=each, **options).w_hat
        for each in ("auto", False)
    )
    np.testing.assert_allclose(default.sum(axis=1), 1)
    assert np.mean((default - truth) ** 2) < 0.6 * np.mean((alone - truth) ** 2)


@pytest.mark.parametrize("draw", range(4))
def test_a_skewed_covariates_tail_gets_no_extreme_propensities(draw):
    rng = np.random.default_rng(draw)
    data = pd.DataFrame(rng.lognormal(size=(3000, 3)), columns=["a", "b", "y"])
    truth = 0.1 + 0.6 * expit(2 * np.log(data.a))
    data["w"] = rng.binomial(1, truth)
    options = {"treatment": "w", "y_hat": 0, "num_trees": 100, "seed": 1}
    found = llf.ll_causal_forest("y ~ a + b", data, **options).w_hat
    assert np.abs(found - truth)[data.a > data.a.quantile(0.99)].max() < 0.3


@pytest.mark.parametrize("global_fit", ["auto", False])
def test_constant_propensities_are_the_arms_shares(global_fit):
    """Each school has few teachers, and each teacher one arm, which misleads an honest tree."""
    rng, teacher = np.random.default_rng(0), np.arange(1800) // 15
    data = rows(1800).assign(
        w=rng.choice(3, 120, p=[0.2, 0.4, 0.4])[teacher],
        experience=rng.random(120)[teacher],
        school=teacher // 3,
    )
    options = {"clusters": "school", "global_fit": global_fit, "num_trees": 200, "seed": 1}
    forest = llf.ll_multi_arm_causal_forest("y ~ experience + a", data, treatment="w", **options)
    np.testing.assert_allclose(forest.w_hat.mean(), np.bincount(data.w) / 1800, atol=0.003)


def test_survey_controls_are_weighted_to_look_like_the_trainees():
    causaldata = pytest.importorskip("causaldata")
    experiment = causaldata.nsw_mixtape.load_pandas().data
    men = pd.concat([experiment[experiment.treat == 1], causaldata.cps_mixtape.load_pandas().data])
    men = men.drop(columns="data_id")
    forest = llf.ll_causal_forest("re78 ~ .", men, treatment="treat", num_trees=200, seed=1)
    balance = forest.balance_table("treated").summary_frame()
    assert balance.weighted_difference.abs().max() < 0.1 < 2 < balance.raw_difference.abs().max()
    average = forest.average_treatment_effect(target_sample="treated")
    assert abs(average.params.iloc[0] - 1794) < average.bse.iloc[0]
