"""Quantile forests against the quantile-forest package and linear quantile regression."""

from functools import partial

import numpy as np
import pandas as pd
from common import arguments, generator, show, timed
from designs import RECORDED, Array, Signal, frame, friedman
from quantile_forest import RandomForestQuantileRegressor
from scipy import stats
from statsmodels.regression.quantile_regression import QuantReg

import llforest as llf

LEVELS = [0.1, 0.5, 0.9]
PEER_LEAF_SIZES, PEER_TUNING_TREES, TREES = (5, 10, 20, 40, 80), 100, 500
# Location, scale and the noise's distribution.
DESIGNS: dict[str, tuple[Signal, Signal, object]] = {
    "linear": (lambda x: x[:, :3] @ [4, 2, 1], lambda x: 0.5 + 1.5 * x[:, 3], stats.norm()),
    "Friedman": (friedman, lambda x: 1 + 4 * x[:, 5], stats.norm()),
    "skewed": (
        lambda x: 2 * np.sin(3 * x[:, 0]) + x[:, 1],
        lambda x: x[:, 0] + 0.3,
        stats.gamma(2),
    ),
    "heavy-tailed": (
        lambda x: 4 * x[:, 0] ** 2 + 2 * x[:, 1],
        lambda x: np.exp(x[:, 2]),
        stats.t(3),
    ),
}


def pinball(y: Array, predicted: object) -> float:
    error = y[:, None] - np.asarray(predicted)
    return float(np.maximum(error * LEVELS, error * np.subtract(LEVELS, 1)).mean())


def tuned_peer(x: Array, y: Array, seed: int) -> RandomForestQuantileRegressor:
    make = partial(
        RandomForestQuantileRegressor, max_samples_leaf=None, n_jobs=2, random_state=seed
    )
    losses = {}
    for size in PEER_LEAF_SIZES:
        trial = make(PEER_TUNING_TREES, min_samples_leaf=size).fit(x, y)
        losses[size] = pinball(y, trial.predict(x, quantiles=LEVELS, oob_score=True))
    return make(TREES, min_samples_leaf=min(losses, key=losses.get)).fit(x, y)


def simulated(name: str, rep: int) -> dict[str, float]:
    location, scale, noise = DESIGNS[name]
    rng = generator(name, rep)
    x, new = rng.random((2000, 8)), rng.random((500, 8))
    y = location(x) + scale(x) * noise.rvs(len(x), random_state=rng)
    # Averaging over a fine grid of the noise gives the expected loss without sampling error.
    grid = noise.ppf((np.arange(400) + 0.5) / 400)
    outcomes = (location(new)[:, None] + np.outer(scale(new), grid)).ravel()

    def expected(predicted: object) -> float:
        return pinball(outcomes, np.repeat(np.asarray(predicted), len(grid), axis=0))

    floor = expected(location(new)[:, None] + np.outer(scale(new), noise.ppf(LEVELS)))
    return {
        "ours": expected(llf.ll_quantile_forest(frame(x), y, seed=rep).predict(frame(new))) - floor,
        "quantile-forest": expected(tuned_peer(x, y, rep).predict(new, quantiles=LEVELS)) - floor,
    }


def wages(rep: int) -> dict[str, float]:
    draw = RECORDED["cps1988_n2000"](np.random.default_rng(rep))
    y = draw.train["y"].to_numpy()
    both = pd.get_dummies(pd.concat([draw.train[draw.test.columns], draw.test]), drop_first=True)
    x, new = np.split(both.to_numpy(float), [len(y)])
    mincer = both.assign(constant=1, squared=both["experience"] ** 2).to_numpy(float)
    linear = [QuantReg(y, mincer[: len(y)]).fit(q, max_iter=5000).params for q in LEVELS]
    default = llf.ll_quantile_forest("y ~ .", draw.train, seed=rep)
    equal = llf.ll_quantile_forest("y ~ .", draw.train, seed=rep, num_trees=TREES)
    ours, seconds = timed(partial(default.predict, draw.test))
    _, equal_seconds = timed(partial(equal.predict, draw.test))
    peer, peer_seconds = timed(partial(tuned_peer(x, y, rep).predict, new, quantiles=LEVELS))
    return {
        "loss": pinball(draw.truth, ours),
        "quantile-forest's loss": pinball(draw.truth, peer),
        "QuantReg's loss (with experience squared)": pinball(
            draw.truth, mincer[len(y) :] @ np.transpose(linear)
        ),
        f"prediction time / quantile-forest's, {TREES} trees each": equal_seconds / peer_seconds,
        "the same with our default 2,000 trees": seconds / peer_seconds,
    }


def main() -> None:
    reps = range(arguments(__doc__, reps=1).reps)
    table = pd.DataFrame(
        {name: pd.DataFrame([simulated(name, rep) for rep in reps]).mean() for name in DESIGNS}
    ).T
    table["ratio"] = table["ours"] / table["quantile-forest"]
    show("Pinball loss in excess of the true quantiles'", table)
    show("Held-out CPS wages", pd.DataFrame([wages(rep) for rep in reps]).mean(), digits=4)


if __name__ == "__main__":
    main()
