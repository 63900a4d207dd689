"""CATEs on public benchmarks, beside the recorded scores of BCF and grf.

The folder must hold acic2016/ and ihdp/. Each has x.csv.gz with the covariates, and 1.csv.gz to
10.csv.gz with w, y and the true effect tau. They are the ten ACIC 2016 files in the causallib
package (Dorie et al., 2019), and the first ten IHDP draws of claudiashi57/dragonnet (Hill, 2011).
"""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import in_parallel, interval_scores, rmse, show, timed
from designs import Array, frame, friedman, outcome
from scipy.special import expit
from scipy.stats import gmean

import llforest as llf

RECORDED = json.loads(Path(__file__).with_name("contest_scores.json").read_text())
PEERS = ["BCF", "grf"]


def nie_wager(setup: str, rep: int) -> tuple[pd.DataFrame, Array]:
    """Return the recorded draws of Nie and Wager's (2021) set-ups A to D."""
    rng, size = np.random.default_rng([ord(setup), rep]), (1000, 12)
    x = rng.random(size) if setup == "A" else rng.normal(size=size)
    a, b, c, d, e = x[:, :5].T
    wave, left, right = np.sin(np.pi * a * b), np.maximum(a + b + c, 0), np.maximum(d + e, 0)
    level, propensity, effect = {
        "A": (wave + 2 * (c - 0.5) ** 2 + d + e / 2, wave.clip(0.1, 0.9), (a + b) / 2),
        "B": (np.maximum(a + b, c).clip(0) + right, 0.5, a + np.logaddexp(0, b)),
        "C": (2 * np.logaddexp(0, a + b + c), expit(-b - c), np.ones(len(x))),
        "D": ((left + right) / 2, 1 / (1 + np.exp(-a) + np.exp(-b)), left - right),
    }[setup]
    w = 1 * (rng.random(len(x)) < propensity)
    return frame(x).assign(w=w, y=level + (w - 0.5) * effect + rng.normal(size=len(x))), effect


def read(folder: Path, case: str) -> tuple[pd.DataFrame, Array]:
    contest, number = case.split("/")
    if contest.startswith("nie-wager"):
        return nie_wager(contest[-1], int(number))
    rows = pd.read_csv(folder / f"{case}.csv.gz")
    covariates = pd.read_csv(folder / contest / "x.csv.gz")
    return covariates.assign(w=rows.w, y=rows.y), rows.tau.to_numpy()


def score(folder: Path, position: int) -> dict[str, float]:
    warnings.simplefilter("ignore", llf.LLForestWarning)
    case, peers = list(RECORDED.items())[position]
    data, truth = read(folder, case)
    fit = llf.ll_causal_forest("y ~ .", data, treatment="w", num_trees=1000, seed=1, num_threads=1)
    error, found = (
        rmse(fit.predict(), truth),
        interval_scores(fit.get_prediction().conf_int(), truth),
    )
    return {
        "RMSE": error,
        **{name: peers[name]["rmse"] for name in PEERS},
        "/ best": error / min(peers[name]["rmse"] for name in PEERS),
        "coverage": found["coverage"],
        "BCF's coverage": peers["BCF"]["coverage"],
        "interval score": found["interval_score"],
        "BCF's score": peers["BCF"]["interval_score"],
    }


def cost(folder: Path) -> pd.DataFrame:
    """Time the default call with out-of-bag intervals, with and without the global fit."""
    warnings.simplefilter("ignore", llf.LLForestWarning)
    standard = outcome(friedman, 10_000, 20, 5)(np.random.default_rng(0)).train
    jobs = {"the standard job's data": partial(llf.ll_regression_forest, "y ~ .", standard)}
    for case in ("acic2016/1", "acic2016/2", "acic2016/7"):
        jobs[case] = partial(llf.ll_causal_forest, "y ~ .", read(folder, case)[0], treatment="w")
    llf.ll_regression_forest("y ~ .", standard[:500], num_trees=200)  # imports are not timed
    rows = {}
    for name, job in jobs.items():
        fit, seconds = zip(
            *(timed(partial(job, seed=1, global_fit=g)) for g in ("auto", False)), strict=True
        )
        total = [
            first + timed(each.get_prediction)[1] for each, first in zip(fit, seconds, strict=True)
        ]
        rows[name] = {
            "seconds": seconds[0],
            "/ without": seconds[0] / seconds[1],
            "with intervals, / without": total[0] / total[1],
        }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=["scores", "cost"], default=["scores", "cost"])
    options = parser.parse_args()
    if "scores" in options.only:
        table = pd.DataFrame(in_parallel(partial(score, options.folder), len(RECORDED)), RECORDED)
        show("Each file", table)
        contests = table.groupby(table.index.str.extract("([a-z-]+)", expand=False))
        means = contests.mean().assign(**{"/ best": contests["/ best"].agg(gmean)})
        show("Means; the ratio to the best peer on each file is a geometric mean", means)
    if "cost" in options.only:
        show("The default call's time", cost(options.folder))
