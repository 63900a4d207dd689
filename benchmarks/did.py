"""Coverage and accuracy of the DiD forest, beside what people do by hand."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import arguments, generator, in_parallel, interval_scores, rmse, show
from fixed_effects import covers, demeaned
from panel_designs import ADOPTION, COVARIATES, growth

import llforest as llf

TREES = 400
FORMULA = f"y ~ {COVARIATES}"


def long_difference(data: pd.DataFrame, treated: pd.DataFrame, options: dict) -> np.ndarray:
    """Fit a causal forest to the change from the first period to the last with any controls."""
    end = data.time[data.w == 0].max()
    first, last = (data[data.time == time].set_index("unit") for time in (0, end))
    wide = first.assign(y=last.y - first.y, w=last.w).dropna(subset=["y", "w"])
    return llf.causal_forest(FORMULA, wide, **options).predict(treated).to_numpy()


def one_draw(name: str, by_hand: int, rep: int) -> dict[str, float]:
    warnings.simplefilter("ignore", llf.LLForestWarning)
    data = ADOPTION[name](generator(name, rep))
    options = {"treatment": "w", "num_trees": TREES, "seed": rep, "num_threads": 1}
    fit = llf.ll_did_forest(FORMULA, data, unit="unit", time="time", **options)

    # The truth is over the treated unit-periods that have a base period and controls.
    compared = fit.resid.index.to_frame(index=False).set_axis(["unit", "adoption", "time"], axis=1)
    treated = data.reset_index().merge(compared).set_index("index")
    treated["exposure"] = (treated.time - treated.adoption).astype(int)
    study = fit.event_study()
    times = study.summary_frame().index
    path = treated.groupby("exposure").tau.mean().reindex(times, fill_value=0)
    lower, upper = study.conf_int(simultaneous=True).to_numpy().T
    exposure = (data.time - data.adoption)[treated.index].reindex(data.index, fill_value=0)
    predicted = fit.get_prediction(event_time=exposure)
    at_adoption = fit.get_prediction().conf_int().loc[treated.index]
    intervals, slope = predicted.conf_int().loc[treated.index], np.polyfit(treated.x1, treated.tau, 1)
    scores = {
        "average": covers(fit.average_treatment_effect(), treated.tau.mean()),
        "event times": covers(study, path),
        "band": float(np.all((lower <= path) & (path <= upper))),
        "cohorts": covers(fit.cohort_effects(), treated.groupby("adoption").tau.mean()),
        "groups": covers(fit.cate_table("x3"), treated.groupby("x3").tau.mean()),
        "projection": covers(fit.best_linear_projection("x1"), slope[::-1]),
        "pre-trend": float(study.pre_trend_test.pvalue < 0.05),
        "pointwise": interval_scores(intervals, treated.tau)["coverage"],
        "at adoption": interval_scores(at_adoption, treated["size"] * growth(0))["coverage"],
    }
    if rep < by_hand:
        once = llf.causal_forest(FORMULA, demeaned(data), clusters="unit", **options).predict()
        scores["RMSE"] = error = rmse(predicted.predicted_mean[treated.index], treated.tau)
        scores["over demeaned"] = error / rmse(once[treated.index], treated.tau)
        scores["over long difference"] = error / rmse(
            long_difference(data, treated, options), treated.tau
        )
    return scores


if __name__ == "__main__":
    options = arguments(__doc__, 200, list(ADOPTION))
    rows = {
        name: pd.DataFrame(in_parallel(partial(one_draw, name, 20), options.reps)).mean()
        for name in options.only
    }
    show("Coverage of 95% intervals, rejections of no pre-trends, and RMSE", pd.DataFrame(rows).T)
