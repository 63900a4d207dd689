"""Accuracy, coverage and time on the ten cases for which R grf 2.6.1's scores were recorded."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import STANDARD, fit, interval_scores, rmse, show, timed
from designs import RECORDED, Draw
from scipy.stats import gmean

GRF = json.loads(Path(__file__).with_name("grf_scores.json").read_text())
RECORDED_DRAWS = range(5)


def job(draw: Draw, seed: int, **options: object) -> object:
    forest = fit(draw, seed, **options)
    forest.get_prediction()
    return forest


def score(draw: Draw, seed: int) -> dict[str, float]:
    default, seconds = timed(partial(job, draw, seed))
    standard, standard_seconds = timed(partial(job, draw, seed, **STANDARD))
    scores = {
        "rmse": rmse(default.predict(draw.test), draw.truth),
        "standard": rmse(standard.predict(draw.test), draw.truth),
        "plain": rmse(fit(draw, seed, corrected=False).predict(draw.test), draw.truth),
        "time": seconds / standard_seconds,
    }
    if not draw.real:
        scores |= interval_scores(default.get_prediction(draw.test).conf_int(), draw.truth)
    return scores


def main() -> None:
    job(RECORDED["effect1_n600_d20"](np.random.default_rng(0)), 0)  # imports are not timed
    rows = {}
    for name, design in RECORDED.items():
        scores = [score(design(np.random.default_rng(rep)), rep) for rep in RECORDED_DRAWS]
        ours, grf = pd.DataFrame(scores).mean(), pd.DataFrame(GRF[name]).T
        rows[name] = {
            "RMSE": ours["rmse"],
            "/ grf's best": ours["rmse"] / grf["rmse"].min(),
            "coverage": ours.get("coverage"),
            "interval score / grf's best": ours.get("interval_score", np.nan)
            / grf.min().get("interval_score", np.nan),
            "standard / grf's": ours["standard"] / grf.loc["ll_default", "rmse"],
            "plain / grf's": ours["plain"] / grf.loc["plain", "rmse"],
            "time / standard": ours["time"],
        }
    table = pd.DataFrame(rows).T.astype(float)
    overall = table.apply(lambda column: gmean(column.dropna()))
    overall["coverage"], overall["RMSE"] = table["coverage"].mean(), np.nan
    table.loc["geometric mean (coverage: mean)"] = overall
    show("The default call against grf", table)


if __name__ == "__main__":
    main()
