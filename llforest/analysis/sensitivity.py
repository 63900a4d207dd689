"""How far omitted confounders could move an average effect."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from llforest._typing import Ints
from llforest.analysis.averages import POPULATIONS, check_rows, population_notes
from llforest.analysis.findings import design_notes
from llforest.analysis.missing import usable_rows
from llforest.analysis.selection import Selector
from llforest.design.roles import role_of
from llforest.design.variation import blanked, variable_groups
from llforest.engine.sample import Bounds
from llforest.errors import OptionError, quietly
from llforest.families.fitting import fit_problem
from llforest.families.parts.outputs import Outputs
from llforest.families.parts.scores import Scores
from llforest.families.state import EffectState
from llforest.inference.omitted_variables import (
    BiasBound,
    Variances,
    benchmark_shares,
    equal_shares,
    linear_gains,
    strength,
)
from llforest.options import number

# Large weights can take the debiased variance to zero, which would claim that nothing can bias
# the estimate. Below this share of the plain variance, it is not believed.
_LEAST_DEBIASED = 0.25
_BENCHMARK_TREES = 500
_SUPPOSED = "(supposed)"

_share = number("from 0 to below 1", lambda value: 0 <= value < 1)


@dataclass(frozen=True, eq=False)
class Confounding:
    """Each output's bound and its `scenarios`, which have cf_y, cf_d and any observed rho."""

    bounds: list[BiasBound]
    scenarios: list[pd.DataFrame]
    rho: float
    null: float
    outputs: Outputs
    index: pd.Index
    limits: Bounds
    title: str
    notes: list[str]

    def frame(self, alpha: float) -> pd.DataFrame:
        """Return the bounds and their confidence limits, in each scenario."""
        frames = []
        for bound, own, *limits in zip(self.bounds, self.scenarios, *self.limits, strict=True):
            factor = strength(own["cf_y"].to_numpy(), own["cf_d"].to_numpy(), self.rho)
            ends: dict[str, Any] = {
                "estimate": bound.estimate,
                "bound_lower": bound.end(factor, -1),
                "bound_upper": bound.end(factor, 1),
                "ci_lower": bound.end(factor, -1, alpha),
                "ci_upper": bound.end(factor, 1, alpha),
            }
            frames.append(own.assign(**{key: np.clip(end, *limits) for key, end in ends.items()}))
        return pd.concat(frames).set_axis(self.outputs.stack([own.index for own in frames]))

    def robustness_values(self, alpha: float) -> pd.DataFrame:
        """Return the shares at which each bound, and its confidence limit, reach the null."""
        values = [
            [equal_shares(bound.factor_to_reach(self.null, a), self.rho) for a in (None, alpha)]
            for bound in self.bounds
        ]
        return pd.DataFrame(values, self.index.copy(), ["estimate", "interval"])


def confounding(
    selector: Selector, target_sample: str, benchmark: Any, supposed: dict[str, Any]
) -> Confounding:
    """Bound each output's average. `supposed` has the user's cf_y, cf_d, rho and null."""
    wording, problem, outputs = selector.wording, selector.state.problem, selector.outputs
    if not selector.equation.is_unconfounded:
        raise OptionError(
            "sensitivity() is for treatments that are as good as random given the covariates. "
            + wording.sensitivity_remedy
        )
    shares = {name: _share(name, supposed[name]) for name in ("cf_y", "cf_d")}
    rho = number("from -1 to 1", lambda value: abs(value) <= 1)("rho", supposed["rho"])
    null = number("that is finite", np.isfinite)("null", supposed["null"])
    target, rows = selector.scores[0].checked_target(target_sample), usable_rows(selector.state)
    notes = population_notes(selector, target) + check_rows(selector, rows, target, "The rows")
    bounds = []
    for scores in selector.scores:
        estimate = selector.averages.average(scores.output, target, rows)
        plain = _variances(scores, target, rows, estimate.value)
        variances = _debiased(plain, scores, target, rows)
        if variances.of_representer < _LEAST_DEBIASED * plain.of_representer:
            variances = plain
            note = "A few weights are so large that their variance is taken as it is, not debiased."
            notes.append(scores.about(note))
        bounds.append(BiasBound.of(estimate, variances))
    scenarios = [{_SUPPOSED: shares} for _ in bounds]
    if benchmark is not None:
        for label, found in _benchmarks(selector, target, benchmark).items():
            for own, values in zip(scenarios, found, strict=True):
                own[label] = dict(zip(("cf_y", "cf_d", "observed_rho"), values, strict=True))
    return Confounding(
        bounds,
        [
            pd.DataFrame.from_dict(own, orient="index").rename_axis("confounder")
            for own in scenarios
        ],
        rho,
        null,
        outputs,
        outputs.index if outputs.kind else pd.Index([wording.average_keys[target]]),
        problem.objective.sample.bounds,
        f"Bounds on the {wording.effect_name.lower()}{POPULATIONS[target]}",
        [*notes, *design_notes(selector.state)],
    )


