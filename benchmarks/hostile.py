"""The default against our own plain forest, where smoothing should not help, and on real data."""

import warnings

import pandas as pd
from common import arguments, fit, generator, interval_scores, rmse, show
from designs import HOSTILE, REAL, SMOOTH

import llforest as llf


def main() -> None:
    reps = arguments(__doc__, reps=5).reps
    # Small real data sets have rare levels that the training rows miss.
    warnings.simplefilter("ignore", llf.DataWarning)
    rows = {}
    for name, design in (HOSTILE | SMOOTH | REAL).items():
        scores = []
        for rep in range(reps):
            draw = design(generator(name, rep))
            default = fit(draw, rep).get_prediction(draw.test)
            plain = fit(draw, rep, corrected=False).predict(draw.test)
            scores.append(
                {
                    "default": rmse(default.predicted_mean, draw.truth),
                    "plain": rmse(plain, draw.truth),
                }
                | ({} if draw.real else interval_scores(default.conf_int(), draw.truth))
            )
        table = pd.DataFrame(scores)
        ratio = table["default"].mean() / table["plain"].mean()
        rows[name] = {
            "RMSE / plain": ratio,
            "MC error": (table["default"] - ratio * table["plain"]).sem() / table["plain"].mean(),
            "coverage": table.mean().get("coverage"),
        }
    show(f"The default against the plain forest, {reps} draws each", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
