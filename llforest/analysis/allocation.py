"""Shares a budget among some rows, by a Qini curve's rule."""

from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats
from llforest.analysis.candidates import as_effects, one_for_each_output
from llforest.analysis.costs import costs_by_arm, read_costs, require_payable
from llforest.analysis.missing import report_missing
from llforest.analysis.qini import Qini, checked_spend
from llforest.design.columns import Column, read_column
from llforest.design.computed import compute_column, parse_argument
from llforest.design.frames import column_of, row_vector
from llforest.design.newdata import as_frame, read_newdata
from llforest.engine.sampling import derive_seed
from llforest.errors import OptionError
from llforest.user_code import user_variables


def assignments(qini: Qini, newdata: Any, spend: Any, cost: Any, priorities: Any) -> pd.Series:
    """Return each row's arm. A row that has no priority gets none."""
    spend, plan, rewards = checked_spend(spend), qini.plan, qini.rewards
    problem, arms = qini.selector.state.problem, rewards.arms
    if newdata is None:
        if not (cost is None and priorities is None):
            raise OptionError("cost and priorities are for newdata. Ask for another curve instead.")
        index, rows = problem.data.index, rewards.rows
        effects, costs, weight, folds = (
            plan.effects,
            rewards.costs,
            rewards.units.weight,
            plan.folds,
        )
    else:
        frame = as_frame(problem.data.design, newdata, not problem.data.from_formula)
        new = _NewRows(qini, frame)
        effects, costs, index = new.effects(priorities), new.costs(cost), frame.index
        rows = np.flatnonzero(np.isfinite(effects).all(axis=1))
        effects, costs, weight, folds = effects[rows], costs[rows], np.ones(len(rows)), None
    draw = np.random.default_rng(derive_seed(problem.options.seed, "ties")).random(len(rows))
    path = plan.path(effects, costs, weight=weight, folds=folds, tie_breaker=draw)
    positions = np.zeros(len(index), int)
    positions[rows] = np.array(plan.order)[path.arms(spend)]
    found = pd.Series(pd.Index(arms.labels)[positions], index, name=arms.name)
    return found if len(rows) == len(index) else found.where(np.isin(np.arange(len(index)), rows))


class _NewRows:
    """Reads a frame's priorities and costs as the curve's were read, unless others are given."""

    def __init__(self, qini: Qini, frame: pd.DataFrame) -> None:
        self.qini, self.frame, self.state = qini, frame, qini.selector.state

    def effects(self, priorities: Any) -> Floats:
        """Return rows x outputs."""
        state, data = self.state, self.state.problem.data
        if priorities is not None:
            parts = one_for_each_output(state.problem, priorities, "priorities")
        elif self.qini.priorities is not None:
            parts = [self._portable(each, "priorities") for each in self.qini.priorities]
        else:
            rows = read_newdata(data.design, self.frame, data.missing, not data.from_formula)
            found = state.blend.estimate(rows, state.runner) / state.problem.unit
            return report_missing(state, found, rows, "no arm")
        return as_effects([self._column(each, "priorities") for each in parts], "priorities")

    def costs(self, cost: Any) -> Floats:
        """Return rows x arms."""
        arms, given = self.qini.rewards.arms, self.qini.rewards.by_arm
        if cost is None:
            by_arm = {arm: self._portable(each, "cost") for arm, each in given.items()}
        else:
            by_arm = costs_by_arm(arms, cost)
        costs = read_costs(arms, by_arm, self._column, len(self.frame))
        require_payable(arms, by_arm, costs)
        if costs[:, arms.baseline].any():
            raise OptionError("The baseline must cost nothing, as it did in the curve.")
        return costs

    def _portable(self, given: Any, argument: str) -> Any:
        """Return what means the same on other rows: a number, an expression, or a column's name."""
        if np.isscalar(given):
            return given
        column, table = self.qini.selector.column(given, argument), self.state.problem.data.table
        if column.name in table and np.array_equal(column.values, table[column.name].values, True):
            return column.name
        raise OptionError(
            f"The curve's {argument} came as values for the training rows. Give those of the new "
            f"rows too, as assign(newdata, spend=..., {argument}=...)."
        )

    def _column(self, given: Any, argument: str) -> Column:
        if not isinstance(given, str):
            return read_column(row_vector(given, self.frame.index, argument), argument)
        names = list(map(str, self.frame.columns))
        expression = parse_argument(given, names, argument)
        table = {
            name: read_column(column_of(self.frame, name, "newdata"), name)
            for name in expression.columns
        }
        return compute_column(expression, table, user_variables(), names)
