"""Gain against spend, when a budget goes first to the most predicted effect for its cost."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.analysis.candidates import as_effects, one_for_each_output, prediction_cautions
from llforest.analysis.costs import require_payable
from llforest.analysis.findings import Curve, Findings
from llforest.analysis.held_out import HeldOutEffects, covariance_of_fits
from llforest.analysis.policy_values import Rewards
from llforest.analysis.selection import Selector
from llforest.errors import DataError
from llforest.inference.averages import weighted_mean
from llforest.inference.spending import SpendingPath
from llforest.inference.uncertainty import SamplingDistribution, combine
from llforest.options import number
from llforest.tuning.crossfit import N_FOLDS

UNTARGETED = "untargeted"
_N_POINTS = 40
# The curve's slope is measured between this share of a spend below it and above it.
_WINDOW = 0.25
checked_spend = partial(number("of at least 0", lambda value: value >= 0), "spend")


class Strategy:
    """A way to spend, valued on the rows' scores. Arms are in the path's order."""

    def __init__(self, path: SpendingPath, rewards: Rewards, order: list[int]) -> None:
        self.path, self.units = path, rewards.units
        self.gains, self.costs, self.noise = (
            path.changes(each[:, order]) for each in (rewards.gains, rewards.costs, rewards.noise)
        )
        self.weighted_gains = self.units.share[path.row] * self.gains

    def gain(self, spend: float) -> float:
        """Return the mean gain."""
        return float(np.sum(self.path.taken(spend) * self.weighted_gains))

    def by_row(self, spend: float) -> Floats:
        """Return two rows: values whose mean is the gain, and their factors on the noise.

        If a sample's best rows happen to cost more, fewer are paid for. So each row is charged its
        cost above the mean, at the curve's slope.
        """
        path, taken, slope = self.path, self.path.taken(spend), 0.0
        if 0 < spend < path.most * (1 - 1e-9):
            low, high = (1 - _WINDOW) * spend, min((1 + _WINDOW) * spend, path.most)
            slope = (self.gain(high) - self.gain(low)) / (high - low)
        cost = path.by_row(taken * self.costs)
        values = path.by_row(taken * self.gains) - slope * (cost - self.units.mean(cost))
        return np.array([values, path.by_row(taken * self.noise)])


@dataclass(frozen=True, eq=False)
class Plan:
    """Spending by some `effects`, as rows x outputs, and the strategies to compare it with."""

    rewards: Rewards
    effects: Floats
    folds: Ints | None = None

    @property
    def order(self) -> list[int]:
        """The arms, with the baseline first."""
        return [self.rewards.arms.baseline, *self.rewards.arms.others]

    @property
    def rivals(self) -> list[str]:
        """No targeting, and with several arms each one alone."""
        arms = self.rewards.arms
        return [UNTARGETED, *(f"only {arms.labels[k]}" for k in arms.others if len(self.order) > 2)]

    def path(self, effects: Floats, costs: Floats, **options: Any) -> SpendingPath:
        """Return the path for some effects, and costs in the arms' own order."""
        from_zero = np.insert(effects, 0, 0, axis=1)
        return SpendingPath.of(from_zero, costs[:, self.order], **options)

    def _strategy(self, effects: Floats, costs: Floats, folds: Ints | None) -> Strategy:
        path = self.path(effects, costs, weight=self.rewards.units.weight, folds=folds)
        return Strategy(path, self.rewards, self.order)

    @cached_property
    def targeted(self) -> Strategy:
        """Each row's own effects and costs decide."""
        return self._strategy(self.effects, self.rewards.costs, self.folds)

    @cached_property
    def untargeted(self) -> Strategy:
        """Rows are picked at random, for the arms that are best on average."""
        units, costs = self.rewards.units, self.rewards.costs
        means = units.mean(self.effects)
        # Without targeting, the money is still spent.
        means = means if means.max() > 0 else 1.0 * (np.arange(len(means)) == means.argmax())
        everyone = np.ones((len(costs), 1))
        return self._strategy(everyone * means, everyone * units.mean(costs), None)

    @cached_property
    def others(self) -> list[Strategy]:
        """The rivals' strategies."""
        alone = np.eye(self.effects.shape[1])[: len(self.rivals) - 1]
        costs = self.rewards.costs
        return [
            self.untargeted,
            *(self._strategy(self.effects * k, costs, self.folds) for k in alone),
        ]

    def by_row(self, spend: float, rivals: list[Strategy]) -> list[Floats]:
        """Return those of the gain, and of its difference from each of some rivals'."""
        own = self.targeted.by_row(spend)
        differences = [own - each.by_row(spend) for each in rivals]
        # Where two strategies are the same, rounding must not look like a difference.
        return [own, *(d * (np.abs(d[0]).max() > 1e-9 * np.abs(own[0]).max()) for d in differences)]


