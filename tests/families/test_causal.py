from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import twins
from samples import PAPER, WORKERS, fit, noise, rmse, uniform, workers
from scipy.special import expit
from statsmodels.stats import multivariate

import llforest as llf
from llforest.families.parts.residuals import objective_on

DATA = workers(1200)
X = uniform(2000, 4)
W = np.random.default_rng(2).binomial(1, expit(2 * X.x1 - 1))


@pytest.fixture(scope="module")
def forest():
    return fit("causal", DATA, num_trees=200)


def test_the_local_objective_is_the_papers():
    y = X.x2 + W * X.x1 + noise(2000)
    fitted = llf.ll_causal_forest(X, y, W, ll_lambda=(0.05, 2), num_trees=60, seed=1, **PAPER)
    standard = ((X - X.mean()) / X.std(ddof=0)).to_numpy()
    y_left, w_left = (y - fitted.y_hat).to_numpy(), (W - fitted.w_hat).to_numpy()
    weights = fitted.get_forest_weights()
    for row in range(5):
        a = weights[row].toarray()[0]
        expected = twins.local_fit(standard, y_left, a, standard[row], (0.05, 2), w=w_left)[0]
        assert fitted.predict()[row] == pytest.approx(expected)


def test_a_huge_lambda_gives_the_plain_forest():
    plain = llf.causal_forest(WORKERS, DATA, treatment="w", num_trees=80, seed=1)
    np.testing.assert_allclose(
        fit("causal", DATA, ll_lambda=1e14, **PAPER).predict(), plain.predict()
    )


def test_the_lasso_picks_modifiers_and_confounding_is_removed():
    effect = 4 * X.x3
    y = 8 * X.x1 + 8 * X.x2 + W * effect + noise(2000)
    corrected, plain = (
        f(X, y, W, num_trees=300, seed=1) for f in (llf.ll_causal_forest, llf.causal_forest)
    )
    assert corrected.tuning_output.params["linear_correction_variables"] == ["x3"]
    assert rmse(corrected.predict(), effect) < rmse(plain.predict(), effect)
    ate = corrected.average_treatment_effect()
    assert abs(ate.params.iloc[0] - effect.mean()) < 3 * ate.bse.iloc[0] < 0.2
    assert corrected.cate_table().equality_test.pvalue < 1e-6
    assert corrected.rank_average_treatment_effect().tvalues.iloc[0] > 5


def test_residual_splits_take_out_the_trend_in_the_effect():
    y = W * (8 * X.x3 + 3 * (np.abs(X.x4 - 0.5) < 0.25)) + 0.5 * noise(2000)
    cart, residual = (
        llf.ll_causal_forest(X, y, W, num_trees=100, seed=1, **PAPER | {"enable_ll_split": split})
        .split_frequencies()
        .loc[1]
        for split in (False, True)
    )
    assert cart["x3"] > 70 and residual["x4"] > 70


@pytest.mark.parametrize(
    ("coded", "says"),
    [
        (DATA.w == 1, "w = True"),
        (DATA.w.map({0: "no", 1: "yes"}), "Treated: w = yes"),
        (DATA.w.map({0: "old", 1: "new"}).astype(pd.CategoricalDtype(["old", "new"])), "w = new"),
        (DATA.w.astype(pd.CategoricalDtype([1, 0])), "Treated: w = 1"),
    ],
)
def test_treatment_codings(forest, coded, says):
    other = fit("causal", DATA.assign(w=coded), num_trees=200)
    np.testing.assert_allclose(other.predict(), forest.predict())
    assert says in str(other.summary())


def test_a_continuous_treatment_in_any_unit():
    dose = 3 * X.x1 + (0.5 + X.x2) * noise(2000, 7)
    y = dose * (1 + X.x2) + 2 * X.x1 + noise(2000)
    usual, scaled = (llf.ll_causal_forest(X, y, dose * k, num_trees=100, seed=1) for k in (1, 1000))
    np.testing.assert_allclose(scaled.predict() * 1000, usual.predict(), 1e-6)
    ate = usual.average_treatment_effect()
    assert abs(ate.params.iloc[0] - 1.5) < 3 * ate.bse.iloc[0] < 0.12
    assert "mean_treatment" in usual.cate_table("x2").summary_frame()
    with pytest.raises(ValueError, match="binary treatment"):
        usual.average_treatment_effect("treated")


