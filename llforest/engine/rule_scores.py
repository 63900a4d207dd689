"""Turns factors into numbers, so that a search for cuts finds sets of levels.

For two arms, the best set is a cut in the order of the levels' mean difference in rewards. So each
pair of arms gives a factor one column of scores. With many levels such a cut would earn much by
chance, so those factors are searched apart, on rewards whose means by level have been shrunk.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from llforest._typing import Floats
from llforest.engine.factor_codes import FactorCodes, level_slots
from llforest.engine.rules import Cut, Rule, Split

# Sets of no more levels than this earn about as much by chance as cuts of a number do.
_FEW_LEVELS = 10
# A column of x, and for a factor the score of a new level and then of each code.
_Source = tuple[int, Floats | None]


@dataclass(frozen=True, eq=False)
class Scored:
    """Numeric columns `x` and their `rewards`, in which a search may look for a rule."""

    x: Floats
    rewards: Floats
    sources: list[_Source]

    @classmethod
    def of(cls, x: Floats, rewards: Floats, sources: list[_Source]) -> "Scored":
        """Give each row its levels' scores."""
        values = x[:, [column for column, _ in sources]]
        for k, (_, scores) in enumerate(sources):
            if scores is not None:
                values[:, k] = np.append(np.nan, scores[1:])[level_slots(values[:, k])]
        return cls(values, rewards, sources)

    def on_codes(self, cut: Cut) -> Cut:
        """Return a cut of these columns as one of the columns that they came from."""
        column, scores = self.sources[cut.column]
        if scores is None:
            return replace(cut, column=column)
        is_left, has_missing = scores <= cut.threshold, np.isnan(self.x[:, cut.column]).any()
        missing_left = cut.missing_left if has_missing else bool(is_left[0])
        return Cut(column, np.nan, missing_left, tuple(np.flatnonzero(is_left[1:]).tolist()))

    def rule_on_codes(self, rule: Rule) -> Rule:
        """Do that for each cut of a rule."""
        if not isinstance(rule, Split):
            return rule
        return Split(self.on_codes(rule.cut), *map(self.rule_on_codes, (rule.left, rule.right)))


def scored_versions(x: Floats, rewards: Floats, factors: FactorCodes) -> list[Scored]:
    """Return the columns without the factors of many levels; and with them, if they matter."""
    n_levels, is_unordered = factors.n_levels(x.shape[1]), factors.unordered(x.shape[1])
    plain: list[_Source] = []
    pooled: list[_Source] = []
    shrunk = rewards
    for column, count in enumerate(n_levels.tolist()):
        if count == 0:
            plain.append((column, None))
        elif not is_unordered[column]:
            plain.append((column, np.append(count / 2 - 0.5, np.arange(count))))
        elif count <= _FEW_LEVELS:
            # A first split may also set one level apart, for the sake of the splits below it.
            alone = np.eye(count + 1)[1 + (count == 2) :]
            orders = _orders(_level_means(x[:, column], count, rewards)[0]) if count > 2 else []
            plain += [(column, scores) for scores in (*alone, *orders)]
        else:
            means, kept = _level_means(x[:, column], count, shrunk)
            if kept.any():
                dropped = (1 - kept[:, None]) * (means - means[0])
                shrunk = shrunk - dropped[level_slots(x[:, column])]
                pooled += [(column, scores) for scores in _orders(means - dropped)]
    versions = [Scored.of(x, rewards, plain)] if plain else []
    return [*versions, Scored.of(x, shrunk, plain + pooled)] if pooled else versions


def _orders(means: Floats) -> list[Floats]:
    return [second - first for first, second in combinations(means.T, 2)]


def _level_means(codes: Floats, n_levels: int, rewards: Floats) -> tuple[Floats, Floats]:
    """Return slots x arms, and the share of each slot's differences from the pool that is real.

    The pool's means are in slot zero, and in the slots of levels without rows.
    """
    slots, overall = level_slots(codes), rewards.mean(axis=0)
    left = (rewards - overall) * (slots > 0)[:, None]
    left -= left.mean(axis=1, keepdims=True)
    sizes = np.bincount(slots[slots > 0], minlength=n_levels + 1).astype(float)
    sums = np.column_stack([np.bincount(slots, each, n_levels + 1) for each in left.T])
    means, kept = overall + sums / np.maximum(sizes, 1)[:, None], np.zeros(len(sizes))
    # Two rows of one level have its true mean in common, and no noise.
    n_pairs, squares = sizes @ (sizes - 1), np.sum(left**2)
    if n_pairs and (between := (np.sum(sums**2) - squares) / n_pairs) > 0:
        noise = max(squares / sizes.sum() - between, 0.0)
        # As by James and Stein's rule, less is taken of a variance that may well be chance.
        between = max(between - 2 * noise**2 / n_pairs / between, 0.0)
        np.divide(between * sizes, between * sizes + noise, out=kept, where=between * sizes > 0)
    return means, kept
