import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from samples import PAPER, TRIAL, fit, fit_alone, noise, rmse, uniform, workers
from scipy.stats import norm

import llforest as llf
from llforest.engine.queries import Points

X, UNOBSERVED = uniform(3000, 4), noise(3000, 4)
Z = np.random.default_rng(3).integers(0, 2, 3000)
# Compliance rises with x1, as the effect does. Scores that ignored it would be biased.
PUSH = 1 + 3 * X.x1.to_numpy()
W = (UNOBSERVED + PUSH * (Z - 0.5) > 0).astype(int)
COMPLIANCE = 2 * norm.cdf(PUSH / 2) - 1
EFFECT = 4 * X.x1 + 2 * X.x2
Y = W * EFFECT + UNOBSERVED + 0.5 * noise(3000)


@pytest.mark.parametrize("options", [{}, PAPER, {"enable_ll_split": True, "clusters": "firm"}])
def test_a_treatment_that_is_its_own_instrument_gives_the_causal_forest(options):
    """Their global fits have different losses, so the identity is that of the forests."""
    data = workers(600)
    causal, own = (
        fit_alone("causal", data, **options),
        fit_alone("instrumental", data, instrument="w", **options),
    )
    np.testing.assert_allclose(*(f.get_prediction().summary_frame() for f in (causal, own)), 1e-7)
    np.testing.assert_allclose(causal.get_scores(), own.get_scores(), 1e-7)


def test_endogeneity_is_removed_and_the_correction_helps():
    corrected, plain = (
        f(X, Y, W, Z, num_trees=200, seed=1)
        for f in (llf.ll_instrumental_forest, llf.instrumental_forest)
    )
    assert rmse(corrected.predict(), EFFECT) < 0.8 * rmse(plain.predict(), EFFECT)
    for target, weights in (("all", None), ("compliers", COMPLIANCE), ("overlap", COMPLIANCE)):
        average, truth = corrected.average_treatment_effect(target), np.average(EFFECT, 0, weights)
        assert abs(average.params.iloc[0] - truth) < 3 * average.bse.iloc[0] < 0.25
    naive = llf.ll_causal_forest(X, Y, W, num_trees=100, seed=1).average_treatment_effect()
    assert naive.params.iloc[0] > EFFECT.mean() + 0.5
    projection = corrected.best_linear_projection("x1 + x2")
    assert (np.abs(projection.params - [0, 4, 2]) < 3 * projection.bse).all()
    assert corrected.cate_table("x1").params.is_monotonic_increasing
    assert corrected.first_stage.params.iloc[0] == pytest.approx(COMPLIANCE.mean(), abs=0.04)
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


def encouraged(n, compliance, effect, seed=0, chance=lambda d: 0.5):
    """A design in which the given share of rows follow the instrument."""
    rng, data = np.random.default_rng(seed), uniform(n, 3, seed + 1)
    z, unobserved = 1 * (rng.random(n) < chance(data)), rng.normal(size=n)
    w = np.where(rng.random(n) < compliance(data), z, unobserved > 0)
    return data.assign(z=z, w=w, y=w * effect(data) + 0.5 * unobserved + 0.3 * rng.normal(size=n))


@pytest.fixture(scope="module")
def varying():
    """Those with high x1 comply more, gain more, and are more often encouraged."""
    data = encouraged(
        12_000, lambda d: 0.4 + 0.55 * (d.x1 > 0.5), lambda d: 4.0 * (d.x1 > 0.5),
        chance=lambda d: 0.5 + 0.35 * (d.x1 > 0.5),
    )  # fmt: skip
    return fit("instrumental", data, TRIAL), data


@pytest.mark.parametrize(
    ("target", "weights"),
    [("all", (1, 1)), ("compliers", (0.4, 0.95)), ("overlap", (0.4 * 0.25, 0.95 * 0.1275))],
)
def test_each_target_weights_local_effects_in_its_own_way(varying, target, weights):
    forest = varying[0]
    average = forest.average_treatment_effect(target)
    assert (
        abs(average.params.iloc[0] - np.average([0, 4], weights=weights))
        < 3 * average.bse.iloc[0]
        < 0.2
    )
    projection = forest.best_linear_projection(target_sample=target)
    np.testing.assert_allclose(projection.params, average.params)
    np.testing.assert_allclose(projection.bse, average.bse, 1e-3)
    by_half = forest.best_linear_projection("I(x1 > 0.5)", target_sample=target)
    assert (np.abs(by_half.params - [0, 4]) < 3 * by_half.bse).all()


def test_the_mean_of_local_effects_keeps_its_key_and_is_printed_as_what_it_is(varying):
    average = varying[0].average_treatment_effect()
    assert list(average.params.index) == ["LATE"]
    for report in (average.summary(), varying[0].summary()):
        assert "\nmean of tau(X) " in str(report) and "\nLATE" not in str(report)
    assert varying[0].summary().tables[1].cells[1][0] == "compliers"


