"""Finds the tree that earns the most within a budget, and with a least number of rows in a leaf.

A budget ties the leaves together, so each side of a first split has a frontier of rules: the best
at each cost. A kernel bounds what each first split could earn. The splits are then solved exactly,
from the highest bound down, until none can do better.
"""

from dataclasses import dataclass, replace

import numpy as np

from llforest._typing import Array, Floats, Ints, Mask
from llforest.core.search.budgets import stump_bounds
from llforest.engine.factor_codes import NO_FACTORS, FactorCodes
from llforest.engine.policy_search import EXACT_DEPTH, TOLERANCE, best_rule, roundest
from llforest.engine.rule_scores import Scored, scored_versions
from llforest.engine.rules import Cut, Rule, Split, assigned
from llforest.engine.runner import Runner

# Work grows as the square of cuts times arms. Beyond this product, columns are cut at quantiles.
_MOST_CHOICES, _LEAST_BINS = 6000, 16
_BUDGET_STEPS = 256


@dataclass(frozen=True, eq=False)
class Choices:
    """Rows with covariates `x`, and their `rewards` and non-negative `costs` in each arm."""

    x: Floats
    rewards: Floats
    costs: Floats
    factors: FactorCodes = NO_FACTORS

    def take(self, rows: Mask | slice) -> "Choices":
        """Return some of the rows."""
        return Choices(self.x[rows], self.rewards[rows], self.costs[rows], self.factors)

    def reward(self, rule: Rule) -> float:
        """Return what a rule earns."""
        return float(self.rewards[np.arange(len(self.x)), assigned(rule, self.x)].sum())

    def spend(self, rule: Rule) -> float:
        """Return a rule's total cost."""
        return float(self.costs[np.arange(len(self.x)), assigned(rule, self.x)].sum())


def best_rule_within(
    choices: Choices, depth: int, budget: float, least_rows: int, runner: Runner
) -> Rule | None:
    """Return the best rule that meets both limits, or None if there is none."""
    budget += TOLERANCE * choices.costs.sum()
    free = best_rule(choices.x, choices.rewards, depth, runner, choices.factors)
    if choices.spend(free) <= budget and _smallest_leaf(free, choices.x) >= least_rows:
        return free
    rule = _shallow_rule(choices, min(depth, EXACT_DEPTH), budget, least_rows, runner)
    if depth <= EXACT_DEPTH or not isinstance(rule, Split):
        return rule
    # Each child may spend what it does now, and whatever the other leaves.
    left = rule.cut.goes_left(choices.x)
    sides, children = (choices.take(left), choices.take(~left)), [rule.left, rule.right]
    for own, other in ((0, 1), (1, 0)):
        spare = budget - sides[other].spend(children[other]) - TOLERANCE * sides[own].costs.sum()
        deeper = best_rule_within(sides[own], depth - 1, spare, least_rows, runner)
        if deeper is not None and sides[own].reward(deeper) > sides[own].reward(children[own]):
            children[own] = deeper
    return Split(rule.cut, *children)


def _shallow_rule(
    choices: Choices, depth: int, budget: float, least_rows: int, runner: Runner
) -> Rule | None:
    most, best = -np.inf, None
    versions = scored_versions(choices.x, choices.rewards, choices.factors)
    # A column that never varies leaves only the rules without a split.
    for own in versions or [Scored(np.zeros((len(choices.x), 1)), choices.rewards, [(0, None)])]:
        scored = Choices(own.x, own.rewards, choices.costs)
        rule = _Search.of(scored, depth, budget, least_rows).best(runner)
        if rule is not None and scored.reward(rule) > most:
            most, best = scored.reward(rule), own.rule_on_codes(rule)
    return best


def is_on_every_cut(x: Floats, n_arms: int) -> bool:
    """Whether a search of depth two can afford every value of every column."""
    counts = _value_counts(x)
    return bool(_most_bins(counts, n_arms) >= counts.max())


def _smallest_leaf(rule: Rule, x: Floats) -> int:
    if not isinstance(rule, Split):
        return len(x)
    left = rule.cut.goes_left(x)
    return min(_smallest_leaf(rule.left, x[left]), _smallest_leaf(rule.right, x[~left]))


def _value_counts(x: Floats) -> Ints:
    return np.array([len(np.unique(column)) for column in x.T])


def _most_bins(counts: Ints, n_arms: int) -> int:
    limits = np.arange(_LEAST_BINS, _MOST_CHOICES)
    totals = np.minimum(counts, limits[:, None]).sum(axis=1)
    return int(limits[n_arms * totals <= _MOST_CHOICES].max(initial=_LEAST_BINS))


def _bins(values: Floats, most: int) -> list[Ints]:
    """Return the rows' bins, with any missing values last, and then also with them first."""
    missing = np.isnan(values)
    edges = np.unique(values[~missing])
    if len(edges) > most:
        edges = np.unique(
            np.quantile(values[~missing], np.arange(1, most + 1) / most, method="lower")
        )
    bins = np.searchsorted(edges, values)
    return [bins, np.where(missing, 0, bins + 1)] if missing.any() else [bins]


@dataclass(frozen=True, eq=False)
class _Frontier:
    """Rules of one split or none, each of which costs and earns more than the one before.

    A rule gives the arm `left` to the rows up to its `cell`, and the arm `right` to the rest.
    """

    cost: Floats
    reward: Floats
    cell: Ints
    left: Ints
    right: Ints


