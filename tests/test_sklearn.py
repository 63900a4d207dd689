import doubleml
import numpy as np
import pytest
from samples import noise, uniform
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from llforest.sklearn import LocalLinearForestRegressor


def expected_failures(_):
    # scikit-learn's own forests are excused from these for the same reason.
    reason = "A subsample draws repeated rows one by one, and a weighted row whole."
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }


@parametrize_with_checks(
    [LocalLinearForestRegressor(num_trees=60)], expected_failed_checks=expected_failures
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_pipeline_and_named_variables():
    x = uniform(300, 3)
    learner = LocalLinearForestRegressor(num_trees=60, random_state=0)
    assert cross_val_score(make_pipeline(StandardScaler(), learner), x, 5 * x.x2, cv=3).min() > 0.99
    named = learner.set_params(linear_correction_variables=["b"]).fit(
        x.set_axis(list("abc"), axis=1), x.x2
    )
    assert named.forest_.tuning_output.params["linear_correction_variables"] == ["b"]


def test_as_a_nuisance_learner_in_doubleml():
    x = uniform(800, 3)
    d = 3 * x.x1 + noise(800, 1)
    data = doubleml.DoubleMLData(x.assign(d=d, y=0.5 * d + 4 * x.x1**2 + noise(800)), "y", "d")
    learner = LocalLinearForestRegressor(num_trees=60, random_state=0)
    model = doubleml.DoubleMLPLR(data, learner, learner, draw_sample_splitting=False)
    first, second = np.arange(400), np.arange(400, 800)
    model.set_sample_splitting([(first, second), (second, first)])
    assert model.fit().coef[0] == pytest.approx(0.5, abs=0.12)
