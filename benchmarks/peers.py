"""The methods that the paper compares with. Each maps a draw and a seed to test predictions."""

import numpy as np
from common import fit
from designs import Array, Draw
from econml.dml import CausalForestDML
from sklearn.linear_model import LassoCV
from stochtree import BARTModel
from xgboost import DMatrix, cv, train

import llforest as llf


def arrays(draw: Draw) -> tuple[Array, Array, Array]:
    return (
        draw.train[draw.test.columns].to_numpy(),
        draw.train["y"].to_numpy(),
        draw.test.to_numpy(),
    )


def default(draw: Draw, seed: int) -> Array:
    return fit(draw, seed).predict(draw.test)


def plain_forest(draw: Draw, seed: int) -> Array:
    return fit(draw, seed, corrected=False).predict(draw.test)


def lasso_forest(draw: Draw, seed: int) -> Array:
    """Fit a lasso on half of the rows, and a forest to its residuals on the other half."""
    x, y, new = arrays(draw)
    lasso = LassoCV().fit(x[::2], y[::2])
    forest = llf.regression_forest(x[1::2], y[1::2] - lasso.predict(x[1::2]), seed=seed)
    return lasso.predict(new) + forest.predict(new)


def boosting(draw: Draw, seed: int) -> Array:
    """XGBoost, with depth and the number of rounds chosen by three-fold cross-validation."""
    x, y, new = arrays(draw)
    rows, trials = DMatrix(x, y), []
    for depth in (1, 2, 4):
        params = {"max_depth": depth, "eta": 0.1, "subsample": 0.7, "max_bin": 64, "seed": seed}
        errors = cv(params, rows, 600, nfold=3, early_stopping_rounds=15)["test-rmse-mean"]
        trials.append((errors.iloc[-1], len(errors), params))
    _, rounds, params = min(trials, key=lambda trial: trial[0])
    return train(params, rows, rounds).predict(DMatrix(new))


def bart(draw: Draw, seed: int) -> Array:
    """BART from stochtree, untuned: 100 trees, 5 warm-start sweeps and 100 draws."""
    x, y, new = arrays(draw)
    model = BARTModel()
    model.sample(
        x,
        y,
        X_test=new,
        general_params={"random_seed": seed, "num_threads": 1},
        mean_forest_params={"num_trees": 100},
    )
    return np.mean(model.y_hat_test, axis=1)


def causal_forest_dml(draw: Draw, seed: int) -> Array:
    x, y, new = arrays(draw)
    model = CausalForestDML(
        model_y="forest",
        model_t="linear",
        discrete_treatment=True,
        n_estimators=200,
        random_state=seed,
    )
    return model.fit(y, draw.train["w"], X=x).effect(new)
