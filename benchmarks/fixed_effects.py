"""Coverage and accuracy with fixed effects, and what absorbing them costs."""

import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, generator, in_parallel, interval_scores, rmse, show
from panel_designs import COVARIATES, FIXED_EFFECTS, population, switching

import llforest as llf

TREES = 400
# Each fit has a process of its own, so that the peak memory is its own.
COST = """
import resource, sys, time, pandas as pd, llforest as llf
alike = {"clusters": "unit", "global_fit": False}
data, start = pd.read_pickle(sys.argv[1]), time.perf_counter()
fit = llf.ll_causal_forest(sys.argv[2], data, treatment="w", seed=1, **alike)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
fit.average_treatment_effect()
print(time.perf_counter() - start)
"""


def running(rep: int) -> dict[str, int]:
    return {"num_trees": TREES, "seed": rep, "num_threads": 1}


def means(work: Callable[[int], dict[str, float]], reps: int) -> pd.Series:
    return pd.DataFrame(in_parallel(work, reps)).mean()


def covers(estimates: llf.Estimates, truth: object) -> float:
    lower, upper = estimates.conf_int().to_numpy().T
    return float(np.mean((lower <= np.asarray(truth)) & (np.asarray(truth) <= upper)))


def average_scores(average: llf.Estimates, truth: Any) -> dict[str, float]:
    error = (average.params.item() - truth) / average.bse.item()
    return {"average": covers(average, truth), "bias in SEs": error}


def demeaned(data: pd.DataFrame) -> pd.DataFrame:
    """Demean the outcome and the treatment by unit and by period, as people do by hand."""
    values = data[["y", "w"]].astype(float)
    for _ in range(20):
        for key in ("unit", "time"):
            values -= values.groupby(data[key]).transform("mean")
    return data.assign(**values)


def third(data: pd.DataFrame) -> np.ndarray:
    return np.digitize(data.x1, [-0.3, 0.3])


def truths(name: str) -> dict[str, object]:
    everyone = population(name)
    return {
        "average": everyone.tau.mean(),
        "thirds": everyone.groupby(third(everyone)).tau.mean(),
        "projection": np.polyfit(everyone.x1, everyone.tau, 1)[::-1],
    }


def one_draw(name: str, truth: dict[str, object], by_hand: int, rep: int) -> dict[str, float]:
    warnings.simplefilter("ignore", llf.LLForestWarning)
    data = FIXED_EFFECTS[name](generator(name, rep))
    options = {"treatment": "w", **running(rep)}
    fit = llf.ll_causal_forest(f"y ~ {COVARIATES} | unit + time", data, **options)
    scores = {
        **average_scores(fit.average_treatment_effect(), truth["average"]),
        "thirds": covers(fit.cate_table(third(data)), truth["thirds"]),
        "projection": covers(fit.best_linear_projection("x1"), truth["projection"]),
        "pointwise": interval_scores(fit.get_prediction().conf_int(), data.tau)["coverage"],
        "finds heterogeneity": float(fit.test_calibration().pvalues.iloc[1] < 0.05),
    }
    if rep < by_hand:
        formula, once = f"y ~ {COVARIATES}", demeaned(data)
        scores["RMSE"] = rmse(fit.predict(), data.tau)
        alone = llf.ll_causal_forest(f"{formula} | unit + time", data, global_fit=False, **options)
        scores["over the forest alone"] = scores["RMSE"] / rmse(alone.predict(), data.tau)
        for label, forest in (("plain", llf.causal_forest), ("ll", llf.ll_causal_forest)):
            other = forest(formula, once, clusters="unit", **options)
            scores[f"over {label}"] = scores["RMSE"] / rmse(other.predict(), data.tau)
    return scores


def cost(reps: int) -> pd.DataFrame:
    found = []
    with TemporaryDirectory() as folder:
        switching(10_000, 10, moving=0.5)(generator("cost", 0)).to_pickle(f"{folder}/panel")
        for absorbed in ("", " | unit + time") * reps:
            command = [sys.executable, "-c", COST, f"{folder}/panel", f"y ~ {COVARIATES}{absorbed}"]
            printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            found.append(["absorbed" if absorbed else "pooled", *map(float, printed.split())])
    table = pd.DataFrame(found, columns=["fit", "seconds", "peak MB", "seconds with the average"])
    table = table.groupby("fit").median()
    table.loc["ratio"] = table.loc["absorbed"] / table.loc["pooled"]
    return table


if __name__ == "__main__":
    options = arguments(__doc__, 200, ["coverage", "cost"])
    if "coverage" in options.only:
        rows = {
            name: means(partial(one_draw, name, truths(name), 10), options.reps)
            for name in FIXED_EFFECTS
        }
        show("Coverage of 95% intervals, and RMSE over demeaning once", pd.DataFrame(rows).T)
    if "cost" in options.only:
        show("100,000 rows of 10,000 units", cost(1))
