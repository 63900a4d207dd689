"""Fitting, scoring and printing that the benchmarks share."""

import argparse
import resource
import sys
import time
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from designs import Array, Draw
from joblib import Parallel, delayed
from joblib.externals.loky import ProcessPoolExecutor

import llforest as llf

# The paper's estimator with every column: what a grf user gets by default.
STANDARD: dict[str, Any] = {
    "enable_ll_split": False,
    "linear_correction_variables": "all",
    "ll_degree": 1,
}


def arguments(description: str | None, reps: int, parts: list[str] | None = None) -> Any:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--reps", type=int, default=reps, help="replications")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    return parser.parse_args()


def generator(name: str, rep: int) -> np.random.Generator:
    return np.random.default_rng([rep, zlib.crc32(name.encode())])


def in_parallel(work: Callable[[int], Any], reps: int) -> list[Any]:
    """Run replications in processes, which small fits use better than threads."""
    return Parallel(n_jobs=-1)(delayed(work)(rep) for rep in range(reps))


def fit(draw: Draw, seed: int, corrected: bool = True, **options: Any) -> Any:
    if "w" in draw.train:
        forest = llf.ll_causal_forest if corrected else llf.causal_forest
        return forest("y ~ .", draw.train, treatment="w", seed=seed, **options)
    regression = llf.ll_regression_forest if corrected else llf.regression_forest
    return regression("y ~ .", draw.train, seed=seed, **options)


def rmse(estimates: Any, truth: Array) -> float:
    return float(np.sqrt(np.mean((np.asarray(estimates) - truth) ** 2)))


def interval_scores(intervals: pd.DataFrame, truth: Any) -> dict[str, float]:
    lower, upper = intervals.to_numpy().T
    miss = np.maximum(0, np.maximum(lower - truth, truth - upper))
    return {
        "coverage": float(np.mean(miss == 0)),
        "length": float(np.mean(upper - lower)),
        "interval_score": float(np.mean(upper - lower + 40 * miss)),
    }


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def in_own_process(work: Callable[..., Any], *arguments: Any) -> Any:
    """Run something in a fresh process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1) as process:
        return process.submit(work, *arguments).result()


def peak_mb() -> float:
    """Return the most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def with_error(values: pd.Series) -> str:
    """Format a mean over replications, and its Monte Carlo standard error."""
    return f"{values.mean():.3g} ({values.sem():.2g})"


def show(title: str, table: pd.DataFrame | pd.Series, digits: int = 3) -> None:
    style = f".{digits}g"
    print(f"\n{title}\n\n{table.to_markdown(floatfmt=style)}", flush=True)
