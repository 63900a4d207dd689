"""Several arms, several regressors and class probabilities: accuracy, coverage and time.

"recorded" scores the designs for which grf's results were recorded. "others" scores designs with
skewed, discrete and missing covariates against the uncorrected twin, which is grf's estimator.
"""

import json
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, generator, in_parallel, rmse, show, timed
from family_designs import OTHERS, RECORDED, FamilyDraw, arms
from scipy.stats import gmean

import llforest as llf

GRF = json.loads(Path(__file__).with_name("grf_family_scores.json").read_text())
RECORDED_DRAWS = 3


def fit(draw: FamilyDraw, seed: int, prefix: str = "ll_", **options: Any) -> Any:
    function = getattr(llf, f"{prefix}{draw.family}_forest")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", llf.LLForestWarning)
        return function("y ~ .", draw.data, seed=seed, **draw.roles, **options)


def scores(forest: Any, truth: np.ndarray) -> dict[str, float]:
    found = forest.get_prediction().summary_frame()
    covered = (found["mean_ci_lower"] <= truth) & (truth <= found["mean_ci_upper"])
    return {"RMSE": rmse(found["mean"], truth), "coverage": covered.to_numpy().mean()}


def against_grf(name: str, rep: int) -> dict[str, float]:
    draw = RECORDED[name](rep)
    ours = scores(fit(draw, rep, num_threads=1), draw.truth)
    return ours | {
        "/ grf's": ours["RMSE"] / GRF[name]["rmse"],
        "grf's coverage": GRF[name]["coverage"],
    }


def against_twin(name: str, rep: int) -> dict[str, float]:
    draw = OTHERS[name](generator(name, rep))
    ours, plain = (
        scores(fit(draw, rep, prefix, num_trees=1000, num_threads=1), draw.truth)
        for prefix in ("ll_", "")
    )
    return ours | {"/ uncorrected": ours["RMSE"] / plain["RMSE"]}


def table(work: Any, names: list[str], reps: int) -> pd.DataFrame:
    rows = {name: pd.DataFrame(in_parallel(partial(work, name), reps)).mean() for name in names}
    means = pd.DataFrame(rows).T
    overall = means.apply(lambda column: gmean(column) if "/" in column.name else column.mean())
    means.loc["mean (of ratios: geometric)"] = overall.drop("RMSE")
    return means


def arm_times(n: int, reps: int) -> dict[str, float]:
    """Time the forest alone on three arms, and on the same rows with two of them merged."""
    three = arms("smooth", 0, n)
    data = three.data.assign(w=three.data["w"] != "a")
    jobs = {
        "three arms": partial(fit, three, global_fit=False),
        "two arms": lambda seed: llf.ll_causal_forest(
            "y ~ .", data, treatment="w", seed=seed, global_fit=False
        ),
    }
    rounds = [
        {name: timed(partial(job, rep))[1] for name, job in jobs.items()} for rep in range(reps)
    ]
    seconds = pd.DataFrame(rounds).median()
    return {**seconds, "ratio": seconds["three arms"] / seconds["two arms"]}


def main() -> None:
    options = arguments(__doc__, reps=6, parts=["recorded", "others", "time"])
    if "recorded" in options.only:
        show("Against grf", table(against_grf, list(RECORDED), RECORDED_DRAWS))
    if "others" in options.only:
        show("Against the uncorrected twin", table(against_twin, list(OTHERS), options.reps))
    if "time" in options.only:
        show("Seconds", pd.DataFrame({n: arm_times(n, 3) for n in (2000, 10_000)}).T)


if __name__ == "__main__":
    main()
