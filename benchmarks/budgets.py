"""Coverage of gains from a budget and of comparisons of models, and what a curve costs.

The part "time" reads --folder, which must hold voting.csv.gz (from grf-labs/maq).
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import studies
from common import generator, in_parallel, show, timed
from designs import Array, frame
from scipy.special import expit, softmax
from sklearn.linear_model import LinearRegression

import llforest as llf

N_ROWS, N_FRESH, N_GROUPS = 1000, 5000, 60
DESIGNS = ["smooth", "constant effect", "clustered and weighted", "three arms", "blocks"]
SPENDS = [0.2, 0.5]


def simulate(design: str, rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, Array]:
    """Return confounded rows with skewed costs, and each arm's effects."""
    x, noise = rng.normal(size=(n, 4)), rng.normal(size=n)
    effects = np.column_stack([0 * noise, 0.5 + 0.5 * x[:, 0] * (design != "constant effect")])
    odds, group = np.column_stack([0 * noise, 0.5 * x[:, 1]]), rng.integers(0, N_GROUPS, n)
    shocks = rng.normal(size=(3, N_GROUPS))[:, group]
    if design == "three arms":
        effects = np.column_stack([effects, 1 + (x[:, 2] > 0) - 0.5 * x[:, 0]])
        odds = np.column_stack([odds, 0.4 * x[:, 0]])
    if design in ("clustered and weighted", "blocks") and n == N_ROWS:
        noise = noise + shocks[0]
        effects[:, 1] += 0.3 * shocks[1]
    w = (rng.random((n, 1)) > softmax(odds, axis=1).cumsum(axis=1)).sum(axis=1)
    if design == "blocks":
        # Blocks with larger effects treat more of their rows.
        w = 1 * (
            pd.Series(rng.random(n)).groupby(group).rank(pct=True) <= 0.25 + expit(shocks[1]) / 2
        )
    y = x[:, 1] + np.abs(x[:, 2]) + effects[np.arange(n), w] + noise
    price, weight = np.exp(0.5 * x[:, 3]), rng.lognormal(0, 0.4, n)
    return frame(x).assign(y=y, w=w, group=group, price=price, weight=weight), effects


def fit(design: str, data: pd.DataFrame, rep: int) -> llf.CausalForest | llf.MultiArmCausalForest:
    warnings.simplefilter("ignore", llf.LLForestWarning)
    forest = llf.ll_multi_arm_causal_forest if design == "three arms" else llf.ll_causal_forest
    options = {
        "clustered and weighted": {"clusters": "group", "sample_weights": "weight"},
        "blocks": {"fixed_effects": "group"},
    }.get(design, {})
    running = {"num_trees": 100, "num_threads": 1, "seed": rep}
    return forest("y ~ x1 + x2 + x3 + x4", data, treatment="w", **options, **running)


def covers(estimates: llf.Estimates, truth: object) -> Array:
    lower, upper = estimates.conf_int().to_numpy().T
    return (lower <= truth) & (truth <= upper)


def gain_scores(curve: llf.QiniCurve, fresh: pd.DataFrame, effects: Array, cost: Array) -> Array:
    """Return coverage of what `assign` gains on fresh rows, and of that over no targeting."""
    found = []
    for spend in SPENDS:
        gain = effects[np.arange(len(fresh)), curve.assign(fresh, spend)].mean()
        untargeted = spend * np.max(effects.mean(axis=0)[1:] / cost)
        estimates = curve.gain(spend)
        truth = np.resize([gain, gain - untargeted], len(estimates.params))
        found.append([*covers(estimates, truth)[:2], 2 * 1.96 * estimates.bse.iloc[0]])
    return np.mean(found, axis=0)


def one_draw(design: str, is_cross_fitted: bool, rep: int) -> dict[str, float]:
    rng = generator(design, rep)
    data, (fresh, effects) = simulate(design, rng, N_ROWS)[0], simulate(design, rng, N_FRESH)
    forest, is_several = fit(design, data, rep), design == "three arms"
    cost = {1: "price", 2: 4} if is_several else "price"
    mean_cost = np.array([fresh.price.mean(), 4][: 1 + is_several])
    given = ["0.6 + 0.4 * x1 + 0.2 * x2", "1.4 + 0.3 * x3"][: 1 + is_several]
    curve = forest.qini_curve(cost, None if is_cross_fitted else given)
    names = ["gain", "over untargeted", "length"]
    found = dict(zip(names, gain_scores(curve, fresh, effects, mean_cost), strict=True))
    if is_cross_fitted:
        return found
    found["means"] = covers(
        forest.potential_outcome_means(), np.sqrt(2 / np.pi) + effects.mean(0)
    ).mean()
    if not is_several:
        truth, x = effects[:, 1], ["x1", "x2", "x3", "x4"]
        learnt = LinearRegression().fit(data[x], forest.get_scores()).predict(fresh[x])
        gains = [
            truth.var() - np.mean((truth - each) ** 2) for each in (fresh.eval(given[0]), learnt)
        ]
        compared = forest.compare_effects({"given": given[0], "learnt": LinearRegression()})
        covered = covers(compared, [*gains, gains[0] - gains[1]])
        found |= {"a given model": covered[0], "a learner": covered[1], "their gap": covered[2]}
    return found


def coverage(is_cross_fitted: bool, designs: list[str], reps: int) -> pd.DataFrame:
    draws = {name: in_parallel(partial(one_draw, name, is_cross_fitted), reps) for name in designs}
    return pd.DataFrame({name: pd.DataFrame(found).mean() for name, found in draws.items()}).T


def cost(folder: Path) -> pd.Series:
    """Time a curve on the voting experiment, with priorities that were set beforehand."""
    voters = studies.voters(folder)
    costs = {"Civic Duty": 1, "Hawthorne": 15, "Self": 30, "Neighbors": 45}
    options = {"baseline": "Control", "clusters": "household", "num_trees": 200, "seed": 1}
    forest, fitting = timed(
        partial(
            llf.ll_multi_arm_causal_forest, "y ~ . - household", voters, treatment="w", **options
        )
    )
    shape = 1 + voters.p2004 + voters.g2002 / 2 + (1990 - voters.yob) / 100
    priorities = {arm: shape * (0.01 + price / 1000) for arm, price in costs.items()}
    curve, building = timed(partial(forest.qini_curve, costs, priorities))
    seconds = {"fit": fitting, "curve": building}
    seconds["gain(5)"], seconds["summary_frame()"] = (
        timed(step)[1] for step in (partial(curve.gain, 5), curve.summary_frame)
    )
    print(curve.gain(5).summary())
    return pd.Series(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path())
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--only", nargs="+", default=["given", "cross-fitted", "time"])
    options = parser.parse_args()
    if "given" in options.only:
        show("Given priorities", coverage(False, DESIGNS, options.reps))
    if "cross-fitted" in options.only:
        show("Cross-fitted priorities", coverage(True, DESIGNS[:2], options.reps))
    if "time" in options.only:
        show("Seconds", cost(options.folder))


if __name__ == "__main__":
    main()
