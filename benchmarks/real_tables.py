"""Test error on real regression tables, beside tuned LightGBM and BART."""

import warnings
from functools import partial

import lightgbm
import numpy as np
import pandas as pd
from common import arguments, fit, generator, in_parallel, rmse, show
from designs import Array, held_out
from stochtree import BARTModel

import llforest as llf

TABLES = {
    "diamonds": ("ggplot2", "diamonds", "price", True),
    "Ames": ("modeldata", "ames", "Sale_Price", True),
    "CPS1988": ("AER", "CPS1988", "wage", True),
    "computers": ("Ecdat", "Computers", "price", True),
    "Saratoga": ("mosaicData", "SaratogaHouses", "price", False),
    "concrete": ("modeldata", "concrete", "compressive_strength", False),
    "college distance": ("AER", "CollegeDistance", "score", False),
    "401(k) wealth": ("wooldridge", "k401ksubs", "nettfa", False),
}
# The number of leaves, the least rows in one, and the share of columns in a tree.
SHAPES = [(4, 10, 0.5), (8, 20, 0.8), (12, 5, 0.3), (31, 10, 0.6)]


def boosting(x: Array, y: Array, new: Array, seed: int) -> Array:
    """Choose LightGBM's shape of tree and number of rounds by five-fold cross-validation."""
    trials = []
    for leaves, least, share in SHAPES:
        params = {"num_leaves": leaves, "min_data_in_leaf": least, "feature_fraction": share}
        params |= {"learning_rate": 0.05, "bagging_fraction": 0.8, "bagging_freq": 1}
        params |= {"metric": "l2", "seed": seed, "num_threads": 1, "verbose": -1}
        stop = [lightgbm.early_stopping(50, verbose=False)]
        found = lightgbm.cv(params, lightgbm.Dataset(x, y), 2500, stratified=False, callbacks=stop)
        trials.append((found["valid l2-mean"][-1], len(found["valid l2-mean"]), params))
    _, rounds, params = min(trials, key=lambda trial: trial[0])
    return lightgbm.train(params, lightgbm.Dataset(x, y), rounds).predict(new)


def bart(x: Array, y: Array, new: Array, seed: int) -> Array:
    """Run stochtree with 200 trees, 10 warm-start sweeps and 300 draws."""
    model, running = BARTModel(), {"random_seed": seed, "num_threads": 1}
    model.sample(x, y, X_test=new, num_gfr=10, num_mcmc=300, general_params=running)
    return np.mean(model.y_hat_test, axis=1)


def errors(name: str, rep: int) -> dict[str, float]:
    warnings.simplefilter("ignore", llf.DataWarning)
    draw = held_out(*TABLES[name], [], generator(name, rep), most=5000)
    both = pd.concat([draw.train.drop(columns="y"), draw.test])
    x, new = np.split(pd.get_dummies(both).to_numpy(float), [len(draw.train)])
    found = {
        "default": fit(draw, rep, num_threads=1).predict(draw.test),
        "forest alone": fit(draw, rep, num_threads=1, global_fit=False).predict(draw.test),
        "LightGBM": boosting(x, draw.train["y"].to_numpy(float), new, rep),
        "BART": bart(x, draw.train["y"].to_numpy(float), new, rep),
    }
    return {"rows": len(x)} | {label: rmse(each, draw.truth) for label, each in found.items()}


if __name__ == "__main__":
    options = arguments(__doc__, 2, list(TABLES))
    rows = {
        name: pd.DataFrame(in_parallel(partial(errors, name), options.reps)).mean()
        for name in options.only
    }
    table = pd.DataFrame(rows).T
    table["/ better peer"] = table["default"] / table[["LightGBM", "BART"]].min(axis=1)
    show(f"Test RMSE, over {options.reps} splits", table, 4)
