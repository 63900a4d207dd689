"""Effects that vary over the levels of a factor, factors of pure noise, and what they cost."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import (
    arguments,
    generator,
    in_own_process,
    in_parallel,
    interval_scores,
    peak_mb,
    rmse,
    show,
    timed,
)
from designs import Array, frame
from scipy.special import expit

import llforest as llf

DESIGNS: dict[str, dict[str, Any]] = {
    "300 levels": {},
    "weak": {"spread": 0.25},
    "uneven sizes": {"is_uneven": True},
    "confounded": {"is_confounded": True},
    "and a slope": {"slope": 0.5},
    "30 levels, 2,000 rows": {"n_levels": 30, "n": 2000},
    "8 levels, 1,000 rows": {"n_levels": 8, "n": 1000},
    "1,500 levels": {"n_levels": 1500, "spread": 1.0},
}
NOISE = {
    "constant": lambda x: 0 * x[:, 0] + 1,
    "linear": lambda x: 1 + 0.5 * x[:, 1],
    "step": lambda x: 1.0 * (x[:, 1] > 0.5),
    "interaction": lambda x: np.tanh(x[:, 1] * x[:, 2]),
}


def simulate(
    rng: np.random.Generator,
    n: int = 10_000,
    n_levels: int = 300,
    spread: float = 0.5,
    slope: float = 0.0,
    is_uneven: bool = False,
    is_confounded: bool = False,
) -> tuple[pd.DataFrame, Array, Array]:
    """Return rows, their effects, and scores from the true nuisances."""
    sizes = 1 / np.arange(1, n_levels + 1) ** is_uneven
    level = rng.choice(n_levels, n, p=sizes / sizes.sum())
    x, (of_outcome, of_effect) = rng.normal(size=(n, 5)), rng.normal(size=(2, n_levels))[:, level]
    x[:, 0] += 0.5 * of_outcome * is_confounded
    chance = expit(is_confounded * (0.7 * of_outcome + 0.3 * x[:, 0]))
    w, effect = rng.binomial(1, chance), 1 + spread * of_effect + slope * x[:, 1]
    noise = rng.normal(size=n)
    y = x[:, 0] + np.abs(x[:, 2]) + 0.5 * of_outcome + w * effect + noise
    scores = effect + noise * (w - chance) / (chance * (1 - chance))
    return frame(x).assign(job=[f"job {k}" for k in level], w=w, y=y), effect, scores


def shrunken_means(scores: Array, level: Any) -> Array:
    """Return each row's level's mean score, shrunk by empirical Bayes."""
    groups = pd.Series(scores).groupby(np.asarray(level))
    means, sizes = groups.transform("mean"), groups.transform("size")
    noise = np.sum((scores - means) ** 2) / (len(scores) - groups.ngroups)
    between = max(0.0, np.mean((means - scores.mean()) ** 2 - noise / sizes))
    return np.asarray(scores.mean() + between / (between + noise / sizes) * (means - scores.mean()))


def causal_forest(data: pd.DataFrame, seed: int, **options: Any) -> Any:
    warnings.simplefilter("ignore", llf.OverlapWarning)
    return llf.ll_causal_forest("y ~ .", data, treatment="w", seed=seed, **options)


def accuracy(name: str, rep: int) -> dict[str, float]:
    data, effect, scores = simulate(generator(name, rep), **DESIGNS[name])
    known = DESIGNS[name].get("slope", 0) * data["x2"].to_numpy()
    forest, alone = (causal_forest(data, rep, global_fit=g, num_threads=1) for g in ("auto", False))
    found = interval_scores(forest.get_prediction().conf_int(), effect)
    low, high = forest.average_treatment_effect().conf_int().to_numpy()[0]
    return {
        "RMSE": rmse(forest.predict(), effect),
        "shrunken means": rmse(known + shrunken_means(scores - known, data["job"]), effect),
        "the forest alone": rmse(alone.predict(), effect),
        "coverage": found["coverage"],
        "length": found["length"],
        "average's error / se": ((low + high) / 2 - effect.mean()) / (high - low) * 3.92,
    }


def cost_of_noise(name: str, rep: int) -> dict[str, float]:
    rng = generator(name, rep)
    x, w = rng.normal(size=(10_000, 5)), rng.integers(0, 2, 10_000)
    effect = NOISE[name](x)
    data = frame(x).assign(w=w, y=x[:, 0] + np.abs(x[:, 2]) + w * effect + rng.normal(size=len(w)))
    with_factor = data.assign(job=pd.Categorical(rng.integers(0, 300, len(w))))
    return {
        label: rmse(causal_forest(rows, rep, num_threads=1).predict(), effect) ** 2
        for label, rows in (("without", data), ("with", with_factor))
    }


def size_of_fit(as_factor: bool, num_trees: int) -> dict[str, float]:
    data = simulate(generator("size", 0), 200_000, 5000)[0]
    if not as_factor:
        data["job"] = data["job"].str.removeprefix("job ").astype(float)
    fit = partial(causal_forest, data, 1, num_trees=num_trees, num_threads=2)
    return {"seconds": timed(lambda: fit().get_prediction())[1], "peak MB": peak_mb()}


def main() -> None:
    options = arguments(__doc__, reps=4, parts=["accuracy", "noise", "size"])
    if "accuracy" in options.only:
        rows = {
            name: pd.DataFrame(in_parallel(partial(accuracy, name), options.reps)).mean()
            for name in DESIGNS
        }
        table = pd.DataFrame(rows).T
        table.insert(2, "ratio", table["RMSE"] / table["shrunken means"])
        show(f"Means of {options.reps} draws", table)
    if "noise" in options.only:
        rows = {
            name: pd.DataFrame(in_parallel(partial(cost_of_noise, name), options.reps)).mean()
            for name in NOISE
        }
        table = pd.DataFrame(rows).T ** 0.5
        show("RMSE beside a factor of noise", table.assign(ratio=table["with"] / table["without"]))
    if "size" in options.only:
        kinds = {"numeric": False, "factor": True}
        table = pd.DataFrame({k: in_own_process(size_of_fit, v, 500) for k, v in kinds.items()})
        show("5,000 levels in 200,000 rows", table.assign(ratio=table.factor / table.numeric))


if __name__ == "__main__":
    main()
