"""Given grf's nuisances and effects, the public estimators give grf's numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import llforest as llf

ROW_OPTIONS = {
    "unweighted": {},
    "clustered": {"clusters": "cluster"},
    "weighted": {"sample_weights": "weight"},
}


@pytest.fixture(params=ROW_OPTIONS)
def case(request, grf):
    recorded = grf["inference"][request.param]
    state = llf.causal_forest(
        "y ~ x1 + x2 + x3",
        pd.DataFrame(grf["data"]),
        treatment="w",
        y_hat=recorded["y_hat"],
        w_hat=recorded["w_hat"],
        num_trees=60,
        seed=1,
        **ROW_OPTIONS[request.param],
    )._state
    blend = replace(state.blend, out_of_bag=np.array(recorded["tau_hat"])[:, None])
    forest = llf.CausalForest(replace(state, blend=blend))
    return forest, recorded, request.param == "clustered"


def test_scores(case):
    np.testing.assert_allclose(case[0].get_scores(), case[1]["scores"], 1e-7)


@pytest.mark.parametrize("target", ["all", "treated", "control", "overlap"])
def test_average_effects(case, target):
    found, recorded = case[0].average_treatment_effect(target), case[1]["ate"][target]
    assert found.params.iloc[0] == pytest.approx(recorded["estimate"], 1e-7)
    # grf adds the spread of the fitted effects row by row, which under-covers with clusters.
    on_arm = target in ("treated", "control")
    expected = error_on_arm(case[0], target == "treated") if on_arm else recorded["std_err"]
    assert found.bse.iloc[0] == pytest.approx(expected, 1e-7)


def error_on_arm(forest, treated):
    """The standard error that docs/method.md gives for the effect on one arm."""
    problem, tau, e = forest._problem, forest.predict(), forest.w_hat
    w, s = problem.data.roles["treatment"].values, problem.units.weight
    r = problem.base.outcomes[:, 0] - forest.y_hat - tau * (w - e)
    arm, odds = (w, e / (1 - e)) if treated else (1 - w, (1 - e) / e)
    gamma = np.where(arm, 1, odds)
    gamma *= s.sum() * np.where(w, 1 / (s * gamma * w).sum(), -1 / (s * gamma * (1 - w)).sum())
    v = gamma * r + arm / np.average(arm, weights=s) * (tau - np.average(tau, weights=s * arm))
    sums = (s * v).groupby(problem.base.clusters).sum()
    return np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)) / s.sum()


def test_projection_and_calibration(case):
    forest, recorded, clustered = case
    for found, expected in (
        (forest.best_linear_projection("x1 + x2"), recorded["projection_on_x1_x2"]),
        (forest.test_calibration(), recorded["calibration"]),
    ):
        np.testing.assert_allclose(found.params, expected["estimate"], 1e-7)
        # With clusters, grf applies an HC3 correction where statsmodels applies CR1.
        np.testing.assert_allclose(found.bse, expected["std_err"], 0.05 if clustered else 1e-7)
        if not clustered:
            np.testing.assert_allclose(found.pvalues, expected["p_value"], 1e-7)


@pytest.mark.parametrize("target", ["AUTOC", "QINI"])
def test_rate(case, target):
    found = case[0].rank_average_treatment_effect("x2", target=target)
    assert found.params.iloc[0] == pytest.approx(case[1]["rate_by_x2"][target], abs=1e-3)
