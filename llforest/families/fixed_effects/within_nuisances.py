"""The nuisances of a forest for effects, beside fixed effects.

Write M for demeaning, u = w - w_level(x) and v = M u. The outcome is
``fixed effects + y_level(x) + tau(x) u``. The forest regresses y - y_hat on w - w_hat = v, so y_hat
must also hold tau(x) u - tau(x) v, which is not a sum of fixed effects unless tau is constant.
A pilot estimate of tau supplies it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from llforest._typing import Floats
from llforest.design.columns import Column
from llforest.errors import DataError, OptionError, some_of
from llforest.families.parts.equation import Nuisances
from llforest.families.parts.means import MeanLearners
from llforest.families.parts.nuisances import MEANS, EffectNuisances, NuisanceModel, Within
from llforest.families.parts.problem import Problem
from llforest.families.parts.statements import Statement, listed
from llforest.families.parts.supplied_nuisances import nuisance_cautions
from llforest.inference.absorption import Absorber
from llforest.tuning.nuisance_forests import NuisanceForests
from llforest.tuning.user_estimators import UserEstimator
from llforest.tuning.within import WithinFit

# A column with fewer steps than this in a standard deviation is discrete, and not just rounded.
_STEPS_PER_SPREAD = 15


def absorber_on(problem: Problem, rows: Any) -> Absorber:
    """Return what takes the fixed effects out of a column of some rows."""
    groupings = [column.numbered[rows] for column in problem.data.columns_of("fixed_effects")]
    return Absorber(groupings, problem.units.weight[rows])


@dataclass(frozen=True)
class WithinNuisances(NuisanceModel):
    """The family's `own` nuisances given the fixed effects too; and y_level and w_level."""

    own: EffectNuisances

    def shapes(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        """Add the two levels."""
        n_rows, shapes = len(problem.x), self.own.shapes(problem)
        return shapes | {"y_level": (n_rows,), "w_level": (n_rows, len(problem.treatments))}

    def learn(self, problem: Problem, estimator: UserEstimator) -> Sequence[Floats]:
        """Refuse a user's estimator."""
        raise OptionError(
            f"An estimator for {estimator.argument} would take the fixed effects for effects "
            "of the covariates. With fixed effects, leave the nuisances to the forest."
        )

    def describe(self, problem: Problem) -> list[Statement]:
        """Name the fixed effects, and what is fitted beside them."""
        names = listed([column.name for column in problem.data.columns_of("fixed_effects")])
        text = f"Fixed effects for {names} are absorbed"
        if problem.data.adjusted_design.formula.terms:
            text += (
                ", together with linear terms and out-of-bag forests in the covariates, and the "
                "effect is learnt from what they leave of the outcome and the treatment"
            )
        if supplied := [words for name, words in MEANS.items() if problem.data.columns_of(name)]:
            text += f"; we supplied the covariates' part of {listed(supplied)}"
        return [Statement(text, ("robinson1988",))]

    def estimate(self, problem: Problem, learners: MeanLearners) -> Nuisances:
        """Estimate the treatments' means, then the family's further nuisances, then y_hat."""
        self.own.check_identified(problem)
        absorber, forests, data = absorber_on(problem, slice(None)), learners.forests, problem.data
        mean = partial(_within_mean, problem, absorber, forests)
        levels: Any = [None] * len(problem.treatments)
        if supplied := data.columns_of("w_hat"):
            given = np.column_stack([column.values for column in supplied])
            levels = problem.effects.expected_treatments(data, given).T
        found = map(mean, problem.treatments, levels)
        w_hat, w_level = map(np.column_stack, zip(*found, strict=True))
        within = Within(problem, forests, absorber.demean, mean)
        nuisances, exogenous = self.own.absorbed(w_hat, within)
        nuisances = nuisances.replacing(w_level=w_level)
        nuisances = _with_outcome(problem, absorber, forests, nuisances, exogenous)
        cautions = nuisance_cautions(replace(problem, nuisances=nuisances), forests, within.demean)
        return replace(nuisances, cautions=cautions)


def _rounding_step(values: Floats) -> float:
    """Return how coarsely some numbers were stored: in single precision, or to a few digits."""
    largest = np.abs(values).max()
    with np.errstate(over="ignore"):
        is_single = np.array_equal(values.astype(np.float32), values)
    steps = [float(np.spacing(np.float32(largest)))] if is_single else [0.0]
    # Whole numbers are counts as often as they are rounded, so only decimals are taken to be.
    if not np.array_equal(values, values.round()):
        scaled = (values * 10.0**digits for digits in range(1, 9))
        is_whole = [np.allclose(each, each.round(), 2e-7 * is_single, 1e-6) for each in scaled]
        steps += [10.0 ** -(1 + is_whole.index(True))] if any(is_whole) else []
    return max(steps)


def _within_mean(
    problem: Problem,
    absorber: Absorber,
    forests: NuisanceForests,
    column: Column,
    supplied: Floats | None,
) -> tuple[Floats, Floats]:
    """Return a column's mean given the fixed effects and covariates, and its part in x."""
    values = column.values
    within = absorber.demean(values)
    step = _rounding_step(values)
    if not within.any() or (np.abs(within).max() <= 2 * step < values.std() / _STEPS_PER_SPREAD):
        names = some_of(column.name for column in problem.data.columns_of("fixed_effects"))
        raise DataError(
            f"The fixed effects ({names}) absorb all of {column.name!r}"
            f"{' but its rounding error' if within.any() else ''}, so no effect is identified. It "
            "must change within their groups: use fewer or coarser fixed effects."
        )
    known = 0.0 if supplied is None else supplied
    # One seed for all makes a treatment that is its own instrument exactly that.
    fit = WithinFit(absorber, forests, values - known).fit("treatment", level=supplied is None)
    if np.std(fit.residual) <= 1e-6 * np.std(within):
        raise DataError(
            f"The covariates and the fixed effects determine {column.name!r} exactly, so no "
            "effect is identified. Remove the covariate that copies it."
        )
    return values - fit.residual, known + fit.functions[:, 0]


def _with_outcome(
    problem: Problem,
    absorber: Absorber,
    forests: NuisanceForests,
    nuisances: Nuisances,
    exogenous: Floats | None,
) -> Nuisances:
    """Add y_hat and y_level. With an instrument, only the `exogenous` part of u can fit tau."""
    equation, data, outcome = problem.effects, problem.data, problem.base.outcomes[:, 0]
    treatments, supplied = equation.treatment_values(data), data.roles.get("y_hat")
    u = treatments - nuisances["w_level"]
    v = treatments - equation.expected_treatments(data, nuisances["w_hat"])
    known = 0.0 if supplied is None else supplied.values
    target = outcome - known
    if exogenous is not None:
        instrument = absorber.weight[:, None] * absorber.demean(exogenous)
        target = target - (u - exogenous) @ np.linalg.solve(instrument.T @ v, instrument.T @ target)
    fit = WithinFit(absorber, forests, target, u if exogenous is None else exogenous)
    functions = fit.fit("outcome", level=supplied is None).functions
    level, pilot = known + functions[:, 0], functions[:, 1:]
    residual = absorber.demean(outcome - level - (pilot * u).sum(axis=1))
    y_hat = outcome - residual - (pilot * v).sum(axis=1)
    return nuisances.replacing(y_hat=y_hat, y_level=level)
