"""What a rule for assigning the treatment is worth."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from llforest._typing import Floats, Ints
from llforest.analysis.averages import check_rows
from llforest.analysis.findings import Findings
from llforest.analysis.missing import usable_rows
from llforest.analysis.potential_outcomes import arm_gains, baseline_scores, required_arms
from llforest.analysis.selection import Selector
from llforest.design.coding import Arms, is_binary
from llforest.design.columns import Column, as_level
from llforest.design.text import numbers_in
from llforest.errors import DataError, OptionError, some_of
from llforest.inference.averages import weighted_mean
from llforest.inference.uncertainty import combine


class Rewards:
    """Each usable row's doubly robust reward in each arm: over the baseline's, and net of cost."""

    def __init__(self, selector: Selector, cost: Any, method: str) -> None:
        self.selector, self.arms = selector, required_arms(selector, method)
        self.rows = usable_rows(selector.state)
        self.units = selector.state.problem.units.take(self.rows)
        self.costs = _costs(selector, self.arms, cost, self.rows)
        gains, noise = arm_gains(selector, self.arms)
        self.values, self.noise = gains[self.rows] - self.costs, noise[self.rows]
        self.cautions = check_rows(selector, self.rows, "all", "The rows")

    def variance_between(self, first: Ints, second: Ints) -> float:
        """Return the sampling variance of the difference between two rules' values."""
        difference = _at(self.values, first) - _at(self.values, second)
        return float(combine([weighted_mean(difference, self.units)], self.units).cov[0, 0])

    def value_of(self, arm: Ints, title: str, notes: list[str], further: float = 0.0) -> Findings:
        """Estimate a rule's value and gains. `further` is a variance that they all share."""
        selector, arms = self.selector, self.arms
        own, noise = _at(self.values, arm), _at(self.noise, arm)
        parts, notes = {}, [selector.comparison, *notes]
        if selector.equation.is_unconfounded:
            level, level_noise = (each[self.rows] for each in baseline_scores(selector))
            parts["value"] = weighted_mean(level + own, self.units, level_noise + noise)
            notes.append("The value is the mean outcome under the rule, less any cost.")
        else:
            notes.append("Gains take the effect on everyone to be that on compliers like them.")
        for other in (arms.baseline, *arms.others):
            name = f"gain_over[{arms.labels[other]}]"
            if len(arms.labels) == 2:
                name = "gain_over_none" if other == arms.baseline else "gain_over_all"
            gain = own - self.values[:, other]
            parts[name] = weighted_mean(gain, self.units, noise - self.noise[:, other])
            if not (further or gain.any()):
                notes.append(
                    f"The rule puts everyone in one arm, so {name} is zero and has no test."
                )
        notes.append(
            "Each gain is over putting everyone in one arm, and is per row of the whole sample. "
            "Higher outcomes count as better."
        )
        if self.costs.any():
            means = zip(arms.labels, self.units.mean(self.costs), strict=True)
            listed = ", ".join(f"{mean:.4g} for {arms.name} = {k}" for k, mean in means if mean)
            notes.append(f"Mean cost: {listed or 0}.")
        found = combine(list(parts.values()), self.units)
        found = replace(found, cov=found.cov + further)
        return Findings.of(
            selector.state, found, pd.Index(list(parts)), title, notes + self.cautions
        )


def _at(values: Floats, arm: Ints) -> Floats:
    return np.take_along_axis(values, arm[:, None], axis=1)[:, 0]


def rule_value(selector: Selector, assignments: Any, cost: Any) -> Findings:
    """Estimate the value of the user's own rule."""
    rewards = Rewards(selector, cost, "evaluate_policy")
    arms, rows = rewards.arms, rewards.rows
    is_code = isinstance(assignments, str) and assignments not in arms.labels
    if np.isscalar(assignments) and not is_code:
        assignments = np.full(len(selector.data.index), assignments)
    column = selector.column(assignments, "assignments")
    arm = _read_arms(arms, column.take(rows))
    received = selector.equation.treatment_values(selector.data)[rows]
    if np.array_equal(received == 1, np.equal.outer(arm, arms.others)):
        raise OptionError(
            "assignments is the treatment itself, and a rule must be set before that. The value "
            'of what was done is the mean outcome; for its gain, use target_sample="treated".'
        )
    shares = np.bincount(arm, rewards.units.share, len(arms.labels))
    listed = ", ".join(
        f"{share:.1%} to {arms.name} = {k}" for k, share in zip(arms.labels, shares, strict=True)
    )
    notes = [f"The rule assigns {listed}.", *selector.check(column, rewards.values)]
    return rewards.value_of(arm, "Value of the rule", notes)


def _read_arms(arms: Arms, column: Column) -> Ints:
    """Return each row's position among the arms."""
    if column.missing.any():
        raise DataError("assignments has missing values. Give every row an arm.")
    factor = column.as_factor().compact()
    are_labels = set(factor.levels) <= set(arms.labels)
    if column.kind == "bool":
        # True equals 1, but says whom to treat unless it is itself an arm's label.
        are_labels = all(isinstance(label, bool) for label in arms.labels)
    if are_labels or column.is_factor or not is_binary(column.values):
        return np.array([_position(arms, each, "assignments") for each in factor.levels])[
            factor.codes
        ]
    if len(arms.labels) > 2:
        raise OptionError(f"assignments must be arms ({some_of(arms.labels)}), not yes or no.")
    return np.where(column.values == 1, arms.others[0], arms.baseline)


def _position(arms: Arms, label: Any, argument: str) -> int:
    for position, own in enumerate(arms.labels):
        if own == as_level(label) or str(own) == str(label):
            return position
    raise OptionError(
        f"{argument} has {label!r}, which is not an arm of {arms.name!r} ({some_of(arms.labels)})."
    )


def _costs(selector: Selector, arms: Arms, cost: Any, rows: Ints) -> Floats:
    """Return rows x arms. A cost that names no arm is that of each arm but the baseline."""
    by_arm = dict.fromkeys(arms.others, cost)
    is_by_arm = is_list_like(cost) and len(cost) <= len(arms.labels)
    if isinstance(cost, Mapping) or (is_by_arm and isinstance(cost, pd.Series)):
        by_arm = {_position(arms, label, "cost"): each for label, each in cost.items()}
    elif is_by_arm:
        if len(cost) < len(arms.labels):
            raise OptionError(
                f"cost must list all the arms ({some_of(arms.labels)}), or be a dict."
            )
        by_arm = dict(enumerate(cost))
    costs = np.zeros((len(rows), len(arms.labels)))
    for arm, each in by_arm.items():
        if isinstance(each, str) or not np.isscalar(each):
            each = numbers_in(selector.column(each, "cost").take(rows), "cost")
        costs[:, arm] = each
    if not np.isfinite(costs).all():
        raise DataError("cost has missing or infinite values.")
    return costs
