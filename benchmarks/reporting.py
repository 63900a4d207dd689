"""Coverage of intervals for marginal effects, and for outcomes."""

from functools import partial

import numpy as np
import pandas as pd
from common import arguments, fit, generator, in_parallel, interval_scores, show
from designs import RECORDED, Array, Covariates, Signal, correlated, frame
from scipy.special import ndtr

import llforest as llf

SURFACES: dict[str, tuple[Signal, Covariates]] = {
    "linear": (lambda x: x @ [1, -0.5, 0.25, 0], correlated),
    "nonlinear": (
        lambda x: np.sin(x[:, 0]) + np.logaddexp(0, 2 * x[:, 1]) + 0.5 * x[:, 0] * x[:, 2],
        correlated,
    ),
    "nonlinear, bounded": (
        lambda x: 4 * np.sin(np.pi * x[:, 0] * x[:, 1]) + np.exp(1.5 * x[:, 2]),
        lambda rng, shape: ndtr(correlated(rng, shape, 0.5)),
    ),
}


def true_slopes(mean: Signal, covariates: Covariates) -> Array:
    x = covariates(np.random.default_rng(0), (2_000_000, 4))
    return np.array([np.mean(mean(x + step) - mean(x - step)) / 2e-4 for step in 1e-4 * np.eye(4)])


def covered(name: str, truth: Array, rep: int) -> pd.Series:
    (mean, covariates), rng = SURFACES[name], generator(name, rep)
    x = covariates(rng, (1000, 4))
    y = mean(x) + rng.normal(size=len(x))
    ends = llf.ll_regression_forest(x, y, num_trees=200, seed=rep).get_margeff().conf_int()
    return (ends[0] <= truth) & (truth <= ends[1])


def marginal_effects(reps: int) -> None:
    rows = {
        name: pd.DataFrame(in_parallel(partial(covered, name, true_slopes(*surface)), reps)).mean()
        for name, surface in SURFACES.items()
    }
    show(f"Coverage of 95% intervals for marginal effects, {reps} draws", pd.DataFrame(rows).T)


def outcomes(reps: int) -> None:
    results = []
    for rep in range(reps):
        wages = RECORDED["cps1988_n2000"](generator("wages", rep))
        interval = fit(wages, rep).get_prediction(wages.test).conf_int(0.1, obs=True)
        row = {"CPS wages": interval_scores(interval, wages.truth)["coverage"]}
        for shape, scale in (
            ("ramp", lambda v: 0.2 + 3 * v),
            ("step", lambda v: 0.5 + 2.5 * (v > 0.5)),
        ):
            rng = generator(shape, rep)
            x = rng.random((6000, 5))
            y = 3 * x[:, 0] + scale(x[:, 1]) * rng.normal(size=len(x))
            forest = llf.ll_regression_forest(frame(x[:2000]), y[:2000], seed=rep)
            interval = forest.get_prediction(frame(x[2000:])).conf_int(0.1, obs=True)
            for half, rows in (("quiet", x[2000:, 1] < 0.5), ("noisy", x[2000:, 1] >= 0.5)):
                row[f"{shape} in noise, {half} half"] = interval_scores(
                    interval[rows], y[2000:][rows]
                )["coverage"]
        results.append(row)
    show(f"Coverage of 90% prediction intervals, {reps} draws", pd.DataFrame(results).mean())


if __name__ == "__main__":
    options = arguments(__doc__, reps=200, parts=["slopes", "outcomes"])
    if "outcomes" in options.only:
        outcomes(max(2, options.reps // 40))
    if "slopes" in options.only:
        marginal_effects(options.reps)
