from functools import partial

import numpy as np
import pytest
from samples import TRIAL, fit_alone, fit_did, panel, trial, workers
from sklearn.base import BaseEstimator
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import llforest as llf
from llforest.sklearn import LocalLinearForestRegressor

DATA = trial(800, effect=lambda d: 1 + d.x2)


@pytest.fixture(scope="module")
def forest():
    return fit_alone("causal", DATA, TRIAL)


class ArmByArm(BaseEstimator):
    """Has the interface of EconML's meta-learners."""

    def fit(self, Y, T, *, X):
        self.arms_ = {k: LinearRegression().fit(X[k == T], Y[k == T]) for k in np.unique(T)}

    def effect(self, X, *, T0, T1):
        return self.arms_[T1[0]].predict(X) - self.arms_[T0[0]].predict(X)


def test_gains_are_differences_in_squared_error_on_the_scores(forest):
    found = forest.compare_effects({"true": "1 + x2", "flat": 0 * DATA.x1 + 3})
    scores = forest.get_scores()
    falls = [(scores - scores.mean()) ** 2 - (scores - each) ** 2 for each in (1 + DATA.x2, 3)]
    expected = [falls[0].mean() + scores.sem() ** 2, falls[1].mean() + scores.sem() ** 2]
    np.testing.assert_allclose(found.params, [*expected, expected[0] - expected[1]])
    assert found.bse["true - flat"] == pytest.approx((falls[0] - falls[1]).sem())
    assert abs(found.params["true"] - 1) < 3 * found.bse["true"] and found.params["flat"] < -3


@pytest.mark.parametrize(
    "candidate",
    [
        partial(llf.causal_forest, num_trees=50),
        partial(llf.causal_forest, "y ~ x2", num_trees=50),
        lambda rows: llf.causal_forest("y ~ x2", rows, treatment="w", num_trees=50, seed=1),
        LocalLinearForestRegressor(num_trees=40, global_fit=False),
        ArmByArm(),
        fit_alone("causal", trial(800, 1, lambda d: 1 + d.x2), TRIAL),
    ],
    ids=range(6),
)
def test_each_kind_of_good_model_is_near_the_truth(forest, candidate):
    found = forest.compare_effects({"model": candidate, "true": "1 + x2"})
    assert found.tvalues["model"] > 3 and -0.35 < found.params["model - true"] < 0.1
    assert not any(name.endswith("_") for name in getattr(candidate, "__dict__", ()))


def test_a_learner_that_memorises_gains_nothing_by_it(forest):
    assert forest.compare_effects({"nearest": KNeighborsRegressor(1)}).tvalues["nearest"] < -3


def test_models_that_saw_these_outcomes_are_warned_of():
    data = trial(800)
    forest, x = fit_alone("causal", data, TRIAL), data[["x1", "x2", "x3"]]
    trees = RandomForestRegressor(30, min_samples_leaf=10, random_state=0)
    by_arm = [trees.fit(x[data.w == k], data.y[data.w == k]).predict(x) for k in (0, 1)]
    on_half = fit_alone("causal", data[::2], TRIAL)
    for candidate in (forest.predict(), forest, on_half, by_arm[1] - by_arm[0]):
        with pytest.warns(llf.DataWarning, match="are not valid"):
            assert "not valid" in " ".join(
                str(forest.compare_effects({"a": candidate}).summary()).split()
            )


def test_several_arms_weights_and_clusters():
    data = workers(500).assign(arm=lambda d: np.array(["none", "call", "visit"])[d.w + d.z])
    roles = {"treatment": "arm", "baseline": "none", "sample_weights": "weight", "clusters": "firm"}
    forest = fit_alone("multi_arm_causal", data, **roles)
    ours = partial(llf.multi_arm_causal_forest, num_trees=40)
    given = {"visit": "age / 40", "call": "age / 80"}
    found = forest.compare_effects({"given": given, "ours": ours, "arms": ArmByArm()})
    scores = forest.get_scores()["visit - none"]
    average = forest.average_treatment_effect().summary_frame().loc["visit - none"]
    fall = (scores - average.estimate) ** 2 - (scores - data.age / 40) ** 2
    expected = np.average(fall, weights=data.weight) + average.std_err**2
    assert found.params["visit - none:given"] == pytest.approx(expected) and len(found.params) == 12


@pytest.mark.parametrize(
    ("candidates", "message"),
    [
        ([DATA.x1], "takes a dict"),
        ({}, "takes a dict"),
        ({"a": DATA[["x1", "x2"]]}, "wrong shape"),
        ({"a": DATA.x1.where(DATA.x1 > 0)}, "missing"),
        ({"a": LinearRegression}, "is a class"),
        ({"a": LogisticRegression()}, "classifier"),
        ({"a": lambda rows: 3}, "predict"),
    ],
)
def test_bad_candidates_are_named(forest, candidates, message):
    with pytest.raises(ValueError, match=message):
        forest.compare_effects(candidates)


def test_scores_on_the_treated_are_refused():
    with pytest.raises(llf.OptionError, match="for the treated"):
        fit_did(panel(), "y ~ x").compare_effects({"a": "x"})
