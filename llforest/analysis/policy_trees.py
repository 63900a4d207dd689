"""Learns a policy tree, and estimates its value on rows that did not choose it."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints, Mask
from llforest.analysis.costs import require_payable
from llforest.analysis.findings import Findings
from llforest.analysis.learnt_rules import mark_of
from llforest.analysis.policy_values import Rewards
from llforest.analysis.selection import Selector
from llforest.design.coding import Arms
from llforest.design.columns import Table
from llforest.design.design import Design
from llforest.design.newdata import as_frame, read_newdata
from llforest.design.rule_columns import RuleColumns
from llforest.engine.constrained_search import Choices, best_rule_within, is_on_every_cut
from llforest.engine.policy_search import EXACT_DEPTH
from llforest.engine.rules import Cut, Rule, Split, assigned
from llforest.engine.sampling import derive_seed
from llforest.errors import DataError, DataWarning, OptionError, warn
from llforest.options import number, whole
from llforest.tuning.crossfit import MIN_CLUSTERS, N_FOLDS

_MAX_DEPTH = 8
_IDLE_SHARE = 0.1
_Path = tuple[tuple[Cut, bool], ...]


@dataclass(frozen=True, eq=False)
class Policy:
    """A rule, with a row of `leaves` for each leaf from the left, and its training rows' arms.

    A forest that was fitted on a matrix has its design in `by_position`, to name new columns.
    """

    rule: Rule
    columns: RuleColumns
    arms: Arms
    leaves: pd.DataFrame
    brief_rules: list[str]
    value: Findings
    fitted: pd.Series
    missing: str
    by_position: Design | None

    def predict(self, newdata: Any) -> pd.Series:
        """Return each row's arm, by its label."""
        if self.by_position is not None:
            newdata = as_frame(self.by_position, newdata, True)
        rows = read_newdata(self.columns.design, newdata, self.missing, False)
        arms = assigned(self.rule, self.columns.matrix(rows.table))
        found = _labelled(self.arms, arms, rows.index, self.fitted.attrs)
        return found if rows.withheld is None else found.mask(rows.withheld)


@dataclass(frozen=True)
class Limits:
    """The most mean cost per row, if there is a most, and the fewest rows in a leaf."""

    budget: float | None
    min_leaf_size: int

    @classmethod
    def checked(cls, budget: Any, min_leaf_size: Any) -> "Limits":
        """Read them as a user gives them."""
        if budget is not None:
            budget = number("of at least 0", lambda value: value >= 0)("budget", budget)
        return cls(budget, whole(1)("min_leaf_size", min_leaf_size))

    def charges(self, rewards: Rewards) -> Floats:
        """Return what counts against the budget. Without costs, that is being treated at all."""
        if self.budget is None:
            return np.zeros(rewards.costs.shape)
        require_payable(rewards.arms, rewards.by_arm, rewards.costs)
        is_treated = np.arange(len(rewards.arms.labels)) != rewards.arms.baseline
        return rewards.costs if rewards.costs.any() else rewards.costs + is_treated