@dataclass(frozen=True, eq=False)
class _Search:
    """`cells`, `starts` and `values` are as the kernel reads them. `source` has x's columns."""

    x: Floats
    cells: Array
    starts: Ints
    source: list[int]
    values: Floats
    depth: int
    budget: float
    least_rows: int

    @classmethod
    def of(cls, choices: Choices, depth: int, budget: float, least_rows: int) -> "_Search":
        x = choices.x
        most = len(x) if depth == 1 else _most_bins(_value_counts(x), choices.costs.shape[1])
        found = [(k, bins) for k, column in enumerate(x.T) for bins in _bins(column, most)]
        starts = np.cumsum([0, *(bins.max() + 1 for _, bins in found)], dtype=np.int64)
        cells = np.column_stack([bins for _, bins in found]) + starts[:-1]
        values = np.column_stack([choices.rewards, choices.costs, np.ones(len(x))])
        arrays = np.ascontiguousarray(cells, np.int32), starts, [k for k, _ in found]
        return cls(x, *arrays, np.ascontiguousarray(values), depth, budget, least_rows)

    @property
    def _tolerance(self) -> float:
        return float(TOLERANCE * np.abs(self.values[:, : self.values.shape[1] // 2]).sum())

    def best(self, runner: Runner) -> Rule | None:
        """Return the best rule. Of equally good ones, it prefers shallow ones."""
        everyone = np.ones(len(self.x), bool)
        most, best, stumps = -np.inf, None, self._frontier(everyone)
        if len(stumps.cost):
            most, best = stumps.reward[-1], self._stump(stumps, -1, everyone)
        if self.depth == 1:
            return best
        bounds = np.concatenate(
            runner.map(_bounds, self, range(len(self.source)), "Searching rules")
        )
        for cell in np.argsort(-bounds, kind="stable").tolist():
            if bounds[cell] <= most + self._tolerance:
                break
            left = self._up_to(cell)
            first, second = self._frontier(left), self._frontier(~left)
            partner = np.searchsorted(second.cost, self.budget - first.cost, "right") - 1
            earned = first.reward + np.append(second.reward, -np.inf)[partner]
            if earned.max(initial=-np.inf) > most + self._tolerance:
                k = int(earned.argmax())
                children = self._stump(first, k, left), self._stump(second, partner[k], ~left)
                most, best = earned[k], self._split(cell, everyone, *children)
        return best

    def _column(self, cell: int) -> int:
        return int(np.searchsorted(self.starts, cell, "right")) - 1

    def _up_to(self, cell: int) -> Mask:
        return np.asarray(self.cells[:, self._column(cell)] <= cell)

    def _frontier(self, rows: Mask) -> _Frontier:
        values, cells, n_cells = self.values[rows], self.cells[rows], self.starts[-1]
        sums = np.column_stack(
            [
                np.bincount(cells.ravel(), np.repeat(each, cells.shape[1]), n_cells)
                for each in values.T
            ]
        )
        parts = np.vstack([each.cumsum(axis=0) for each in np.split(sums, self.starts[1:-1])])
        whole, n_arms = values.sum(axis=0), values.shape[1] // 2
        smaller = np.minimum(parts[:, -1], len(values) - parts[:, -1])
        cuts = np.flatnonzero((smaller >= self.least_rows) & (sums[:, -1] > 0))
        arms, pairs = np.arange(n_arms), np.nonzero(~np.eye(n_arms, dtype=bool))
        # The rules without a split come first, so that they win any tie.
        cell = np.append(0 * arms, np.repeat(cuts, len(pairs[0])))
        left, right = (np.append(arms, np.tile(each, len(cuts))) for each in pairs)
        reward, cost = (
            whole[right + k] + (parts[cell, left + k] - parts[cell, right + k]) for k in (0, n_arms)
        )
        order = np.argsort(cost, kind="stable")
        order = order[cost[order] <= self.budget]
        before = np.maximum.accumulate(np.append(-np.inf, reward[order]))[:-1]
        kept = order[reward[order] > before + self._tolerance / 4]
        return _Frontier(cost[kept], reward[kept], cell[kept], left[kept], right[kept])

    def _stump(self, frontier: _Frontier, k: int, rows: Mask) -> Rule:
        left, right = int(frontier.left[k]), int(frontier.right[k])
        return left if left == right else self._split(frontier.cell[k], rows, left, right)

    def _split(self, cell: int, rows: Mask, first: Rule, second: Rule) -> Split:
        """Return the split of some rows that gives the `first` rule to those up to a cell."""
        column = self.source[self._column(cell)]
        values, left = self.x[rows, column], self._up_to(cell)[rows]
        missing = np.isnan(values)
        if missing[left].all():
            left, first, second = ~left, second, first
        low, high = np.nanmax(values[left]), np.fmin.reduce(values[~left])
        cut = Cut(column, roundest(low, high), bool(2 * left.sum() >= len(left)))
        if missing.any():
            cut = replace(cut, missing_left=bool(left[missing][0]))
        return Split(cut, first, second)


def _bounds(search: _Search, column: int, cancelled: Array) -> Floats:
    """Return at least what a tree could earn from a first split after each of a column's bins."""
    bins = search.cells[:, column] - search.starts[column]
    order, counts = np.argsort(bins, kind="stable").astype(np.int64), np.bincount(bins)
    sizes = counts.cumsum().astype(np.int64)
    rest = search.cells, search.starts, search.values, search.budget, search.least_rows
    left = stump_bounds(order, sizes, *rest, _BUDGET_STEPS, cancelled)
    right = stump_bounds(
        order[::-1].copy(), len(bins) - sizes[::-1], *rest, _BUDGET_STEPS, cancelled
    )
    return np.where(counts > 0, (left + right[::-1, ::-1]).max(axis=1), -np.inf)