@pytest.mark.parametrize("target", ["compliers", "overlap"])
def test_the_anderson_rubin_set_ends_where_its_test_has_p_alpha(target):
    data = encouraged(1000, lambda d: 0.2, lambda d: 1).assign(site=np.arange(1000) // 10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", llf.WeakInstrumentWarning)
        forest = fit("instrumental", data, TRIAL, clusters="site")
    scores, average = forest._selector.scores[0], forest.average_treatment_effect(target)
    y, w, x = (
        scores.outcome_residual,
        scores.treatment_residual,
        sm.add_constant(scores.assignment_residual),
    )
    if target == "compliers":
        (y, w), x = scores.reduced_forms, np.ones(1000)
    ends = average.conf_int(0.1, weak_robust=True).iloc[0]
    for end in ends:
        test = sm.OLS(y - end * w, x).fit(
            cov_type="cluster", cov_kwds={"groups": data.site}, use_t=True
        )
        assert test.pvalues[-1] == pytest.approx(0.1)
    assert ends[0] < average.params.iloc[0] < ends[1]


def test_an_irrelevant_instrument_gives_an_unbounded_set():
    with pytest.warns(llf.WeakInstrumentWarning):
        forest = fit("instrumental", encouraged(600, lambda d: 0, lambda d: 1), TRIAL)
        average = forest.average_treatment_effect("compliers")
    with pytest.warns(llf.WeakInstrumentWarning, match="unbounded"):
        assert list(average.conf_int(weak_robust=True).iloc[0]) == [-np.inf, np.inf]


def test_robust_sets_and_compliers_are_refused_where_they_mean_nothing(varying):
    with pytest.raises(llf.OptionError, match='"compliers" or "overlap"'):
        varying[0].average_treatment_effect().conf_int(weak_robust=True)
    with pytest.raises(llf.OptionError, match="needs a forest with an instrument"):
        fit("causal", workers()).average_treatment_effect("compliers")


@pytest.mark.parametrize("function", [llf.ll_instrumental_forest, llf.instrumental_forest])
def test_a_locally_weak_first_stage_is_shrunk_and_reported(function, tmp_path):
    data = encouraged(3000, lambda d: 0.8 * (d.x1 > 0.4), lambda d: 1)
    with pytest.warns(
        llf.WeakInstrumentWarning, match=r"locally weak .* for [23]\d\.\d% of the rows"
    ):
        forest = function(TRIAL, data, treatment="w", instrument="z", num_trees=200, seed=1)
    found = forest.get_prediction(data).summary_frame()
    assert np.abs(forest.predict() - 1).max() < 1 and np.abs(found["mean"] - 1).max() < 1
    assert found["mean_se"][data.x1 < 0.2].median() > 2 * found["mean_se"][data.x1 > 0.6].median()
    with pytest.warns(llf.WeakInstrumentWarning, match="weak in these rows"):
        forest.average_treatment_effect(subset="x1 < 0.4")
    with pytest.warns(llf.WeakInstrumentWarning, match="in the groups True"):
        forest.cate_table("x1 < 0.4", target_sample="compliers")
    assert forest.average_treatment_effect("compliers").params.iloc[0] == pytest.approx(1, abs=0.15)
    forest.save(tmp_path / "f")
    assert llf.load(tmp_path / "f").predict(data).equals(forest.predict(data))


def test_low_but_even_compliance_is_reported_without_a_warning():
    forest = fit(
        "instrumental", encouraged(4000, lambda d: 0.2, lambda d: 1), TRIAL, min_node_size=5
    )
    assert "shrunk towards" in " ".join(str(forest.summary()).split())
    average = forest.average_treatment_effect()
    assert abs(average.params.iloc[0] - 1) < 3 * average.bse.iloc[0]


@pytest.mark.parametrize("tied", [False, True])
def test_the_local_first_stage_uses_the_weights_of_the_outcomes(tied):
    data = encouraged(4000, lambda d: 0.7, lambda d: d.x1).round(0 if tied else 9)
    forest = fit("instrumental", data, "y ~ x1", **PAPER, ll_lambda=0.1, sample_weights="1 + x2")
    model, runner = forest._state.forest, forest._runner
    smoother, points = model.smoother(runner), Points(model.sample.x[:5])
    weights = smoother.outcome_weights(points, model.penalties, runner).toarray()
    assert (model.forest.largest_leaf > 256) == tied
    ratio = smoother.squared_weights(points, model.penalties, runner) / (weights**2).sum(axis=1)
    assert ((ratio > 0.9) & (ratio < 1.5)).all() if tied else np.allclose(ratio, 1)
