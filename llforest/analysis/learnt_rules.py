"""Recognises rows that were picked by a policy tree which those same rows chose.

A forest keeps no record of the trees that it was asked for. So a tree's predictions carry a mark,
which pandas hands on to whatever is computed from them. A vector that has lost its mark is held
against the best rule on the columns that it depends on.
"""

import hashlib
from dataclasses import replace

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.policy_search import EXACT_DEPTH, best_rule
from llforest.engine.rules import Rule, Split, assigned
from llforest.engine.terms import MOST_DUMMIES
from llforest.families.state import State
from llforest.inference.leakage import is_from_one_covariate
from llforest.inference.separation import deciding_columns

_MOST_GROUPS, _MOST_COLUMNS = 8, 4
# Among this many cuts, a user's own is unlikely to be the best by chance.
_MANY_CUTS = 100
_LEAST_ROWS = 20


def mark_of(state: State) -> dict[str, str]:
    """Return the `attrs` of a tree's predictions. They name the outcomes that chose it."""
    outcomes = np.ascontiguousarray(state.problem.base.outcomes)
    return {"policy_tree_chosen_on": hashlib.sha256(outcomes.tobytes()).hexdigest()[:16]}


def follows_best_rule(state: State, values: Floats, rewards: Floats, checked: Ints) -> bool:
    """Whether some groups of the usable rows are those of the tree that earns the most.

    `rewards` is those rows x arms. The groups' columns are looked for on the `checked` ones.
    """
    if np.isnan(values).any() or not 2 <= len(np.unique(values)) <= _MOST_GROUPS:
        return False
    x = state.problem.base.factors.expanded(state.problem.x[state.usable], MOST_DUMMIES)
    x = x[:, deciding_columns(x[checked], values[checked])]
    if not 0 < x.shape[1] <= _MOST_COLUMNS:
        return False
    weighted = state.problem.units.weight[state.usable, None] * rewards
    for depth in range(1, max(EXACT_DEPTH, min(x.shape[1], 3)) + 1):
        rule = best_rule(x, weighted, depth, state.runner)
        exact, rounded = (assigned(each, x) for each in (rule, _rounded(rule, x)))
        # Anyone might pick round cuts, so groups that those give too are taken as the user's own.
        if _is_from_arms(values, exact, x) and not _is_from_arms(values, rounded, x):
            return True
    return False


def _rounded(rule: Rule, x: Floats) -> Rule:
    """Move each cut that is one of many to the nearest round number."""
    if not isinstance(rule, Split):
        return rule
    cut, column = rule.cut, x[:, rule.cut.column]
    distinct = np.unique(column[~np.isnan(column)])
    if len(distinct) >= _MANY_CUTS and cut.threshold < distinct[-1]:
        step = 10 ** np.round(np.log10(np.ptp(distinct))) / 20
        low, high = distinct[np.searchsorted(distinct, cut.threshold, "right") - 1 :][:2]
        if not low <= (nearest := np.round((low + high) / 2 / step) * step) <= high:
            cut = replace(cut, threshold=float(nearest))
    return Split(cut, _rounded(rule.left, x), _rounded(rule.right, x))


def _is_from_arms(values: Floats, arms: Ints, x: Floats) -> bool:
    """Whether groups of rows are a rule's arms, or an arm's rows that meet one more condition."""
    if len(np.unique(arms + 1j * values)) == len(np.unique(arms)):
        return True
    for inside in (values == level for level in np.unique(values)):
        own = arms == arms[inside][0]
        if inside.sum() >= _LEAST_ROWS and own[inside].all():
            is_condition = is_from_one_covariate(1.0 * inside[own], x[own])
            if is_condition and not is_from_one_covariate(1.0 * inside, x):
                return True
    return False
