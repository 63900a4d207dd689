"""Time and peak memory beside R grf and YDF, in one run. Each job has a process and two threads.

Rscript, with grf, must be on the path. The folder is that of contests.py. grf has no counterpart
of the default regression call, which is set beside its standard job.
"""

import argparse
import subprocess
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from common import STANDARD, in_own_process, peak_mb, show, timed
from contests import nie_wager, read
from designs import frame
from speed import data as standard_data

import llforest as llf
from llforest.core import simd

COMMON: dict[str, Any] = {"seed": 1, "num_threads": 2}


def causal(rows: pd.DataFrame) -> Any:
    forest = llf.ll_causal_forest("y ~ .", rows, treatment="w", **COMMON)
    forest.get_prediction()
    forest.average_treatment_effect()
    return forest


def regression(rows: pd.DataFrame, **options: Any) -> None:
    llf.ll_regression_forest("y ~ .", rows, **COMMON | options).get_prediction()


def with_kernels(name: str, rows: pd.DataFrame) -> None:
    simd.use_instruction_set(name)
    regression(rows, **STANDARD)


def quantiles(rows: pd.DataFrame) -> None:
    llf.ll_quantile_forest("y ~ .", rows, **COMMON).predict()


def plain(rows: pd.DataFrame) -> None:
    llf.regression_forest("y ~ .", rows, **COMMON)


def honest_ydf(rows: pd.DataFrame) -> None:
    """Grow trees like grf's, from half of the rows, and predict out of bag."""
    import ydf

    ydf.verbose(0)
    ydf.RandomForestLearner(
        label="y",
        task=ydf.Task.REGRESSION,
        num_trees=2000,
        honest=True,
        bootstrap_size_ratio=0.5,
        sampling_with_replacement=False,
        num_candidate_attributes_ratio=1.0,
        min_examples=2,
        max_depth=-1,
        num_threads=2,
    ).train(rows)


def measure(job: Callable[[pd.DataFrame], Any], rows: pd.DataFrame) -> dict[str, float]:
    warnings.simplefilter("ignore", llf.LLForestWarning)
    # Imports are timed for no program.
    job(rows[:150]) if job is honest_ydf else causal(nie_wager("B", 0)[0][:150])
    forest, seconds = timed(partial(job, rows))
    found = {"seconds": seconds, "peak MB": peak_mb()}
    if forest is not None:
        reports = forest.cate_table, forest.rank_average_treatment_effect
        found["cate_table and RATE / job"] = sum(timed(each)[1] for each in reports) / seconds
    return found


def of_grf(job: str, rows: pd.DataFrame) -> dict[str, float]:
    with TemporaryDirectory() as folder:
        file, script = Path(folder, "rows.csv"), Path(__file__).with_name("grf_jobs.R")
        pd.get_dummies(rows, dtype=int).to_csv(file, index=False)
        printed = subprocess.check_output(["Rscript", script, job, file], text=True)
    return dict(zip(["peer's seconds", "peer's MB"], map(float, printed.split()), strict=True))


def of_ydf(rows: pd.DataFrame) -> dict[str, float]:
    found = in_own_process(measure, honest_ydf, rows)
    return {"peer's seconds": found["seconds"], "peer's MB": found["peak MB"]}


def policy_tree_seconds(n: int) -> float:
    """Time a tree of depth three, with its value, on three arms and five covariates."""
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=(n, 5)), rng.integers(0, 3, n)
    y = x[:, 0] + (arm == 1) * x[:, 1] + (arm == 2) * x[:, 2] + rng.normal(size=n)
    forest = llf.multi_arm_causal_forest(x, y, arm, num_trees=50, **COMMON)
    return timed(partial(forest.policy_tree, depth=3))[1]


def main() -> None:
    parts = ["causal", "standard", "quantiles", "ydf", "policy"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--reps", type=int, default=3, help="of our jobs, around the peer's one")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    x, y, _ = standard_data()
    standard, acic = frame(x).assign(y=y), read(options.folder, "acic2016/1")[0]
    kernels = [name for name in simd.instruction_sets() if name != "scalar"]
    on_standard = {f"standard job, {name}": partial(with_kernels, name) for name in kernels}
    on_standard["default regression call"] = regression
    of_causal = partial(of_grf, "causal")
    groups: list[tuple[str, pd.DataFrame, Any, dict[str, Any]]] = [
        ("causal", acic, of_causal, {"default causal call, ACIC file 1": causal}),
        ("causal", acic[:1000], of_causal, {"the same on its first 1,000 rows": causal}),
        ("causal", nie_wager("B", 0)[0], of_causal, {"1,000 rows of Nie and Wager's B": causal}),
        ("standard", standard, partial(of_grf, "standard"), on_standard),
        ("quantiles", standard, partial(of_grf, "quantiles"), {"quantiles": quantiles}),
        ("ydf", standard, of_ydf, {"plain forest, beside YDF's": plain}),
    ]
    records = {}
    for _, rows, peer, jobs in (each for each in groups if each[0] in options.only):
        runs = []
        for rep in range(options.reps):
            if rep == options.reps // 2:
                beside = peer(rows)
            runs.append({name: in_own_process(measure, job, rows) for name, job in jobs.items()})
        for name in jobs:
            records[name] = {**pd.DataFrame([run[name] for run in runs]).median(), **beside}
    if records:
        table = pd.DataFrame(records).T
        table.insert(0, "times as fast", table["peer's seconds"] / table["seconds"])
        show("Medians", table)
    if "policy" in options.only:
        seconds = pd.Series({n: policy_tree_seconds(n) for n in (3000, 30_000, 300_000)})
        show(
            "A policy tree", pd.DataFrame({"seconds": seconds, "ratio": seconds / seconds.shift()})
        )


if __name__ == "__main__":
    main()
