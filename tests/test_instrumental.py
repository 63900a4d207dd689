import numpy as np
import pytest
from samples import PAPER, fit, noise, rmse, uniform, workers

import llforest as llf

X, UNOBSERVED = uniform(3000, 4), noise(3000, 4)
Z = np.random.default_rng(3).integers(0, 2, 3000)
W = (UNOBSERVED + 2 * Z > 1).astype(int)
EFFECT = 4 * X.x1 + 2 * X.x2
Y = W * EFFECT + UNOBSERVED + 0.5 * noise(3000)


@pytest.mark.parametrize("options", [{}, PAPER, {"enable_ll_split": True, "clusters": "firm"}])
def test_a_treatment_that_is_its_own_instrument_gives_the_causal_forest(options):
    data = workers(600)
    causal, own = (
        fit("causal", data, **options),
        fit("instrumental", data, instrument="w", **options),
    )
    np.testing.assert_allclose(*(f.get_prediction().summary_frame() for f in (causal, own)), 1e-7)
    np.testing.assert_allclose(causal.get_scores(), own.get_scores(), 1e-7)


def test_endogeneity_is_removed_and_the_correction_helps():
    corrected, plain = (
        f(X, Y, W, Z, num_trees=200, seed=1)
        for f in (llf.ll_instrumental_forest, llf.instrumental_forest)
    )
    assert rmse(corrected.predict(), EFFECT) < 0.8 * rmse(plain.predict(), EFFECT)
    for target in ("all", "overlap"):
        average = corrected.average_treatment_effect(target)
        assert abs(average.params.iloc[0] - EFFECT.mean()) < 3 * average.bse.iloc[0] < 0.25
    naive = llf.ll_causal_forest(X, Y, W, num_trees=100, seed=1).average_treatment_effect()
    assert naive.params.iloc[0] > EFFECT.mean() + 0.5
    projection = corrected.best_linear_projection("x1 + x2")
    assert (np.abs(projection.params - [0, 4, 2]) < 3 * projection.bse).all()
    assert corrected.cate_table("x1").params.is_monotonic_increasing
    assert corrected.first_stage.params.iloc[0] == pytest.approx(0.683, abs=0.04)
    assert "First stage" in str(corrected.summary())


def test_the_loss_is_not_fooled_by_bias_that_varies():
    y = W + 6 * (X.x1 - 0.5) * UNOBSERVED + 0.5 * noise(3000)
    causal = llf.ll_causal_forest(X, y, W, num_trees=100, seed=1)
    assert "x1" in causal.tuning_output.params["linear_correction_variables"]
    instrumental = llf.ll_instrumental_forest(X, y, W, Z, num_trees=100, seed=1)
    assert instrumental.tuning_output.params["linear_correction_variables"] == []


def test_the_instruments_sign_and_unit_do_not_matter():
    z = Z + 0.2 * noise(3000, 9)
    usual, flipped = (
        llf.ll_instrumental_forest(X, Y, W, k * z, num_trees=60, seed=1) for k in (1, -50)
    )
    np.testing.assert_allclose(usual.get_scores(), flipped.get_scores(), 1e-6)


def test_a_weak_instrument_warns():
    with pytest.warns(llf.WeakInstrumentWarning, match="F ="):
        weak = llf.ll_instrumental_forest(X, Y, W, noise(3000, 9) > 0, num_trees=60, seed=1)
    assert "is weak" in str(weak.summary())
