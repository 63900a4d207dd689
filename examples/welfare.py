"""The paper's survey experiment: how the word "welfare" changes views on spending.

PATH is a CSV extract of the General Social Survey (NORC), as in the public repository
junlong-feng/econ5280. Y is 1 for "spends too much", and D is 1 for the wording "assistance to
the poor".
"""

import argparse
import csv
from functools import partial

import numpy as np
import pandas as pd

import llforest as llf

COVARIATES = ["age", "polviews", "income", "educ", "marital", "sex"]
FORMULA = "Y ~ age + polviews + income + educ + C(marital) + sex"
SIZES = [200, 400, 800, 1200, 1500, 2000]
HELD_OUT = 4000


def read_survey(path: str) -> pd.DataFrame:
    needed = ["Y", "D", *COVARIATES]
    with open(path, "rb") as file:
        encoding = "utf-16" if file.read(2) in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    survey = pd.read_csv(path, sep=None, engine="python", encoding=encoding)
    spelling = {name.lower(): name for name in needed}
    survey = survey.rename(columns=lambda name: spelling.get(name.strip().lower(), name))
    survey = survey.dropna(how="all")
    if absent := [name for name in needed if name not in survey]:
        raise ValueError(f"its first line must name the columns, and lacks {', '.join(absent)}")
    for name in needed:
        values = pd.to_numeric(survey[name], errors="coerce")
        wrong = ~values.isin([0, 1]) if name in ("Y", "D") else values.isna()
        wrong &= survey[name].notna()
        if wrong.any():
            expected = "0 or 1" if name in ("Y", "D") else "a plain number"
            raise ValueError(f"{name} must be {expected}, not {survey[name][wrong].iloc[0]!r}")
        survey[name] = values
    return survey[needed].assign(welfare=1 - survey["D"])


def compare(survey: pd.DataFrame, reference: pd.Series, runs: int) -> pd.DataFrame:
    """Estimate each forest's error from the transformed outcome, as the paper does."""
    survey = survey.loc[reference.index]
    share = survey["welfare"].mean()
    # At a share of one half, this is 2 (2W - 1) Y.
    transformed = survey["Y"] * (survey["welfare"] - share) / (share * (1 - share))
    # The paper's comparison is of the correction alone.
    corrected = partial(llf.ll_causal_forest, global_fit=False)
    forests = {"causal forest": llf.causal_forest, "local linear": corrected}
    records = []
    for size in (size for size in SIZES if 2 * size <= len(survey)):
        for run in range(runs):
            shuffled = survey.sample(frac=1, random_state=run)
            train, test = shuffled[:size], shuffled[size : size + HELD_OUT]
            test = test[test["marital"].isin(train["marital"])]
            target = transformed[test.index]
            floor = np.mean((target - reference[test.index]) ** 2)
            record = {"subsample size": size}
            for name, forest in forests.items():
                fit = forest(FORMULA, train, treatment="welfare", num_trees=500, seed=run)
                record[name] = np.mean((target - fit.predict(test)) ** 2) - floor
            records.append(
                record | {"difference": record["local linear"] - record["causal forest"]}
            )
    errors = pd.DataFrame(records).groupby("subsample size")
    return errors.mean().assign(**{"its std err": errors["difference"].sem()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", metavar="PATH")
    parser.add_argument("--runs", type=int, default=5, help="subsamples of each size; 0 for none")
    arguments = parser.parse_args()
    try:
        survey = read_survey(arguments.path)
        forest = llf.ll_causal_forest(FORMULA, survey, treatment="welfare", seed=1)
    except (OSError, ValueError, csv.Error) as error:
        parser.exit(1, f"Cannot use {arguments.path}: {error}\n")
    print(forest.summary())
    for by in ("polviews", "income"):
        print(f"\n{forest.cate_table(by=by).summary()}")
    if arguments.runs and forest.nobs >= 2 * SIZES[0]:
        print(f"\nMean squared error of the effects, over {arguments.runs} subsamples")
        print(compare(survey, forest.predict(), arguments.runs).round(4))


if __name__ == "__main__":
    main()
