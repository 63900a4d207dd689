"""Finds the tree that earns the most, given each row's reward in each arm.

On numbers, depths one and two are exact. A deeper tree takes the first split of the best tree of
depth two, and goes on in each child. Each node orders a factor's levels afresh.
"""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Array, Floats, Ints
from llforest.core.search.stumps import best_stumps
from llforest.engine.factor_codes import NO_FACTORS, FactorCodes
from llforest.engine.rule_scores import scored_versions
from llforest.engine.rules import Cut, Rule, Split
from llforest.engine.runner import Runner

EXACT_DEPTH = 2
# A split must earn this share of the rewards' size, so that rounding never makes one.
TOLERANCE = 1e-11


def best_rule(
    x: Floats, rewards: Floats, depth: int, runner: Runner, factors: FactorCodes = NO_FACTORS
) -> Rule:
    """Return the best rule of at most some depth. Of equally good ones, it prefers shallow ones."""
    totals = rewards.sum(axis=0)
    if depth == 0 or x.size == 0:
        return int(totals.argmax())
    most, best, tolerance = totals.max(), None, TOLERANCE * np.abs(rewards).sum()
    for own in scored_versions(x, rewards, factors):
        # Shrinking may move the totals, and a split is judged by what it adds to them.
        shift, columns = totals.max() - own.rewards.sum(axis=0).max(), range(own.x.shape[1])
        ranks = np.array([_ranks(column) for column in own.x.T] if depth > 1 else [], np.int32)
        for lookahead in range(1, min(depth, EXACT_DEPTH) + 1):
            node = _Node(own.x, ranks, np.ascontiguousarray(own.rewards), lookahead)
            for earned, cut in runner.map(_best_cut, node, columns, "Searching rules"):
                if cut and earned + shift > most + tolerance:
                    most, best = earned + shift, own.on_codes(cut)
    if best is None:
        return int(totals.argmax())
    sides = (left := best.goes_left(x)), ~left
    children = [best_rule(x[side], rewards[side], depth - 1, runner, factors) for side in sides]
    # Once a side's own rows are shrunk afresh, both sides may want the same arm.
    return children[0] if children[0] == children[1] else Split(best, *children)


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
            return best_stumps(self.ranks.take(order, axis=1), self.rewards[order], cancelled)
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
