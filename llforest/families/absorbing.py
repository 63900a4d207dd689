"""The nuisances of a forest for effects, beside fixed effects.

Write M for demeaning, u = w - w_level(x) and v = M u. The outcome is
``fixed effects + y_level(x) + tau(x) u``. The forest regresses y - y_hat on w - w_hat = v, so y_hat
must also hold tau(x) u - tau(x) v, which is not a sum of fixed effects unless tau is constant.
A pilot estimate of tau supplies it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from llforest._typing import Floats
from llforest.design.columns import Column
from llforest.errors import DataError, some_of
from llforest.families.problem import Centring, Problem
from llforest.tuning.nuisances import NuisanceForests
from llforest.tuning.within import WithinFit

if TYPE_CHECKING:
    from llforest.families.effects import EffectFamily

# A column with fewer steps than this in a standard deviation is discrete, and not just rounded.
_STEPS_PER_SPREAD = 15


def rounding_step(values: Floats) -> float:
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


def exposure_mean(
    problem: Problem, forests: NuisanceForests, exposure: Column, supplied: Floats | None
) -> tuple[Floats, Floats]:
    """Return an exposure's mean given the fixed effects and covariates, and its part in x."""
    absorber, values = problem.absorber, exposure.values
    assert absorber is not None
    within = absorber.demean(values)
    step = rounding_step(values)
    if not within.any() or (np.abs(within).max() <= 2 * step < values.std() / _STEPS_PER_SPREAD):
        names = some_of(column.name for column in problem.data.columns_of("fixed_effects"))
        raise DataError(
            f"The fixed effects ({names}) absorb all of {exposure.name!r}"
            f"{' but its rounding error' * bool(within.any())}, so no effect is identified. It "
            "must change within their groups: use fewer or coarser fixed effects."
        )
    known = 0.0 if supplied is None else supplied
    # One seed for all makes a treatment that is its own instrument exactly that.
    fit = WithinFit(absorber, forests, values - known).fit("treatment", level=supplied is None)
    if np.std(fit.residual) <= 1e-6 * np.std(within):
        raise DataError(
            f"The covariates and the fixed effects determine {exposure.name!r} exactly, so no "
            "effect is identified. Remove the covariate that copies it."
        )
    return values - fit.residual, known + fit.functions[:, 0]


def with_outcome(
    family: EffectFamily,
    problem: Problem,
    forests: NuisanceForests,
    centring: Centring,
    exogenous: Floats | None,
) -> Centring:
    """Add y_hat and y_level. With an instrument, only the `exogenous` part of u can fit tau."""
    absorber, data, outcome = problem.absorber, problem.data, problem.base.outcomes[:, 0]
    assert absorber is not None
    treatments, supplied = family.treatment_values(data), data.roles.get("y_hat")
    u = treatments - centring["w_level"]
    v = treatments - family.expected_treatments(data, centring)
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
    return centring.replacing("y_hat", y_hat).replacing("y_level", level)
