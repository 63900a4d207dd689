"""The default causal forest on outcomes that are skewed, noisy in places, or rarely treated.

The parts "realcause" and "experiments" read --folder. It must hold realcause/ (Neal, Huang and
Raghupathi, from vdblm/CausalPFN), hillstrom.csv.gz, voting.csv.gz (from grf-labs/maq) and
welfare.csv (from junlong-feng/econ5280).
"""

import argparse
import json
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import studies
from common import in_parallel, interval_scores, rmse, show
from designs import Array
from scipy.stats import gmean

import llforest as llf

GRF = json.loads(Path(__file__).with_name("planted_scores.json").read_text())
RECORDED = ["assets", "visits", "wages"]


def fit(data: pd.DataFrame, forest: Any = llf.ll_causal_forest, **options: Any) -> Any:
    warnings.simplefilter("ignore", llf.LLForestWarning)
    options = {"num_trees": 500, "seed": 1, "num_threads": 1} | options
    return forest("y ~ .", data, treatment="w", **options)


def each(work: Callable[..., dict[str, float]], *choices: Iterable[Any]) -> pd.DataFrame:
    """Return a row for each combination of choices, of which the last is the draw."""
    cases = list(product(*choices))
    found = in_parallel(lambda k: work(*cases[k]), len(cases))
    return pd.DataFrame(found, pd.MultiIndex.from_tuples(cases)).droplevel(-1)


def means(table: pd.DataFrame) -> pd.DataFrame:
    return table.groupby(level=list(range(table.index.nlevels)), sort=False).mean()


def scores(forest: Any, truth: Array, variance: str = "bias_aware") -> dict[str, float]:
    intervals = forest.get_prediction(variance=variance).conf_int()
    return {"rmse": rmse(forest.predict(), truth), **interval_scores(intervals, truth)}


def against_grf(name: str, kind: str, draw: int) -> dict[str, float]:
    """Where grf's scores were not recorded, our uncorrected forest stands in for it."""
    data, truth = studies.planted(name, kind, draw)
    peer = GRF.get(f"{name}_{kind}_{draw}") or scores(fit(data, llf.causal_forest), truth, "delta")
    return scores(fit(data), truth) | {f"peer's {key}": value for key, value in peer.items()}


def planted(names: list[str]) -> pd.DataFrame:
    found = means(each(against_grf, names, studies.KINDS, range(4)))
    ratios = {
        f"{key} / grf's": found[key] / found[f"peer's {key}"] for key in ("rmse", "interval_score")
    }
    table = pd.DataFrame(ratios | {"coverage": found.coverage}).set_axis(found.index.map(", ".join))
    table.loc["geometric mean"] = [*gmean(table.iloc[:, :2]), np.nan]
    return table


def tail(kind: str, draw: int) -> dict[str, float]:
    data, truth = studies.in_the_tail(kind, draw)
    found, alone = scores(fit(data), truth), scores(fit(data, global_fit=False), truth)
    return found | {f"alone: {key}": alone[key] for key in ("rmse", "coverage")}


def realcause(folder: Path, survey: str, draw: int) -> dict[str, float]:
    train, test = studies.realcause(folder, survey, draw)
    found = fit(train, num_trees=2000).get_prediction(test)
    return {
        "error against ite": rmse(found.predicted_mean, test.ite),
        "that of the true CATEs": rmse(test.tau, test.ite),
        "coverage of tau": interval_scores(found.conf_int(), test.tau.to_numpy())["coverage"],
    }


def placebo(name: str, draw: int) -> dict[str, float]:
    data, truth = studies.planted(name, "none", draw, 800)
    found = {}
    for label, global_fit in (("", "auto"), ("alone: ", False)):
        forest = fit(data, num_trees=200, seed=draw, global_fit=global_fit)
        found[f"{label}rmse"] = rmse(forest.predict(), truth)
        found[f"{label}rejects"] = float(forest.test_calibration().pvalues.iloc[1] < 0.05)
        found[f"{label}ATE rejects"] = float(
            forest.average_treatment_effect().pvalues.iloc[0] < 0.05
        )
    return found


def placebos() -> pd.DataFrame:
    found = each(placebo, RECORDED, range(150))
    worst = found.groupby(level=0).max()
    return means(found).assign(**{"worst rmse / alone's": worst.rmse / worst["alone: rmse"]})


def gain_over_a_constant(folder: Path, name: str, draw: int) -> dict[str, float]:
    """Return the fall in squared error on other rows, as a share of the squared average effect."""
    rows = studies.experiments(folder)[name].sample(frac=1, random_state=draw)
    train, test = rows[:3000], rows[3000:63_000]
    x, share = (
        pd.get_dummies(test.drop(columns=["w", "y"])).assign(one=1).astype(float),
        test.w.mean(),
    )
    residual = test.y - x @ np.linalg.lstsq(x, test.y, rcond=None)[0]
    score = residual * (test.w - share) / (share * (1 - share))
    constant = train.y[train.w == 1].mean() - train.y[train.w == 0].mean()
    gain = (score - constant) ** 2 - (score - fit(train).predict(test)) ** 2
    return {"gain": gain.mean() / (score.mean() ** 2)}


def extremes(kind: str, draw: int) -> dict[str, float]:
    data, truth = studies.weak_effect(kind, draw)
    lower, upper = fit(data).get_prediction().conf_int().to_numpy().T
    covers, (low, high) = (lower <= truth) & (truth <= upper), np.quantile(truth, [0.1, 0.9])
    tenths = {"bottom": covers[truth <= low].mean(), "top": covers[truth >= high].mean()}
    return tenths | {"all": covers.mean(), "length": np.mean(upper - lower)}


def job_training(label: str, seed: int) -> dict[str, float]:
    forest = fit(studies.trainees_and_survey(), num_trees=2000, seed=seed)
    average = forest.average_treatment_effect(target_sample="treated")
    gaps = forest.balance_table("treated").summary_frame().weighted_difference
    return {"ATT": average.params.iloc[0], "std_err": average.bse.iloc[0], "gap": gaps.abs().max()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path())
    parser.add_argument("--only", nargs="+")
    folder, wanted = vars(parser.parse_args()).values()
    tails = ["doubles a skewed outcome", "raises a rare event's chance", "gives a few windfalls"]
    weak = ["linear", "linear in three", "half of the rows", "a fifth of the rows"]
    parts: dict[str, Callable[[], pd.DataFrame]] = {
        "planted": lambda: planted(RECORDED),
        "others": lambda: planted([name for name in studies.TABLES if name not in RECORDED]),
        "tail": lambda: means(each(tail, tails, range(10))),
        "realcause": lambda: means(each(partial(realcause, folder), ["cps", "psid"], range(10))),
        "placebo": placebos,
        "experiments": lambda: (
            each(partial(gain_over_a_constant, folder), studies.experiments(folder), range(10))
            .gain.groupby(level=0, sort=False)
            .agg(["mean", "sem"])
        ),
        "extremes": lambda: means(each(extremes, weak, range(60))),
        "nsw": lambda: each(job_training, ["NSW"], range(6)).agg(["min", "max"]),
    }
    for name in wanted or parts:
        show(name, parts[name](), 5 if name == "realcause" else 3)


if __name__ == "__main__":
    main()
