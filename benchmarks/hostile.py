"""The default against our own plain forest, where smoothing should not help, and on real data."""

import warnings
from functools import partial

import pandas as pd
from common import arguments, fit, generator, in_parallel, interval_scores, rmse, show
from designs import HOSTILE, REAL, SMOOTH

import llforest as llf

DESIGNS = HOSTILE | SMOOTH | REAL


def score(name: str, rep: int) -> dict[str, float]:
    # Small real data sets have rare levels that the training rows miss.
    warnings.simplefilter("ignore", llf.DataWarning)
    draw = DESIGNS[name](generator(name, rep))
    default = fit(draw, rep).get_prediction(draw.test)
    plain = fit(draw, rep, corrected=False).predict(draw.test)
    errors = {"default": rmse(default.predicted_mean, draw.truth), "plain": rmse(plain, draw.truth)}
    return errors | ({} if draw.real else interval_scores(default.conf_int(), draw.truth))


def main() -> None:
    reps, rows = arguments(__doc__, reps=5).reps, {}
    for name in DESIGNS:
        table = pd.DataFrame(in_parallel(partial(score, name), reps))
        ratio = table["default"].mean() / table["plain"].mean()
        rows[name] = {
            "RMSE / plain": ratio,
            "MC error": (table["default"] - ratio * table["plain"]).sem() / table["plain"].mean(),
            "coverage": table.mean().get("coverage"),
        }
    show(f"The default against the plain forest, {reps} draws each", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