def test_nuisances_as_a_scalar_a_vector_or_a_column():
    data = DATA.assign(e=0.5)
    fits = [
        fit("causal", data, w_hat=e, y_hat=data.age / 10) for e in (0.5, "e", np.full(1200, 0.5))
    ]
    assert (fits[0].w_hat == 0.5).all() and fits[0].y_hat.equals((data.age / 10).rename("y_hat"))
    assert all(other.predict().equals(fits[0].predict()) for other in fits)


def test_another_forests_predictions_serve_as_y_hat_after_dropped_rows():
    data = DATA.assign(y=DATA.y.where(DATA.index % 10 > 0))
    y_hat = fit("regression", data).predict()
    assert fit("causal", data, y_hat=y_hat).y_hat.equals(y_hat.rename("y_hat"))
    with pytest.raises(ValueError, match="y_hat is missing in 120 rows"):
        fit("causal", DATA, y_hat=y_hat)


def test_a_table_is_the_average_effect_in_each_group():
    clustered = fit("causal", DATA, clusters="firm", sample_weights="weight")
    table = clustered.cate_table(["region", "union"]).summary_frame()
    for (region, union), row in table.iterrows():
        rows = (DATA.region == region) & (DATA.union == union)
        alone = clustered.average_treatment_effect(subset=rows)
        share = np.average(DATA.w[rows], weights=DATA.weight[rows])
        expected = [rows.sum(), share, alone.params.iloc[0], alone.bse.iloc[0]]
        np.testing.assert_allclose(row[["n", "treated_share", "estimate", "std_err"]], expected)


def test_the_joint_test_agrees_with_a_regression_of_the_scores(forest):
    data = DATA.assign(score=forest.get_scores())
    expected = (
        smf.ols("score ~ region", data).fit(cov_type="HC2").wald_test(np.eye(3)[1:], scalar=True)
    )
    assert forest.cate_table("region").equality_test.pvalue == pytest.approx(expected.pvalue)


