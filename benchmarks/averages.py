"""Coverage of average and group effects, and the size of the test of equal effects."""

import warnings

import numpy as np
import pandas as pd
from common import arguments, generator, show
from designs import frame
from scipy.special import expit

import llforest as llf

N_ROWS, N_TREES, N_CLUSTERS = 800, 300, 80
DESIGNS = ["randomised", "confounded", "clustered"]


def simulate(design: str, constant: bool, rng: np.random.Generator) -> pd.DataFrame:
    """Draw data whose effect averages 1 overall, and 0.5, 1 and 1.5 in the thirds of x1."""
    x, noise = rng.random((N_ROWS, 6)), rng.normal(size=N_ROWS)
    effect = np.ones(N_ROWS) if constant else 0.25 + 1.5 * x[:, 0]
    confounder = 2 * (x[:, 0] - 0.5) + np.sin(2 * np.pi * x[:, 1]) / 2
    propensity = expit(1.2 * confounder) if design == "confounded" else np.full(N_ROWS, 0.5)
    w, cluster = rng.binomial(1, propensity), rng.integers(0, N_CLUSTERS, N_ROWS)
    if design == "clustered":
        shocks = rng.normal(size=(3, N_CLUSTERS))[:, cluster]
        w = rng.binomial(1, expit(shocks[0]))
        noise, effect = noise + 0.7 * shocks[1], effect + 0.5 * shocks[2]
    y = 2 * confounder + x[:, 2] + w * effect + noise
    return frame(x).assign(y=y, w=w, cluster=cluster, third=(3 * x[:, 0]).astype(int))


def forest(design: str, constant: bool, rep: int) -> llf.CausalForest:
    return llf.ll_causal_forest(
        "y ~ . - cluster - third",
        simulate(design, constant, generator(f"{design} {constant}", rep)),
        treatment="w",
        clusters="cluster" if design == "clustered" else None,
        num_trees=N_TREES,
        seed=rep,
    )


def covers(estimates: llf.Estimates, truth: object) -> float:
    interval = estimates.conf_int()
    return float(np.mean((interval[0] <= truth) & (truth <= interval[1])))


def main() -> None:
    options = arguments(__doc__, reps=200, parts=DESIGNS)
    warnings.simplefilter("ignore", llf.OverlapWarning)
    rows = {}
    for design in options.only:
        results = []
        for rep in range(options.reps):
            varying, constant = forest(design, False, rep), forest(design, True, rep)
            ate, rate = varying.average_treatment_effect(), constant.rank_average_treatment_effect()
            results.append(
                {
                    "ATE coverage": covers(ate, 1.0),
                    "ATE bias / se": (ate.params.iloc[0] - 1) / ate.bse.iloc[0],
                    "group coverage": covers(varying.cate_table("third"), [0.5, 1, 1.5]),
                    "equal effects rejected": constant.cate_table().equality_test.pvalue < 0.05,
                    "RATE rejected": rate.pvalues.iloc[0] < 0.05,
                }
            )
        rows[design] = pd.DataFrame(results).astype(float).mean()
    error = np.sqrt(0.05 * 0.95 / options.reps)
    show(f"{options.reps} replications (Monte Carlo error {error:.3f})", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