class Qini:
    """A `plan`, with those from two `halves` of the rows if its effects were cross-fitted."""

    def __init__(self, selector: Selector, cost: Any, priorities: Any) -> None:
        self.selector, self.rewards = selector, Rewards(selector, cost, "qini_curve")
        rewards, arms = self.rewards, self.rewards.arms
        require_payable(arms, rewards.by_arm, rewards.costs)
        if rewards.costs[:, arms.baseline].any():
            raise DataError(
                f"The baseline, {arms.name} = {arms.labels[arms.baseline]}, must cost nothing. "
                "Give each other arm's cost above the baseline's."
            )
        self.priorities, self.halves, notes = self._read(priorities), [], []
        if self.priorities is None:
            found: HeldOutEffects = selector.held_out_effects
            self.plan = Plan(rewards, found.effects[rewards.rows], found.folds[rewards.rows])
            self.halves = [Plan(rewards, each[rewards.rows]) for each in found.halves]
            notes.append(
                f"Priorities are predicted effects, cross-fitted on {N_FOLDS} folds that each "
                "spend the same per row. Standard errors allow for the chance in those fits."
            )
        else:
            columns = [selector.column(each, "priorities") for each in self.priorities]
            effects = as_effects([each.take(rewards.rows) for each in columns], "priorities")
            self.plan = Plan(rewards, effects)
            names = ", ".join(each.name for each in columns if each.name != "priorities")
            notes.append(f"Priorities: {names or 'as supplied'}.")
            notes += prediction_cautions(selector, columns)
        self.notes = [selector.comparison, *notes, *self._reading_notes(), *rewards.notes]

    def _read(self, priorities: Any) -> list[Any] | None:
        """Return what was given for each output; or None for the forest's own predictions."""
        if priorities is None:
            return None
        parts = one_for_each_output(self.selector.state.problem, priorities, "priorities")
        columns = [self.selector.column(each, "priorities") for each in parts]
        return None if self.selector.are_own_predictions(columns) else parts

    def _reading_notes(self) -> list[str]:
        return [
            "Spend is the mean cost per row, and gain the rise in the mean outcome, with no cost "
            "taken off. Higher outcomes count as better. Untargeted spending picks rows at random.",
            "An arm is never given where its priority is not positive, so no more than "
            f"{self.plan.targeted.path.most:.4g} is spent.",
            *self.rewards.cost_notes(),
        ]

    @cached_property
    def grid(self) -> Floats:
        """Even spends, up to where no strategy has more to buy."""
        most = max(self.plan.targeted.path.most, self.plan.untargeted.path.most)
        return np.linspace(0, most, _N_POINTS + 1)[1:] if most > 0 else np.zeros(1)

    def _distribution(self, rows_of: Any) -> SamplingDistribution:
        """Return the means of the rows' values that a function of a plan gives."""
        units = self.rewards.units
        parts = [
            partial(weighted_mean, values, units, noise) for values, noise in rows_of(self.plan)
        ]
        found = combine(parts, units)
        if not self.halves:
            return found
        first, second = ([values for values, _ in rows_of(each)] for each in self.halves)
        return replace(found, cov=found.cov + covariance_of_fits(first, second, units))

    def gains(self, spend: Any) -> Findings:
        """Estimate the gain at a spend, or at each of several, and its difference from rivals'."""
        is_several = pd.api.types.is_list_like(spend)
        spends = [checked_spend(each) for each in (spend if is_several else [spend])]
        if not spends:
            raise DataError("spend must have at least one number.")
        found = self._distribution(lambda p: [v for s in spends for v in p.by_row(s, p.others)])
        labels = ["gain", f"gain_over_{UNTARGETED}"]
        labels += [f"gain_over[{name}]" for name in self.plan.rivals[1:]]
        index, title = pd.Index(labels), f"Gain from spending {spends[0]:.4g} per row"
        if is_several:
            index = pd.MultiIndex.from_product([spends, labels], names=["spend", None])
            title = "Gain by spend per row"
        notes = list(self.notes)
        if (np.diag(found.cov) == 0).any():
            notes.append("Where two strategies are the same, the difference is 0 and has no test.")
        return Findings.of(self.selector.state, found, index, title, notes)

    @cached_property
    def curve(self) -> Findings:
        """The gain along the grid."""
        found = self._distribution(lambda plan: [plan.targeted.by_row(s) for s in self.grid])
        index = pd.Index(self.grid, name="spend")
        return Curve.of(self.selector.state, found, index, "Gain by spend per row", self.notes)

    @cached_property
    def over_untargeted(self) -> Findings:
        """Its difference from the gain without targeting."""
        found = self._distribution(lambda p: [p.by_row(s, [p.untargeted])[1] for s in self.grid])
        return replace(self.curve, unconfined=found)

    @cached_property
    def rival_gains(self) -> dict[str, list[float]]:
        """Each rival's own gain along the grid."""
        pairs = zip(self.plan.rivals, self.plan.others, strict=True)
        return {name: [each.gain(spend) for spend in self.grid] for name, each in pairs}

    def frame(self, alpha: float) -> pd.DataFrame:
        """Return the curve with its band, its difference from no targeting, and the rivals."""
        own = self.curve.frame(alpha).drop(columns=["statistic", "p_value"])
        difference = self.over_untargeted.frame(alpha)[own.columns].add_prefix("difference_")
        difference = difference.rename(columns={"difference_estimate": "difference"})
        return pd.concat([own, difference, pd.DataFrame(self.rival_gains, own.index)], axis=1)
