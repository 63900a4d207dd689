"""Coverage and accuracy of the DiD forest, beside what people do by hand."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, generator, interval_scores, rmse, show
from fixed_effects import average_scores, covers, demeaned, means, running
from panel_designs import ADOPTION, COVARIATES, population

import llforest as llf

FORMULA = f"y ~ {COVARIATES}"


def long_difference(data: pd.DataFrame, treated: pd.DataFrame, options: dict) -> np.ndarray:
    """Fit a causal forest to the change from the first period to the last with any controls."""
    end = data.time[data.w == 0].max()
    first, last = (data[data.time == time].set_index("unit") for time in (0, end))
    wide = first.assign(y=last.y - first.y, w=last.w).dropna(subset=["y", "w"])
    return llf.causal_forest(FORMULA, wide, **options).predict(treated).to_numpy()


def truths(name: str) -> dict[str, Any]:
    """Average over the treated whose date of adoption shows, in the periods that have controls."""
    data = population(name)
    is_dated = (data.time - data.adoption).isin([-1, 0]).groupby(data.unit).transform("sum") == 2
    treated = data[is_dated & (data.w == 1) & (data.time <= data.time[data.w == 0].max())]
    return {
        "average": treated.tau.mean(),
        "path": treated.groupby((treated.time - treated.adoption).astype(int)).tau.mean(),
        "cohorts": treated.groupby("adoption").tau.mean(),
        "groups": treated.groupby("x3").tau.mean(),
        "projection": np.polyfit(treated.x1, treated.tau, 1)[::-1],
    }


def fit_did(data: pd.DataFrame, rep: int, **options: Any) -> llf.DiDForest:
    warnings.simplefilter("ignore", llf.LLForestWarning)
    roles = {"treatment": "w", "unit": "unit", "time": "time"}
    return llf.ll_did_forest(FORMULA, data, **roles, **running(rep), **options)


def averages(name: str, truth: dict[str, Any], rep: int) -> dict[str, float]:
    # Averages use only the nuisances, which these options leave as they are. They save the time
    # of the forest for the effects.
    stump = {"min_node_size": 10**6, "linear_correction_variables": []}
    fit = fit_did(ADOPTION[name](generator(name, rep)), rep, **stump)
    study = fit.event_study()
    path = truth["path"].reindex(study.summary_frame().index, fill_value=0)
    lower, upper = study.conf_int(simultaneous=True).to_numpy().T
    return {
        **average_scores(fit.average_treatment_effect(), truth["average"]),
        "event times": covers(study, path),
        "band": float(np.all((lower <= path) & (path <= upper))),
        "cohorts": covers(fit.cohort_effects(), truth["cohorts"]),
        "groups": covers(fit.cate_table("x3"), truth["groups"]),
        "projection": covers(fit.best_linear_projection("x1"), truth["projection"]),
        "pre-trend": float(study.pre_trend_test.pvalue < 0.05),
    }


def effects(name: str, rep: int) -> dict[str, float]:
    """Score the treated unit-periods that have a base period and controls."""
    data = ADOPTION[name](generator(name, rep))
    fit, options = fit_did(data, rep), {"treatment": "w", **running(rep)}
    keys = pd.MultiIndex.from_frame(data[["unit", "adoption", "time"]])
    treated = data[keys.isin(fit.resid.index)]
    exposure = (treated.time - treated.adoption).reindex(data.index, fill_value=0)
    predicted = fit.get_prediction(event_time=exposure)
    intervals = predicted.conf_int().loc[treated.index]
    at_adoption = intervals[exposure[treated.index] == 0]
    once = llf.causal_forest(FORMULA, demeaned(data), clusters="unit", **options).predict()
    long = long_difference(data, treated, options)
    error = rmse(predicted.predicted_mean[treated.index], treated.tau)
    blended = fit_did(data, rep, global_fit=True).get_prediction(event_time=exposure)
    of_blend = interval_scores(blended.conf_int().loc[treated.index], treated.tau)
    return {
        "pointwise": interval_scores(intervals, treated.tau)["coverage"],
        "at adoption": interval_scores(at_adoption, treated.tau[at_adoption.index])["coverage"],
        "RMSE": error,
        "over demeaned": error / rmse(once[treated.index], treated.tau),
        "over long difference": error / rmse(long, treated.tau),
        "global fit: RMSE over": rmse(blended.predicted_mean[treated.index], treated.tau) / error,
        "global fit: pointwise": of_blend["coverage"],
    }


if __name__ == "__main__":
    options = arguments(__doc__, 200, ["averages", "effects"])
    if "averages" in options.only:
        rows = {
            name: means(partial(averages, name, truths(name)), options.reps) for name in ADOPTION
        }
        show("Coverage of 95% intervals, and rejections of no pre-trends", pd.DataFrame(rows).T)
    if "effects" in options.only:
        rows = {
            name: means(partial(effects, name), max(2, options.reps // 20)) for name in ADOPTION
        }
        show("Pointwise coverage, and RMSE over that of a plain forest", pd.DataFrame(rows).T)
