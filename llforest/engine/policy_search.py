"""Finds the tree that earns the most, given each row's reward in each arm.

Depths one and two are exact. A deeper tree takes the first split of the best tree of depth two,
and goes on in each child.
"""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Array, Floats, Ints, Mask
from llforest.core.search.stumps import best_stumps
from llforest.engine.runner import Runner

EXACT_DEPTH = 2
# A split must earn this share of the rewards' size, so that rounding never makes one.
TOLERANCE = 1e-11


@dataclass(frozen=True)
class Cut:
    """Values up to the `threshold` go left. An infinite one sets only the missing values apart."""

    column: int
    threshold: float
    missing_left: bool

    def goes_left(self, x: Floats) -> Mask:
        """Return each row's side."""
        values = x[:, self.column]
        return np.where(np.isnan(values), self.missing_left, values <= self.threshold)


@dataclass(frozen=True)
class Split:
    """A rule is a split, or else the position of the arm that it assigns."""

    cut: Cut
    left: "Rule"
    right: "Rule"


Rule = Split | int


def assigned(rule: Rule, x: Floats) -> Ints:
    """Return each row's arm."""
    if not isinstance(rule, Split):
        return np.full(len(x), rule)
    return np.where(rule.cut.goes_left(x), assigned(rule.left, x), assigned(rule.right, x))


def best_rule(x: Floats, rewards: Floats, depth: int, runner: Runner) -> Rule:
    """Return the best rule of at most some depth. Of equally good ones, it prefers shallow ones."""
    totals = rewards.sum(axis=0)
    if depth == 0 or x.size == 0:
        return int(totals.argmax())
    ranks = np.array([_ranks(column) for column in x.T], np.int32)
    most, best, tolerance = totals.max(), None, TOLERANCE * np.abs(rewards).sum()
    for lookahead in range(1, min(depth, EXACT_DEPTH) + 1):
        node = _Node(x, ranks, np.ascontiguousarray(rewards), lookahead)
        for earned, cut in runner.map(_best_cut, node, range(x.shape[1]), "Searching rules"):
            if earned > most + tolerance:
                most, best = earned, cut
    if best is None:
        return int(totals.argmax())
    left = best.goes_left(x)
    return Split(
        best, *(best_rule(x[side], rewards[side], depth - 1, runner) for side in (left, ~left))
    )


@dataclass(frozen=True, eq=False)
class _Node:
    """A node's rows, whose first split is judged by the best tree of this `depth` from it."""

    x: Floats
    ranks: Array
    rewards: Floats
    depth: int

    def earnings(self, order: Ints, cancelled: Array) -> Floats:
        """Return the most that a child could earn from the first i rows in an order, for each i."""
        if self.depth == EXACT_DEPTH:
            rows = np.ascontiguousarray(order, np.int64)
            return best_stumps(rows, self.ranks, self.rewards, cancelled)
        return np.append(0, self.rewards[order].cumsum(axis=0).max(axis=1))


def _ranks(values: Floats) -> Ints:
    return np.where(np.isnan(values), -1, np.unique(values, return_inverse=True)[1])


def _best_cut(node: _Node, column: int, cancelled: Array) -> tuple[float, Cut | None]:
    values = node.x[:, column]
    ascending, n_missing = np.argsort(values, kind="stable"), int(np.isnan(values).sum())
    most, best = -np.inf, None
    # Missing values are sorted last, and then tried first.
    for n_first in sorted({0, n_missing}):
        order = np.roll(ascending, n_first)
        ordered = values[order]
        sizes = 1 + np.flatnonzero((ordered[:-1] != ordered[1:]) & ~np.isnan(ordered[:-1]))
        if len(sizes) == 0:
            continue
        earned = node.earnings(order, cancelled) + node.earnings(order[::-1], cancelled)[::-1]
        size = int(sizes[earned[sizes].argmax()])
        if earned[size] > most:
            # If no value is missing here, a later one follows the larger child.
            missing_left = n_first > 0 if n_missing else 2 * size >= len(order)
            threshold = roundest(ordered[size - 1], ordered[size])
            most, best = earned[size], Cut(column, threshold, missing_left)
    return most, best


def roundest(low: float, high: float) -> float:
    """Return a short number from `low` to below `high`, so that a printed rule is exact."""
    if np.isnan(high):
        return np.inf
    if low <= 0 < high:
        return 0.0
    middle = low / 2 + high / 2
    rounded = (float(f"{each:.{digits}g}") for digits in range(1, 17) for each in (middle, low))
    return next((value for value in rounded if low <= value < high), float(low))
