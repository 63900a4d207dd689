"""Designs with several arms, regressors or classes. The truth is at the training rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from designs import Array, frame
from scipy.special import expit, softmax

LABELS = np.array(list("abcdef"))


@dataclass(frozen=True)
class FamilyDraw:
    family: str
    data: pd.DataFrame
    truth: Array
    roles: dict[str, Any] = field(default_factory=dict)


def choose(scores: list[Any], rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw from a multinomial logit whose first score is zero. Return the choices and chances."""
    chances = softmax(np.column_stack(np.broadcast_arrays(0, *scores)), axis=1)
    draws = rng.random((len(chances), 1))
    return (draws > chances.cumsum(axis=1)[:, :-1]).sum(axis=1), chances


def with_arms(x: Array, arm: Array, effects: list[Any], untreated: Array) -> FamilyDraw:
    gains = np.column_stack(np.broadcast_arrays(0 * untreated, *effects))
    data = frame(x).assign(w=LABELS[arm], y=untreated + gains[np.arange(len(x)), arm])
    return FamilyDraw("multi_arm_causal", data, gains[:, 1:], {"treatment": "w"})


def with_classes(x: Array, scores: list[Any], rng: np.random.Generator) -> FamilyDraw:
    chosen, chances = choose(scores, rng)
    return FamilyDraw("probability", frame(x).assign(y=LABELS[chosen]), chances)


def with_regressors(x: Array, w: list[Array], slopes: list[Any], rest: Array) -> FamilyDraw:
    truth = np.column_stack([np.broadcast_to(slope, len(x)) for slope in slopes])
    named = {f"w{k + 1}": column for k, column in enumerate(w)}
    data = frame(x).assign(**named, y=rest + (truth * np.column_stack(w)).sum(axis=1))
    return FamilyDraw("lm", data, truth, {"regressors": list(named)})


# These draw their numbers in the order in which grf's data were drawn.
def arms(kind: str, rep: int, n: int = 2000) -> FamilyDraw:
    rng = np.random.default_rng([1, rep])
    x = rng.normal(size=(n, 10))
    x1, x2, x3, x4 = x[:, :4].T
    arm, _ = choose([0.6 * x1, -0.6 * x3], rng)
    smooth = [1 + x2, np.logaddexp(0, 2 * x1) - 0.5 * x4]
    effects = smooth if kind == "smooth" else [2.0 * (x2 > 0), 0.5]
    return with_arms(x, arm, effects, x1 + np.sin(2 * x3) + rng.normal(size=n))


def classes(kind: str, rep: int) -> FamilyDraw:
    rng = np.random.default_rng([2, rep])
    x = rng.normal(size=(2000, 10))
    x1, x2, x3 = x[:, :3].T
    smooth = [1.5 * x1 - x2, x3 + 0.5 * x1**2 - 1]
    jumps = [2.0 * (x1 > 0.3) - 1, 2.0 * (x2 * x3 > 0) - 1]
    return with_classes(x, smooth if kind == "smooth" else jumps, rng)


def coefficients(rep: int) -> FamilyDraw:
    rng = np.random.default_rng([3, rep])
    x = rng.normal(size=(2000, 10))
    x1, x2, x3 = x[:, :3].T
    w1 = 0.5 * x1 + rng.normal(size=2000)
    w2 = 0.5 * w1 + rng.normal(size=2000)
    slopes = [1 + 0.5 * x2, np.tanh(x1 + x3)]
    return with_regressors(x, [w1, w2], slopes, x1 + rng.normal(size=2000))


RECORDED: dict[str, Callable[[int], FamilyDraw]] = {
    "arms_smooth": partial(arms, "smooth"),
    "arms_jump": partial(arms, "jump"),
    "classes_smooth": partial(classes, "smooth"),
    "classes_jump": partial(classes, "jump"),
    "coefficients": coefficients,
}


