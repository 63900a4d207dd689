"""Rank-weighted average treatment effects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from llforest._typing import Floats, Ints, Mask
from llforest.inference.uncertainty import (
    Linearised,
    SamplingDistribution,
    Units,
    small_sample_terms,
)

N_HALF_SAMPLES = 200
_CELLS_AT_ONCE = 50_000
SHARES = np.arange(1, 21) / 20


@dataclass(frozen=True)
class Ranking:
    """Scores, and a rule that ranks them. `noise` is the factor on the outcome in each score.

    `priorities` is splits x rows: one row if they are given, and one for each random split if they
    are cross-fitted. Each is then learnt from a `training_share` of the rows.
    """

    scores: Floats
    noise: Floats
    priorities: Floats
    training_share: float = 0.0


@dataclass(frozen=True)
class Rate:
    """One estimate per ranking, and their TOC curves at `SHARES`, as rankings x shares."""

    distribution: SamplingDistribution
    toc: Floats
    toc_se: Floats


def rank_average(
    rankings: Sequence[Ranking], target: str, units: Units, rng: np.random.Generator
) -> Rate:
    """Estimate AUTOC or QINI for each ranking, with errors from half-samples of clusters."""
    count = units.count
    halves = [rng.permutation(count) < count // 2 for _ in range(N_HALF_SAMPLES)]
    drawn = np.array([np.ones(count, bool), *halves])
    estimates, errors, of_ranks, df = [], [], [], []
    for ranking in rankings:
        curves = np.array(
            [_curves(ranking.scores, split, target, units, drawn) for split in ranking.priorities]
        )
        estimates.append(curves[:, 0].mean(axis=0))
        errors.append(curves[:, 1:].mean(axis=0))
        of_ranks.append(_variance_of_ranks(curves[:, 1:], ranking.training_share))
        df.append(_degrees_of_freedom(ranking.priorities[0], ranking.noise, target, units))
    whole, draws, further = np.array(estimates), np.array(errors), np.array(of_ranks)
    cov = np.atleast_2d(np.cov(draws[:, :, 0])) + np.diag(further[:, 0])
    areas = SamplingDistribution(whole[:, 0], cov, len(units.weight), np.array(df), units.max_df)
    return Rate(areas, whole[:, 1:], np.sqrt(draws.var(axis=1, ddof=1) + further)[:, 1:])


def _variance_of_ranks(halves: Floats, training_share: float) -> Floats:
    """Return the variance that half-samples miss, from splits x half-samples x statistics.

    They hold the ranks fixed. But across splits, rows rank each other, so the part of the mean rank
    that is chance counts twice. That part is at most all that the splits have in common. It is also
    at most what their disagreement implies, since each rests on only a share of the rows.
    """
    n_splits, of_mean = len(halves), halves.mean(axis=0).var(axis=0)
    if n_splits == 1:
        return np.zeros(len(of_mean))
    between = (halves.var(axis=1).mean(axis=0) - of_mean) * n_splits / (n_splits - 1)
    common = of_mean - between / n_splits
    implied = between * training_share / (1 - training_share)
    return np.asarray(np.maximum(0, np.minimum(common * (1 - 1 / n_splits), implied)))


def _degrees_of_freedom(priority: Floats, noise: Floats, target: str, units: Units) -> float:
    ties = np.unique(-priority, return_inverse=True)[1]
    mass = np.bincount(ties, units.share)
    rank = (np.cumsum(mass) - mass / 2)[ties]
    # Both statistics are weighted sums of scores, with these weights.
    contrast = -np.log(rank) if target == "AUTOC" else -rank
    contrast -= units.mean(contrast)
    loading = units.share * contrast
    part = Linearised(0.0, loading, loading * noise, loading * contrast)
    return small_sample_terms(part, units)[0]


def _curves(scores: Floats, priority: Floats, target: str, units: Units, drawn: Mask) -> Floats:
    """Return the area and the curve in each sample. `drawn` is samples x units."""
    order = np.argsort(-priority, kind="stable")
    ties = np.unique(-priority[order], return_inverse=True)[1]
    scores, weight, codes = scores[order], units.weight[order], units.codes[order]
    batches = np.array_split(drawn, min(len(drawn), 1 + len(drawn) * len(order) // _CELLS_AT_ONCE))
    return np.vstack(
        [_batch(scores, weight * each.take(codes, axis=1), ties, target) for each in batches]
    )


def _batch(scores: Floats, weight: Floats, ties: Ints, target: str) -> Floats:
    """Return those for samples x rows of weights, with the rows in order of priority."""
    weight /= weight.sum(axis=1, keepdims=True)
    steps = scores - (weight @ scores)[:, None]
    steps *= weight
    if ties[-1] < len(ties) - 1:
        starts = np.flatnonzero(np.diff(ties, prepend=-1))
        totals, mass = (np.add.reduceat(each, starts, axis=1) for each in (steps, weight))
        steps = weight * (totals / np.where(mass > 0, mass, 1))[:, ties]
    # The curves start from no rows, and no gain.
    shares, gains = np.zeros((2, len(weight), 1 + len(scores)))
    share, gain = weight.cumsum(axis=1, out=shares[:, 1:]), steps.cumsum(axis=1, out=gains[:, 1:])
    gain[share == share[:, -1:]] = 0.0
    heights = gain / np.maximum(share, np.finfo(float).tiny) if target == "AUTOC" else gain
    curves = np.array([np.interp(SHARES, *pair) for pair in zip(shares, gains, strict=True)])
    return np.column_stack([np.einsum("si,si->s", weight, heights), curves / SHARES])
