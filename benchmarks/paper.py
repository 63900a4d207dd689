"""The paper's simulations, beside the figures that it prints.

Cells give the mean over replications and, in brackets, its Monte Carlo standard error.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import peers
from common import (
    STANDARD,
    arguments,
    fit,
    generator,
    in_parallel,
    interval_scores,
    rmse,
    show,
    with_error,
)
from designs import (
    Array,
    Design,
    Draw,
    Signal,
    cubic_and_lines,
    first_effect,
    friedman,
    outcome,
    second_effect,
    softplus,
    steps,
    symmetric,
    treated,
)

Method = Callable[[Draw, int], Array]
Cases = dict[str, tuple[Design, str]]

REGRESSIONS: dict[str, Method] = {
    "llforest": peers.default,
    "plain": peers.plain_forest,
    "lasso + forest": peers.lasso_forest,
    "XGBoost": peers.boosting,
    "BART": peers.bart,
}
SPLITS: dict[str, Method] = {
    "plain": peers.plain_forest,
    "CART splits": lambda draw, seed: fit(draw, seed, **STANDARD).predict(draw.test),
    "residual splits": lambda draw, seed: fit(
        draw, seed, **STANDARD | {"enable_ll_split": True}
    ).predict(draw.test),
    "default": peers.default,
}
EFFECTS: dict[str, Method] = {
    "llforest": peers.default,
    "plain": peers.plain_forest,
    "CausalForestDML": peers.causal_forest_dml,
}


def line(x: Array) -> Array:
    return x @ [10, 5, 1]


def polynomial(x: Array) -> Array:
    return x ** [1, 2, 3] @ [10, 5, 1]


# The paper's local linear forest and random forest, by (d, n, sigma).
FRIEDMAN = {
    (10, 1000, 5): "2.03 / 2.33",
    (50, 1000, 5): "2.12 / 3.00",
    (10, 1000, 20): "3.40 / 3.19",
    (50, 1000, 20): "3.88 / 4.25",
    (10, 5000, 5): "1.57 / 1.90",
}
SOFTPLUS = {
    (5, 1000, 0.1): "0.02 / 0.10",
    (50, 1000, 0.1): "0.11 / 0.29",
    (5, 1000, 2): "0.26 / 0.31",
    (50, 1000, 2): "0.24 / 0.47",
}
POLYNOMIALS = {
    (line, 1): "0.22 / 0.73",
    (line, 10): "1.56 / 1.76",
    (polynomial, 1): "0.69 / 0.86",
    (polynomial, 10): "1.68 / 1.70",
}
CAUSAL = {
    (first_effect, 200): "0.80 / 0.94",
    (first_effect, 600): "0.35 / 0.39",
    (first_effect, 1200): "0.28 / 0.32",
    (second_effect, 200): "0.71 / 0.77",
    (second_effect, 600): "0.38 / 0.41",
    (second_effect, 1200): "0.26 / 0.27",
}
# The paper's coverage and length for its local linear forest, by (mean, d, n).
COVERAGE = {
    (softplus, 5, 500): "0.94, 2.35",
    (softplus, 20, 2000): "0.96, 2.12",
    (friedman, 5, 500): "0.65, 3.82",
    (friedman, 20, 2000): "0.64, 4.22",
    (steps, 5, 500): "0.89, 3.46",
    (steps, 20, 2000): "0.90, 2.36",
}
TABLES: dict[str, tuple[dict[str, Method], Cases]] = {
    "friedman": (
        REGRESSIONS,
        {
            f"d={d} n={n} sd={s}": (outcome(friedman, n, d, s), p)
            for (d, n, s), p in FRIEDMAN.items()
        },
    ),
    "softplus": (
        REGRESSIONS,
        {
            f"d={d} n={n} sd={s}": (outcome(softplus, n, d, s, symmetric), p)
            for (d, n, s), p in SOFTPLUS.items()
        },
    ),
    "polynomials": (
        REGRESSIONS,
        {f"{f.__name__} sd={s}": (outcome(f, 600, 3, s), p) for (f, s), p in POLYNOMIALS.items()},
    ),
    "splitting": (
        SPLITS,
        {f"d={d}": (outcome(cubic_and_lines, 600, d, 0), "") for d in (2, 5, 20)},
    ),
    "causal": (
        EFFECTS,
        {f"{f.__name__} n={n}": (treated(f, n, 20), p) for (f, n), p in CAUSAL.items()},
    ),
}


def draw_errors(table: str, name: str, rep: int) -> dict[str, float]:
    methods, cases = TABLES[table]
    draw = cases[name][0](generator(table + name, rep))
    return {label: rmse(method(draw, rep), draw.truth) for label, method in methods.items()}


def errors(table: str, reps: int) -> pd.DataFrame:
    rows = {}
    for name, (_, printed) in TABLES[table][1].items():
        found = pd.DataFrame(in_parallel(partial(draw_errors, table, name), reps))
        rows[name] = {"paper: LLF / plain": printed} if printed else {}
        rows[name] |= found.apply(with_error).to_dict()
    return pd.DataFrame(rows).T


def draw_coverage(name: str, mean: Signal, design: Design, rep: int) -> dict[str, float]:
    draw, record = design(generator(name, rep)), {}
    forest, truth = fit(draw, rep), mean(np.asarray(draw.train[draw.test.columns]))
    for variance in ("delta", "bias_aware"):
        scores = interval_scores(forest.get_prediction(variance=variance).conf_int(), truth)
        record |= {f"{variance} {key}": scores[key] for key in ("coverage", "length")}
    return record


def coverage(reps: int) -> pd.DataFrame:
    rows = {}
    for (mean, d, n), printed in COVERAGE.items():
        name = f"{mean.__name__} d={d} n={n}"
        design = (
            outcome(mean, n, d, 20**0.5, symmetric) if mean is softplus else outcome(mean, n, d, 5)
        )
        records = in_parallel(partial(draw_coverage, name, mean, design), reps)
        rows[name] = {"paper: coverage, length": printed, **pd.DataFrame(records).apply(with_error)}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    options = arguments(__doc__, reps=10, parts=[*TABLES, "coverage"])
    for part in options.only:
        show(part, coverage(options.reps) if part == "coverage" else errors(part, options.reps))