def survey(n: int, rng: np.random.Generator) -> Array:
    """Return uniform, skewed, binary and count columns, three of each. The last has gaps."""
    kinds = (rng.random, rng.standard_exponential, partial(rng.binomial, 1, 0.4))
    x = np.column_stack([draw(n) for draw in (*kinds, partial(rng.poisson, 3)) * 3])
    x[rng.random(n) < 0.2, -1] = np.nan
    return x


def other_arms(kind: str, n: int, rng: np.random.Generator) -> FamilyDraw:
    x = survey(n, rng)
    u, skewed, dummy, count, v = x[:, :5].T
    effects: list[Any] = {
        "five arms": [u, 2 * u, 0, np.log1p(skewed) - dummy],
        "constant": [0.5, -0.5],
        "sharp": [6 * (u > 0.5) * (v > 0.3), 4 * np.sin(6 * v)],
        "uneven": [1 - 0.2 * count, 2 * u * v],
        "small": [2 * u, dummy],
    }[kind]
    shift = -1.5 * (kind == "uneven")
    scores = [shift + (-1) ** k * (u - 0.5) + 0.3 * dummy for k in range(len(effects))]
    untreated = 2 * u + np.sqrt(skewed) + 0.5 * dummy + 0.8 * rng.standard_t(5, n)
    return with_arms(x, choose(scores, rng)[0], effects, untreated)


def other_classes(kind: str, n: int, rng: np.random.Generator) -> FamilyDraw:
    x = survey(n, rng)
    u, skewed, dummy, count, v = x[:, :5].T
    dense = (x[:, :11] - x[:, :11].mean(axis=0)) / x[:, :11].std(axis=0)
    scores: list[Any] = {
        "five classes": [3 * u - 1.5, 1 - skewed, dummy - 0.5, 0.4 * count - 2],
        "rare": [-4.5 + 2 * u + 0.5 * skewed, 2 * v - 1],
        "many weak": [0.2 * dense.sum(axis=1), 1.2 * dense[:, 0] - 0.15 * dense[:, 5:].sum(axis=1)],
        "a pair": [6 * (dummy - 0.4) * (u - 0.5), 0.3 * count - 1],
        "ring": [3 - 30 * ((u - 0.5) ** 2 + (v - 0.5) ** 2)],
        "noise": [0 * u, 0 * u - 1],
    }[kind]
    return with_classes(x, scores, rng)


def other_regressors(kind: str, n: int, rng: np.random.Generator) -> FamilyDraw:
    x = survey(n, rng)
    u, skewed, dummy, count, v = x[:, :5].T
    price = u + rng.lognormal(0, 0.5, n)
    offer = rng.binomial(1, expit(price - 1.5)).astype(float)
    related = 0.85 * price + 0.4 * rng.normal(size=n)
    w, slopes = {
        "dose and dummy": ([price, offer], [-1 + np.log1p(skewed), 2 * v]),
        "correlated": ([price, related], [2 * u, 1 - dummy]),
        "four": ([price, offer, *rng.normal(size=(2, n))], [1, 2 * (v > 0.5), 0.2 * count, 0]),
    }[kind]
    return with_regressors(x, w, slopes, 2 * u + np.sqrt(skewed) + 0.8 * rng.standard_t(5, n))


_SIZES = {
    ("arms", other_arms): {
        "five arms": 3000,
        "constant": 1500,
        "sharp": 3000,
        "uneven": 3000,
        "small": 500,
    },
    ("classes", other_classes): {
        "five classes": 3000,
        "rare": 3000,
        "many weak": 2000,
        "a pair": 1500,
        "ring": 1000,
        "noise": 1000,
    },
    ("regressors", other_regressors): {"dose and dummy": 2000, "correlated": 2000, "four": 3000},
}
OTHERS: dict[str, Callable[[np.random.Generator], FamilyDraw]] = {
    f"{group}: {kind}": partial(design, kind, n)
    for (group, design), sizes in _SIZES.items()
    for kind, n in sizes.items()
}