def test_the_clustered_joint_test_is_hotellings():
    balanced = DATA.assign(firm=DATA.index // 60, group=DATA.index % 3)
    fitted = fit("causal", balanced, clusters="firm")
    means = fitted.get_scores().groupby([balanced.firm, balanced.group]).mean().unstack()
    expected = multivariate.test_mvmean(np.diff(means, axis=1)).pvalue
    assert fitted.cate_table("group").equality_test.pvalue == pytest.approx(expected)


def test_continuous_columns_outside_the_formula_are_binned(forest):
    table = forest.cate_table("weight", groups=4).summary_frame()
    assert list(table["n"]) == [300] * 4
    expected = forest.get_scores().groupby(pd.qcut(DATA.weight, 4), observed=True).mean()
    np.testing.assert_allclose(table["estimate"], expected)
    assert forest.cate_table(DATA.age.where(DATA.age > 20)).params.index[-1] == "age[(missing)]"


def test_a_projection_follows_the_formula(forest):
    formula = "np.log(income) * union + C(region, levels=['west', 'east', 'north']) + weight"
    expected = smf.ols(f"s ~ {formula}", DATA.assign(s=forest.get_scores())).fit(cov_type="HC3")
    found = forest.best_linear_projection(formula)
    np.testing.assert_allclose(sorted(found.params), sorted(expected.params))
    np.testing.assert_allclose(sorted(found.bse), sorted(expected.bse))
    with pytest.raises(ValueError, match="collinear"):
        forest.best_linear_projection("age + I(2 * age)")


def test_ranks_do_not_follow_their_own_clusters_residuals():
    """The nuisances and the constant effect are shared by all rows, and are held fixed."""
    state = fit("causal", DATA, clusters="firm")._state
    own, problem, evidence = (DATA.firm == 3).to_numpy(), state.problem, state.evidence
    flipped = replace(evidence.fit, influence=evidence.fit.influence * (1 - 2 * own[:, None]))
    nuisances = problem.nuisances.replacing(
        y_hat=problem.nuisances["y_hat"] - 50 * own * DATA.w.values
    )
    changed = replace(
        state.cross_fit,
        evidence=replace(evidence, fit=flipped),
        objective_on=partial(objective_on, replace(problem, nuisances=nuisances)),
    )
    before, after = state.cross_fit.ranks()[0], changed.ranks()[0]
    assert np.array_equal(before[own], after[own]) and not np.array_equal(before, after)


def test_the_forests_own_predictions_are_cross_fitted_as_priorities(forest):
    own, passed = (
        forest.rank_average_treatment_effect(),
        forest.rank_average_treatment_effect(forest.predict()),
    )
    assert own.params.equals(passed.params)
    both = forest.rank_average_treatment_effect(["age", "income"])
    assert both.params.iloc[2] == pytest.approx(both.params.iloc[0] - both.params.iloc[1])
    scores, top = forest.get_scores(), DATA.income >= DATA.income.quantile(0.75)
    assert both.toc.loc[("income", 0.25), "estimate"] == pytest.approx(
        scores[top].mean() - scores.mean()
    )


def test_subsets_after_dropped_rows():
    data = DATA.assign(y=DATA.y.where(DATA.index % 10 > 0))
    fitted, old = fit("causal", data), data.age > 40
    expected = fitted.get_scores()[old].mean()
    for subset in (old, old.to_numpy(), old[data.y.notna()], np.flatnonzero(old)):
        assert fitted.average_treatment_effect(subset=subset).params.iloc[0] == pytest.approx(
            expected
        )


def test_poor_overlap_warns_and_clipping_is_reported():
    w = np.random.default_rng(1).binomial(1, expit(20 * (X.x1 - 0.5)))
    fitted = llf.ll_causal_forest(X, w + noise(2000), w, num_trees=100, seed=1)
    assert fitted.w_hat.between(0.01, 0.99).all()
    with pytest.warns(llf.OverlapWarning, match='target_sample="overlap"'):
        fitted.average_treatment_effect()
    assert fitted.average_treatment_effect("overlap").params.iloc[0] == pytest.approx(1, abs=0.3)
    assert "were clipped" in str(fitted.summary())


@pytest.mark.parametrize(
    ("data", "options", "says"),
    [
        (DATA.assign(w=1), {}, "'w' is constant"),
        (DATA, {"formula": "y ~ age + w"}, "treatment and also a covariate"),
        (DATA, {"formula": "y ~ age + w", "treatment": DATA.w.to_numpy()}, "also the covariate"),
        (DATA, {"treatment": "region", "formula": "y ~ age"}, "more than two values"),
        (DATA, {"treatment": None}, "needs treatment"),
        (DATA, {"w_hat": 1}, "strictly between 0 and 1"),
    ],
)
def test_unusable_treatments_name_the_cause(data, options, says):
    with pytest.raises(ValueError, match=says):
        fit("causal", data, **options)


def test_groups_with_one_arm_or_one_cluster_name_the_cause():
    data = DATA.assign(group=np.where((DATA.w == 1) & (DATA.age > 55), "lopsided", DATA.region))
    fitted = fit("causal", data, clusters="firm")
    with pytest.warns(llf.NoEstimateWarning, match="one arm.*lopsided"):
        table = fitted.cate_table("group")
    assert list(table.params.isna()) == [False, True, False, False]
    assert table.equality_test.df_num == 2
    with pytest.raises(ValueError, match="no estimate"):
        table.t_test([1, -1, 0, 0])
    with pytest.warns(llf.NoEstimateWarning, match="one cluster"):
        fitted.cate_table(data.firm == 3)
    with pytest.raises(ValueError, match="one cluster"):
        fitted.average_treatment_effect(subset=data.firm == 3)