def _variances(scores: Scores, target: str, rows: Ints, estimate: float) -> Variances:
    """Return the two variances, with the representer's as a plain mean square."""
    weight, residual = scores.balancing_weight(target)[rows], scores.residual[rows]
    treatment = scores.treatment_residual[rows]
    if target == "overlap" and len(scores.problem.outputs) == 1:
        # This average is the coefficient of a partially linear model, whose residual counts.
        residual = scores.outcome_residual[rows] - estimate * treatment
    return Variances(residual**2, weight**2, weight * treatment, scores.units.take(rows))


def _debiased(plain: Variances, scores: Scores, target: str, rows: Ints) -> Variances:
    """Use 2 m(alpha) - alpha^2, on which errors in the propensities have no first-order effect."""
    if target == "overlap" or not scores.has_arms:
        return plain
    arm, other = (chance[rows] for chance in scores.arm_chances)
    is_counted = np.isin(rows, scores.population(target, rows)).astype(float)
    tilt = {"treated": arm, "control": other}.get(target, 1.0)
    numerator = 2 * is_counted * tilt * (1 / arm + 1 / other) - plain.numerator
    return replace(plain, numerator=numerator, normaliser=is_counted)


def _benchmarks(selector: Selector, target: str, wanted: Any) -> dict[str, list[tuple[float, ...]]]:
    """Return each output's gains from each group of covariates."""
    groups = variable_groups(selector.data.adjusted_design, wanted, "benchmark")
    # The full fit is repeated as the short ones are made, so that only the covariates differ.
    full = _refitted(selector, target, ())
    return {
        label: [
            benchmark_shares(
                long.variances, short.variances, short.estimate - long.estimate, short.linear_gains
            )
            for long, short in zip(full, _refitted(selector, target, variables), strict=True)
        ]
        for label, variables in groups.items()
    }


class _Refit(NamedTuple):
    """An output's average, and what the variables that were left out add to its two residuals."""

    estimate: float
    variances: Variances
    linear_gains: tuple[float, float]


def _refitted(selector: Selector, target: str, left_out: tuple[str, ...]) -> list[_Refit]:
    """Return each output's result from forests that lack some variables."""
    family, problem, data = selector.state.family, selector.state.problem, selector.data
    supplied = {role.name for role in family.equation.roles if role.is_nuisance}
    roles = {key: column for key, column in data.roles.items() if role_of(key) not in supplied}
    num_trees = min(problem.options.num_trees, _BENCHMARK_TREES)
    options = replace(problem.options, num_trees=num_trees, tune_parameters="none")
    if options.global_fit:
        options = replace(options, global_fit="auto")
    problem = replace(problem, data=replace(data, roles=roles), options=options).without(left_out)
    x = selector.state.problem.adjusted.x
    is_left_out = blanked(data.adjusted_design, np.ones((1, x.shape[1])), left_out)[0] == 0
    # The fit itself has warned of all this.
    with quietly():
        state = cast(EffectState, fit_problem(family, problem, selector.state.runner, {}))
        averages, rows, found = state.averages, usable_rows(state), []
        for scores in averages.scores:
            estimate = averages.average(scores.output, target, rows).value
            variances = _variances(scores, target, rows, estimate)
            residuals = np.column_stack([scores.residual, scores.assignment_residual])[rows]
            gains = linear_gains(residuals, x[rows], is_left_out, variances.units)
            found.append(_Refit(estimate, variances, (gains[0], gains[1])))
    return found
