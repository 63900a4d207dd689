import numpy as np
import pytest
from samples import noise, rmse, uniform
from scipy.special import ndtri

import llforest as llf

X, NEW = uniform(1500, 4), uniform(200, 4, seed=1)
Y = 6 * X.x1 + (0.3 + 2 * X.x2) * noise(1500)


@pytest.fixture(scope="module")
def forest():
    return llf.ll_quantile_forest(X, Y, num_trees=200, seed=1)


def test_the_correction_tracks_location_and_spread_at_any_level(forest):
    levels = [0.8, 0.05, 0.5]
    truth = 6 * NEW[["x1"]].to_numpy() + np.outer(0.3 + 2 * NEW.x2, ndtri(levels))
    plain = llf.quantile_forest(X, Y, num_trees=200, seed=1)
    found = forest.predict(NEW, quantiles=levels)
    assert list(found.columns) == levels
    assert rmse(found, truth) < 0.75 * rmse(plain.predict(NEW, quantiles=levels), truth)
    assert found[0.5].equals(forest.predict(NEW)[0.5])
    np.testing.assert_allclose(forest.predict().gt(Y, axis=0).mean(), [0.1, 0.5, 0.9], atol=0.02)


def test_quantiles_never_cross(forest):
    found = forest.predict(NEW * 3 - 1, quantiles=np.arange(1, 200) / 200, ll_lambda=0)
    assert (np.diff(found, axis=1) >= 0).all()


def test_splits_respond_to_spread_alone():
    y = (1 + 3 * (X.x3 > 0.5)) * noise(1500)
    forest = llf.quantile_forest(X, y, num_trees=100, mtry=40, seed=1)
    assert forest.split_frequencies().loc[1, "x3"] > 90


def test_wild_outcomes_do_not_move_the_median():
    y = 6 * X.x1 + np.random.default_rng(0).standard_cauchy(1500) ** 3
    found = llf.ll_quantile_forest(X, y, quantiles=0.5, num_trees=200, seed=1).predict(NEW)
    assert rmse(found[0.5], 6 * NEW.x1) < 0.4


@pytest.mark.parametrize("levels", [[0, 0.5], [], [0.5, 0.5], "median", [50]])
def test_bad_levels_are_refused(forest, levels):
    with pytest.raises(ValueError, match="quantiles"):
        forest.predict(NEW, quantiles=levels)
