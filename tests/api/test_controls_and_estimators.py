"""Controls, and scikit-learn estimators for the nuisances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import EFFECTS, fit, fit_did, panel, rmse, workers
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import llforest as llf


def confounded(n=1000):
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=["x", "a", "b"])
    data["w"] = rng.binomial(1, expit(1.5 * data.a))
    return data.assign(y=3 * data.a + data.b + data.w * (1 + data.x) + 0.5 * rng.normal(size=n))


DATA, WORKERS = confounded(), workers()


def causal(formula="y ~ x", data=DATA, **options):
    return fit("causal", data, formula, **options)


@pytest.mark.parametrize("num_trees", [80, 200])
def test_controls_are_adjusted_for_and_do_not_modify(num_trees):
    found = causal(controls=["a", "b"], num_trees=num_trees)
    assert rmse(found.predict(), 1 + DATA.x) < 0.15 and rmse(causal().predict(), 1 + DATA.x) > 1
    assert found.predict({"x": [0.5]}).iloc[0] == pytest.approx(1.5, abs=0.2)
    assert list(found.variable_importance().index) == ["x"] and "Controls:" in str(found.summary())
    groups = found.cate_table(groups=2)
    assert (np.abs(groups.params - [0.5, 1.5]) < 3 * groups.bse).all()


def test_the_nuisances_are_those_of_a_forest_on_everything():
    found, whole = causal(controls="a + b"), causal("y ~ x + a + b")
    assert found.y_hat.equals(whole.y_hat) and found.w_hat.equals(whole.w_hat)


def test_every_spelling_of_controls_gives_the_same_forest():
    data = DATA[:200].set_axis(range(500, 300, -1))
    before, expected = data.copy(), causal(data=data, controls=["a", "b"]).predict()
    options, both = {"num_trees": 80, "seed": 1}, data[["a", "b"]]
    for found in (
        causal(data=data, controls="."),
        causal(data=data, controls="x + a + b"),
        causal("y ~ .", data, controls=["a", "b"]),
        causal(data=data[["y", "x", "w"]], controls=both.sort_index()),
        llf.ll_causal_forest(data[["x"]], data.y, data.w, controls=both.to_numpy(), **options),
        llf.ll_causal_forest(data[["x"]], data.y, data.w, controls=data[[*"xab"]], **options),
        llf.ll_causal_forest(data[[*"xab"]], data.y, data.w, controls=["a", "b"], **options),
    ):
        assert found.predict().equals(expected)
    assert data.equals(before)


def test_controls_alone_give_an_average():
    found = causal("y ~ 1", controls=["a", "b", "x"]).average_treatment_effect()
    assert abs(found.params["ATE"] - 1) < 3 * found.bse["ATE"] < 0.2


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        (["agee"], "Did you mean 'age'"),
        (["w"], "treatment and also a covariate"),
        ("y", "outcome and also a covariate"),
        ("y ~ age", "right-hand side"),
        ([0, 1], "list of column names"),
        (np.zeros((5, 2)), "5 values"),
        (pd.DataFrame({"age": np.zeros(300)}), "different columns"),
        (WORKERS.w.rename("copy"), "is also the covariate 'copy'"),
    ],
)
def test_bad_controls_are_refused(controls, message):
    with pytest.raises(ValueError, match=message):
        causal("y ~ income", WORKERS, controls=controls)


def test_controls_follow_the_rules_for_missing_values_and_clusters():
    gappy = DATA[:200].assign(a=lambda d: d.a.where(d.index > 9))
    assert causal(data=gappy, controls="a", missing="drop").nobs == 190
    with pytest.warns(llf.DataWarning, match="nested in the clusters"):
        causal("y ~ age", WORKERS, controls="C(firm)", clusters="firm")


@pytest.mark.parametrize("family", EFFECTS)
def test_each_family_takes_controls_and_saves_them(family, tmp_path):
    found = fit(family, workers(400), "y ~ age", controls="scale(income) + region")
    found.save(tmp_path / "forest")
    opened = llf.load(tmp_path / "forest")
    assert str(opened.summary()) == str(found.summary())
    assert str(opened.balance_table("overlap")) == str(found.balance_table("overlap"))


def test_panels_adjust_for_controls():
    long = panel(300)
    found, whole = fit_did(long, controls="x"), fit_did(long, "y ~ x")
    np.testing.assert_allclose(found.event_study().params, whole.event_study().params)
    data = DATA.assign(firm=np.arange(1000) // 5)
    data["y"] += np.sin(data.firm)
    average = causal("y ~ x | firm", data, controls="a + b").average_treatment_effect()
    assert abs(average.params["ATE"] - 1) < 3 * average.bse["ATE"] < 0.25


class Memoriser(RegressorMixin, BaseEstimator):
    """Predicts whether it has seen a row's first column, plus the mean of its weights' squares."""

    def fit(self, x, y, sample_weight=None):
        self.seen_ = x[:, 0]
        self.level_ = 0 if sample_weight is None else np.mean(sample_weight**2)
        return self

    def predict(self, x):
        return 100 * np.isin(x[:, 0], self.seen_) + self.level_


def test_an_estimator_is_cloned_and_never_sees_its_rows_cluster():
    data, learner = WORKERS.assign(trait=np.sin(WORKERS.firm)), Memoriser()
    assert (causal("y ~ trait + age", data, y_hat=learner, clusters="firm").y_hat == 0).all()
    assert causal("y ~ trait + age", data, y_hat=learner).y_hat.mean() > 90
    assert not hasattr(learner, "seen_")
    inside = make_pipeline(StandardScaler(), learner)
    assert causal("y ~ income", data, y_hat=inside, sample_weights="weight").y_hat.min() > 1
    with pytest.warns(llf.DataWarning, match="takes no sample_weight"):
        causal("y ~ age", data, y_hat=KNeighborsRegressor(), sample_weights="weight")


def test_estimators_learn_the_nuisances_from_covariates_and_controls():
    found = causal(controls="a + b", y_hat=LinearRegression(), w_hat=LogisticRegression())
    logit = smf.logit("w ~ x + a + b", DATA).fit(disp=False)
    assert 0 < rmse(found.w_hat, logit.predict()) < 0.025
    assert rmse(found.predict(), 1 + DATA.x) < 0.2
    first, second = (causal(data=DATA[:200], y_hat=RandomForestRegressor(5)) for _ in range(2))
    assert first.y_hat.equals(second.y_hat)


def test_learnt_propensities_are_clipped_and_known_ones_are_kept():
    with pytest.warns(llf.DataWarning, match="w_hat is not the probability"):
        learnt, known = (causal(w_hat=each).w_hat for each in (DecisionTreeClassifier(), 0.005))
    assert set(learnt) == {0.01, 0.99} and set(known) == {0.005}


def test_each_family_takes_estimators():
    linear, logit = LinearRegression(), make_pipeline(StandardScaler(), LogisticRegression())
    found = fit("instrumental", WORKERS, w_hat=linear, z_hat=logit, y_hat=linear)
    assert rmse(found.z_hat, 0.5) < 0.12 and found.y_hat.corr(WORKERS.y) > 0.6
    for learner in (logit, linear):
        chances = fit("multi_arm_causal", WORKERS, w_hat=learner).w_hat
        shares = (WORKERS.w + WORKERS.z).value_counts(normalize=True).sort_index()
        np.testing.assert_allclose(chances.mean(), shares, atol=0.02)
        np.testing.assert_allclose(chances.sum(axis=1), 1)
    means = fit("lm", WORKERS, "y ~ age", regressors=["w", "income"], w_hat=linear).w_hat.mean()
    np.testing.assert_allclose(means, WORKERS[["w", "income"]].mean(), rtol=0.02)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ age", {"y_hat": LogisticRegression()}, "Give a regressor"),
        ("y ~ age", {"w_hat": LinearSVC()}, "without predict_proba"),
        ("y ~ age", {"y_hat": LinearRegression}, "must be a scikit-learn estimator"),
        ("y ~ age | firm", {"y_hat": LinearRegression()}, "With fixed effects"),
        ("y ~ gappy", {"y_hat": LinearRegression()}, "put an imputer"),
    ],
)
def test_unsuitable_estimators_are_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        causal(formula, WORKERS.assign(gappy=WORKERS.age.where(WORKERS.union)), **options)
