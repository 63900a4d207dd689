"""The size of the tests of heterogeneity, and RATE's steadiness over seeds."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import arguments, generator, in_parallel, show
from designs import frame
from scipy.special import expit

import llforest as llf

N_ROWS, N_TREES, N_CLUSTERS = 800, 300, 80
DESIGNS = ["randomised", "confounded", "clustered"]
FORMULA = "y ~ . - cluster"


def simulate(design: str, constant: bool, rng: np.random.Generator) -> pd.DataFrame:
    """Draw data whose effect is 1, or rises with x1 from 0.25 to 1.75."""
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
    return frame(x).assign(y=y, w=w, cluster=cluster)


def forest(design: str, constant: bool, rep: int) -> llf.CausalForest:
    return llf.ll_causal_forest(
        FORMULA,
        simulate(design, constant, generator(f"{design} {constant}", rep)),
        treatment="w",
        clusters="cluster" if design == "clustered" else None,
        num_trees=N_TREES,
        num_threads=1,
        seed=rep,
    )


def rejections(design: str, rep: int) -> dict[str, bool]:
    warnings.simplefilter("ignore", llf.OverlapWarning)
    constant = forest(design, True, rep)
    tests = {
        "equal effects rejected": constant.cate_table().equality_test.pvalue,
        "calibration rejected": constant.test_calibration().pvalues.iloc[1],
        "RATE rejected": constant.rank_average_treatment_effect().pvalues.iloc[0],
    }
    return {name: pvalue < 0.05 for name, pvalue in tests.items()}


def statistic(draw: int, seed: int) -> float:
    data = simulate("randomised", False, generator("steadiness", draw))
    fitted = llf.ll_causal_forest(
        FORMULA, data, treatment="w", num_trees=N_TREES, num_threads=1, seed=seed
    )
    return float(fitted.rank_average_treatment_effect().tvalues.iloc[0])


def main() -> None:
    options = arguments(__doc__, reps=200, parts=[*DESIGNS, "seeds"])
    rows = {
        design: pd.DataFrame(in_parallel(partial(rejections, design), options.reps)).mean()
        for design in options.only
        if design in DESIGNS
    }
    error = np.sqrt(0.05 * 0.95 / options.reps)
    show(f"{options.reps} replications (Monte Carlo error {error:.3f})", pd.DataFrame(rows).T)
    if "seeds" in options.only:
        z = pd.DataFrame({draw: in_parallel(partial(statistic, draw), 8) for draw in range(5)})
        show("RATE's z over 8 seeds, for each of 5 draws", z.agg(["mean", "std"]))


if __name__ == "__main__":
    main()
