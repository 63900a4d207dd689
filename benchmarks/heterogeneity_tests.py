"""The size and the power of the tests of heterogeneity, and RATE's steadiness over seeds.

The part "grf" needs Rscript, with R grf, on the path.
"""

import subprocess
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import statsmodels.api as sm
import studies
from common import arguments, generator, in_parallel, show
from designs import Array, frame
from scipy.special import expit

import llforest as llf

N_ROWS, N_TREES, N_CLUSTERS = 800, 200, 30
# Each is about as large as can be detected.
EFFECTS: dict[str, Callable[[Array], Array]] = {
    "linear": lambda x: 0.24 * x[:, 0],
    "linear in all six": lambda x: 0.1 * x.sum(axis=1),
    "linear, confounded": lambda x: 0.27 * x[:, 0],
    "a tenth of the rows": lambda x: 0.95 * (x[:, 0] > 1.2),
    "interaction": lambda x: 0.3 * x[:, 0] * x[:, 1],
}
NULLS = ["confounded", "30 clusters", "assets", "visits, 15% treated"]
GRF = """
for (file in commandArgs(TRUE)) {
  rows <- read.csv(file)
  forest <- grf::causal_forest(rows[1:6], rows$y, rows$w, num.trees = 500, seed = 1)
  cat(grf::test_calibration(forest)[2, 4], "\\n")
}
"""


def simulate(design: str, rep: int) -> pd.DataFrame:
    rng = generator(design, rep)
    if design.split(",")[0] in studies.TABLES:
        rows = studies.table(design.split(",")[0]).sample(N_ROWS, random_state=rng)
        w = rng.binomial(1, 0.15 if "15%" in design else 0.5, N_ROWS)
        return rows.assign(w=w, y=rows.y + 0.2 * rows.y.std() * w)
    x, noise, extra = rng.normal(size=(N_ROWS, 6)), rng.normal(size=N_ROWS), {}
    effect = 0.5 + (EFFECTS[design](x) if design in EFFECTS else 0)
    odds = 0.6 * x[:, 1] + 0.3 * x[:, 0] + 0.5 * (np.abs(x[:, 2]) - 0.8)
    odds *= "confounded" in design
    if "clusters" in design:
        # Clusters differ in size, in two covariates, in treatment, in level and in effect.
        extra["cluster"] = rng.choice(N_CLUSTERS, N_ROWS, p=rng.dirichlet([5] * N_CLUSTERS))
        shocks = rng.normal(size=(5, N_CLUSTERS))[:, extra["cluster"]]
        x[:, 0], x[:, 3] = (x[:, 0] + shocks[0]) / 2**0.5, shocks[1]
        odds, noise, effect = 0.5 * shocks[2], noise + 0.7 * shocks[3], effect + 0.5 * shocks[4]
    w = rng.binomial(1, expit(odds))
    return frame(x).assign(y=x[:, 1] + np.abs(x[:, 2]) / 2 + w * effect + noise, w=w, **extra)


def fit(data: pd.DataFrame, seed: int) -> llf.CausalForest:
    warnings.simplefilter("ignore", llf.LLForestWarning)
    clusters = "cluster" if "cluster" in data else None
    options = {"num_trees": N_TREES, "num_threads": 1, "seed": seed, "clusters": clusters}
    return llf.ll_causal_forest(
        "y ~ ." + " - cluster" * bool(clusters), data, treatment="w", **options
    )


def rejections(design: str, rep: int) -> dict[str, float]:
    data = simulate(design, rep)
    forest, x = fit(data, rep), pd.get_dummies(data.drop(columns=["y", "w"]), drop_first=True)
    rate, x = forest.rank_average_treatment_effect(), x.drop(columns="cluster", errors="ignore")
    tests = {
        "test_heterogeneity": forest.test_heterogeneity().pvalue,
        "RATE": rate.pvalues.iloc[0],
        "cate_table": forest.cate_table().equality_test.pvalue,
        "calibration": forest.test_calibration().pvalues.iloc[1],
        "F test": sm.OLS(forest.get_scores(), sm.add_constant(x.astype(float))).fit().f_pvalue,
    }
    return {name: pvalue < 0.05 for name, pvalue in tests.items()} | {"z": rate.tvalues.iloc[0]}


def rates(designs: list[str], reps: int) -> pd.DataFrame:
    rows = {}
    for design in designs:
        found = pd.DataFrame(in_parallel(partial(rejections, design), reps))
        rows[design] = {**found.drop(columns="z").mean(), "sd of RATE's z": found.z.std()}
    return pd.DataFrame(rows).T


def of_grf(design: str, reps: int) -> float:
    """Return how often R grf's calibration test rejects, on the same draws."""
    with TemporaryDirectory() as folder:
        script, files = Path(folder, "test.R"), [f"{folder}/{rep}.csv" for rep in range(reps)]
        script.write_text(GRF)
        for rep, file in enumerate(files):
            simulate(design, rep).to_csv(file, index=False)
        printed = subprocess.check_output(["Rscript", script, *files], text=True)
    return float(np.mean(np.array(printed.split(), float) < 0.05))


def statistic(draw: int, seed: int) -> float:
    return float(
        fit(simulate("linear", draw), seed).rank_average_treatment_effect().tvalues.iloc[0]
    )


def main() -> None:
    options = arguments(__doc__, reps=400, parts=["size", "power", "grf", "seeds"])
    fewer = options.reps // 4
    if "size" in options.only:
        show(f"Rejections at 5% in {options.reps} null draws", rates(NULLS, options.reps))
    if "power" in options.only:
        show(f"Rejections in {fewer} draws", rates(list(EFFECTS), fewer).iloc[:, :-1])
    if "grf" in options.only:
        show("grf's calibration test", pd.Series({each: of_grf(each, fewer) for each in EFFECTS}))
    if "seeds" in options.only:
        z = pd.DataFrame({draw: in_parallel(partial(statistic, draw), 8) for draw in range(5)})
        show("RATE's z over 8 seeds, for each of 5 draws", z.agg(["mean", "std"]))


if __name__ == "__main__":
    main()
