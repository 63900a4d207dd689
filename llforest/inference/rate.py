"""Rank-weighted average treatment effects."""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Floats, Ints
from llforest.inference.averages import Estimate, Units

N_HALF_SAMPLES = 200
SHARES = np.arange(1, 21) / 20


@dataclass(frozen=True)
class Rate:
    """One estimate per rule, and the rules' TOC curves at `SHARES`, as rules x shares."""

    estimate: Estimate
    toc: Floats
    toc_se: Floats


def rank_average(
    scores: Floats, priorities: list[Floats], target: str, units: Units, rng: np.random.Generator
) -> Rate:
    """Estimate AUTOC or QINI for each rule, with errors from half-samples of clusters."""
    rules = []
    for priority in priorities:
        order = np.argsort(-priority, kind="stable")
        rules.append((order, np.unique(-priority[order], return_inverse=True)[1]))
    codes, count = units.codes, units.count

    def evaluate(weight: Floats) -> Floats:
        return np.array([_curve(scores[o], weight[o], ties, target) for o, ties in rules])

    whole = evaluate(units.weight)
    halves = np.array(
        [
            evaluate(units.weight * (rng.permutation(count) < count // 2)[codes])
            for _ in range(N_HALF_SAMPLES)
        ]
    )
    cov = np.cov(halves[:, :, 0], rowvar=False)
    return Rate(units.estimate(whole[:, 0], cov), whole[:, 1:], halves[:, :, 1:].std(0, ddof=1))


def _curve(scores: Floats, weight: Floats, ties: Ints, target: str) -> Floats:
    used = weight > 0
    scores, weight, ties = scores[used], weight[used], ties[used]
    scores = np.bincount(ties, weight * scores)[ties] / np.bincount(ties, weight)[ties]
    weight = weight / weight.sum()
    share = np.cumsum(weight)
    gain = np.cumsum(weight * (scores - weight @ scores))
    gain[-1] = 0.0
    area = weight @ (gain / share if target == "AUTOC" else gain)
    return np.concatenate(
        [[area], np.interp(SHARES, np.append(0, share), np.append(0, gain)) / SHARES]
    )
