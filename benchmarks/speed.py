"""Time and peak memory, as ratios within one run. Each job runs in a process of its own.

The standard job: Friedman's function, 10,000 rows, 20 columns, 2,000 trees, 2 threads, CART
splits, every column in a degree-1 correction, lambda tuned, and out-of-bag predictions with
variances.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import STANDARD, arguments, in_own_process, peak_mb, show, timed
from designs import frame, friedman

import llforest as llf
from llforest.core import simd
from llforest.engine.columns import sort_columns
from llforest.engine.growing import grow_forest
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.terms import LINEAR, candidate_terms
from llforest.options import Options

Work = Callable[[], Any]


def data(n: int = 10_000) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.random((n, 20))
    return x, friedman(x) + 5 * rng.normal(size=n), rng.integers(0, 2, n)


def ours(x: Any, y: Any, *w: Any, **options: Any) -> Any:
    function = llf.ll_causal_forest if w else llf.ll_regression_forest
    forest = function(x, y, *w, **{"seed": 1, "num_threads": 2, **options})
    forest.get_prediction()
    return forest


def standard(n: int = 10_000, **options: Any) -> Work:
    return partial(ours, *data(n)[:2], **STANDARD | options)


def growing(residual_splits: bool) -> Work:
    """Grow the standard job's trees, without its tuning and predictions."""
    x, y, _ = data()
    sample = Sample(x, y[:, None], np.arange(len(y), dtype=np.int32))
    terms = candidate_terms(sample)
    linear = terms.take((terms.kind == LINEAR) & residual_splits)
    options = Options(mtry=20, ll_split_cutoff=len(y) // 16, seed=1)
    return lambda: grow_forest(sample, sort_columns(x, sample.factors), options, linear, Runner(2))


def default(**options: Any) -> Work:
    return partial(ours, *data()[:2], **options)


def portable() -> Work:
    simd.use_instruction_set("portable")
    return standard()


def quantiles(shares: list[float] | None) -> Work:
    """Fit default quantiles, on an outcome that may be cut into values with these shares."""
    x, y, _ = data()
    if shares:
        y = np.searchsorted(np.quantile(y, np.cumsum(shares)[:-1]), y).astype(float)
    return partial(llf.ll_quantile_forest, x, y, seed=1, num_threads=2)


def causal() -> Work:
    x, y, w = data()
    return partial(ours, x, y + w * 5 * x[:, 0], w, **STANDARD)


def survey(levels: int) -> Work:
    """Dummies, small integers and ties; then also a factor, corrected for the other columns."""
    x, y, _ = data()
    table = frame(np.floor(x * np.tile([12, 40, 7, 20, 5, 2, 2, 2, 2, 2], 2)))
    names = list(table)
    if levels:
        table["county"] = pd.Categorical(np.random.default_rng(1).integers(0, levels, len(y)))
    return partial(ours, table, y, **STANDARD | {"linear_correction_variables": names})


def measure(prepare: Callable[[], Work]) -> dict[str, float]:
    work = prepare()
    llf.ll_regression_forest(*data(200)[:2], num_trees=200)  # imports are timed for no program
    result, seconds = timed(work)
    can_predict = isinstance(result, llf.RegressionForest | llf.CausalForest)
    record = {"seconds": seconds, "peak MB": peak_mb()}
    if can_predict and getattr(prepare, "func", None) is not survey:
        rows = data(20)[0]
        times = [timed(partial(result.get_prediction, row[None]))[1] for row in rows]
        record["one new row, ms"] = 1e3 * float(np.median(times))
    return record


REPEATED: dict[str, Callable[[], Work]] = {
    "standard job": standard,
    "portable kernels": portable,
    "one thread": partial(standard, num_threads=1),
    "residual splits": partial(standard, enable_ll_split=True),
    "growing alone, CART splits": partial(growing, False),
    "growing alone, residual splits": partial(growing, True),
    "causal standard job": causal,
    "default call": default,
    "default call, the forest alone": partial(default, global_fit=False),
    "dummies and small integers": partial(survey, 0),
    "the same and a factor of 300 levels": partial(survey, 300),
}
PARTS: dict[str, dict[str, Callable[[], Work]]] = {
    "ties": {
        "quantiles": partial(quantiles, None),
        "quantiles of ten even values": partial(quantiles, [0.1] * 10),
        "quantiles of ten values, 91% zero": partial(quantiles, [0.91] + [0.01] * 9),
    },
    "tenfold": {"100,000 rows": partial(standard, 100_000)},
    "million": {"1,000,000 rows, 500 trees": partial(standard, 1_000_000, num_trees=500)},
}
SLOW_PARTS = ("tenfold", "million")  # these run once


def run_round(jobs: dict[str, Callable[[], Work]]) -> pd.DataFrame:
    """Compare jobs with a standard job run beside them, as a shared machine's speed drifts."""
    records = {}
    for name, prepare in jobs.items():
        records[name] = in_own_process(measure, prepare)
        print(name, records[name], file=sys.stderr, flush=True)
    table = pd.DataFrame(records).T
    table.insert(1, "/ standard job", table["seconds"] / table.loc["standard job", "seconds"])
    return table


def main() -> None:
    options = arguments(__doc__, reps=5, parts=["core", *PARTS])
    rounds = [REPEATED] * options.reps if "core" in options.only else []
    for part, jobs in PARTS.items():
        if part in options.only:
            n_rounds = 1 if part in SLOW_PARTS else options.reps
            rounds += [{"standard job": standard} | jobs] * n_rounds
    records = pd.concat(map(run_round, rounds))
    show("Medians", records.groupby(level=0, sort=False).median())


if __name__ == "__main__":
    main()
