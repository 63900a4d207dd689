import gzip
import pickle
import warnings
from pathlib import Path

import doubleml
import numpy as np
import pytest
from samples import noise, uniform
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import llforest as llf
from llforest.sklearn import LocalLinearForestClassifier, LocalLinearForestRegressor


def expected_failures(_):
    # scikit-learn's own forests are excused from these for the same reason.
    reason = "A subsample draws repeated rows one by one, and a weighted row whole."
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }


@pytest.mark.filterwarnings("ignore:.*very rare classes")
@parametrize_with_checks(
    [LocalLinearForestRegressor(num_trees=60), LocalLinearForestClassifier(num_trees=60)],
    expected_failed_checks=expected_failures,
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


def test_the_classifier_gives_the_probability_forests_numbers():
    x = uniform(400, 3)
    labels = np.array(["low", "NA", "high"])[np.digitize(x.x1 + 0.2 * noise(400), [0.3, 0.7])]
    learner = LocalLinearForestClassifier(num_trees=60, random_state=1).fit(x, labels)
    forest = llf.ll_probability_forest(x, np.char.add("_", labels), num_trees=60, seed=1)
    assert list(learner.classes_) == ["NA", "high", "low"]
    assert np.array_equal(learner.predict_proba(x), forest.predict(x))
    assert learner.score(x, labels) > 0.6


def test_a_regressor_pickled_by_the_released_version_still_predicts_and_refits():
    path = Path(__file__).parent / "data" / "saved" / "e9ba7a6" / "sklearn.pickle.gz"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        learner, x, expected = pickle.loads(gzip.decompress(path.read_bytes()))
    np.testing.assert_allclose(learner.predict(x), expected, 1e-9)
    np.testing.assert_allclose(clone(learner).fit(x, expected).predict(x), expected, atol=0.5)