def learn_policy(
    selector: Selector, depth: Any, cost: Any, variables: Any, limits: Limits, is_net: bool
) -> Policy:
    """Search all the rows for the rule, and repeat the search on folds for its value."""
    depth, data = whole(1, _MAX_DEPTH)("depth", depth), selector.data
    rewards = Rewards(selector, cost, "policy_tree", is_net)
    rows, units, table = rewards.rows, rewards.units, _variables(selector, variables)
    notes = [note for column in table.values() for note in selector.check(column)]
    if units.count < MIN_CLUSTERS:
        raise DataError(
            f"A policy tree needs at least {MIN_CLUSTERS} clusters (or rows) to be valued on rows "
            f"that did not choose it, and there are {units.count}."
        )
    columns = RuleColumns.of(table)
    everyone, share = columns.matrix(table), units.share[:, None]
    x, charges = everyone[rows], limits.charges(rewards)
    choices = Choices(x, share * rewards.values, share * charges, columns.factors)

    def searched(chosen: Mask | slice) -> Rule | None:
        own, budget = choices.take(chosen), np.inf if limits.budget is None else limits.budget
        least = ceil(limits.min_leaf_size * len(own.x) / len(x))
        return best_rule_within(
            own, depth, budget * share[chosen].sum(), least, selector.state.runner
        )

    def learnt(chosen: Mask) -> Rule:
        found = searched(chosen)
        return int(choices.costs.sum(axis=0).argmin()) if found is None else found

    if (rule := searched(slice(None))) is None:
        raise OptionError(
            f"No rule is within budget={limits.budget:g}. The cheapest arm costs "
            f"{choices.costs.sum(axis=0).min():.4g} per row."
        )
    seed = derive_seed(selector.state.problem.options.seed, "policy folds")
    draw = np.random.default_rng(seed).permutation(units.count)[units.codes]
    held_out = np.empty(len(rows), int)
    for fold in (draw % N_FOLDS == k for k in range(N_FOLDS)):
        held_out[fold] = assigned(learnt(~fold), x[fold])
    # Each fold helps to choose the others' rules, so the part of a rule that is chance counts
    # twice in the variance. Rules from two separate halves differ by two such parts.
    halves = [assigned(learnt(draw % 2 == k), x) for k in range(2)]
    search = f"the best of depth at most {depth}"
    if depth > EXACT_DEPTH:
        search = f"grown to depth {depth}, looking {EXACT_DEPTH} levels ahead,"
    if any(len(levels) > 2 for levels in choices.factors.levels):
        notes.append(
            "A factor's sets are cuts in the order of its levels' gains, or single levels."
        )
    notes += [
        f"The rule is {search} on all the rows' doubly robust scores. Its value is that of the "
        f"same search, in {N_FOLDS} folds that are each scored by the others' rule.",
        f"Those rules agree with this one for {units.mean(held_out == assigned(rule, x)):.0%} of "
        "the rows.",
    ]
    notes += _limit_notes(rewards, limits, choices, rule, depth)
    of_search = rewards.variance_between(*halves) / 2
    leaves = [
        (columns.describe(path), rewards.arms.labels[arm], *sizes)
        for path, arm, *sizes in _leaves(rule, x, units.share)
    ]
    return Policy(
        rule,
        columns,
        rewards.arms,
        pd.DataFrame(leaves, columns=["rule", "assign", "n", "share"]).set_index("rule"),
        [columns.describe(path, is_brief=True) for path, *_ in _leaves(rule, x, units.share)],
        rewards.value_of(held_out, "Cross-fitted value of the rule", notes, of_search),
        _labelled(rewards.arms, assigned(rule, everyone), data.index, mark_of(selector.state)),
        data.missing,
        None if data.from_formula else data.design,
    )


def _limit_notes(
    rewards: Rewards, limits: Limits, choices: Choices, rule: Rule, depth: int
) -> list[str]:
    """Say what the rule was held to, and warn if costs in other units kept it from spending."""
    notes = [f"No leaf is split to under {limits.min_leaf_size} rows."] * (limits.min_leaf_size > 1)
    if limits.budget is not None:
        what = "mean cost per row" if rewards.costs.any() else "share treated"
        spent = choices.spend(rule)
        notes.append(f"Its {what} is {spent:.4g}, within a budget of {limits.budget:.4g}.")
        is_idle = limits.budget > 0 and spent < _IDLE_SHARE * min(
            limits.budget, choices.costs.sum(0).max()
        )
        if (
            is_idle
            and rewards.is_net
            and rewards.costs.any()
            and rewards.units.mean(rewards.gains).max() > 0
        ):
            notes.append(
                "The rule leaves the budget nearly unspent, because cost is taken off the outcome "
                "and exceeds the gain. If it is in other units, pass subtract_cost=False."
            )
            warn(notes[-1], DataWarning)
    if notes and depth > 1 and not is_on_every_cut(choices.x, len(rewards.arms.labels)):
        notes.append("Where a limit binds, columns with many values are cut only at quantiles.")
    return notes


def _labelled(arms: Arms, positions: Ints, index: pd.Index, mark: dict[str, str]) -> pd.Series:
    labelled = pd.Series(pd.Index(arms.labels)[positions], index, name=arms.name)
    labelled.attrs = mark
    return labelled


def _variables(selector: Selector, wanted: Any) -> Table:
    """Return the columns as the user has them, without the formula's transforms."""
    data, design = selector.data, selector.data.adjusted_design
    names = data.design.table if wanted is None else wanted
    names = list(names) if pd.api.types.is_list_like(names) else [names]
    if not (names and all(isinstance(name, str) for name in names)):
        raise OptionError("variables must name at least one column of the training frame.")
    table = {name: data.named_column(name, "variables") for name in names}
    modelled = [
        c for r in selector.equation.roles if r.is_modelled for c in data.columns_of(r.name)
    ]
    for name, column in table.items():
        if any(name == each.name for each in modelled):
            raise OptionError(
                f"A rule cannot use {name!r}, which is not known before the treatment is chosen."
            )
        if any(each.declares_factor and each.columns == (name,) for each in design.factors):
            table[name] = column.as_factor()
    return table


def _leaves(
    rule: Rule, x: Floats, share: Floats, path: _Path = ()
) -> Iterator[tuple[_Path, int, int, float]]:
    """Yield each leaf's path, arm, rows and share, from the left."""
    if not isinstance(rule, Split):
        yield path, rule, len(x), float(share.sum())
        return
    left = rule.cut.goes_left(x)
    yield from _leaves(rule.left, x[left], share[left], (*path, (rule.cut, True)))
    yield from _leaves(rule.right, x[~left], share[~left], (*path, (rule.cut, False)))
