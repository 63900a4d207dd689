"""Effects for each row from a fit that never saw its cluster, and the chance in such fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.queries import Points
from llforest.engine.sampling import derive_seed
from llforest.errors import DataError
from llforest.families.fitting import refit
from llforest.families.state import EffectState
from llforest.inference.averages import weighted_mean
from llforest.inference.uncertainty import Units, combine
from llforest.tuning.crossfit import N_FOLDS, deal_folds

# Fits on some rows, and returns the effects at others as rows x outputs.
Learner = Callable[[Ints, Ints], Floats]
# A fit on half of the rows is noisier than one on all the folds but one, by about this ratio.
_NOISE_RATIO = (1 / 2) / (1 - 1 / N_FOLDS)


@dataclass(frozen=True, eq=False)
class HeldOutEffects:
    """`effects` is rows x outputs. The `halves` are those from two disjoint halves of the rows."""

    effects: Floats
    folds: Ints
    halves: tuple[Floats, Floats]


def cross_fitted(state: EffectState, learner: Learner) -> HeldOutEffects:
    """Predict each fold from all the others."""
    base, seed = state.problem.base, derive_seed(state.problem.options.seed, "held out")
    folds, used = deal_folds(base, seed), state.problem.units.weight > 0
    effects, everyone = np.zeros((len(folds), len(state.problem.outputs))), np.arange(len(folds))
    # Rows without weight are in no fit, so any fold's fit will do for them.
    folds = np.maximum(folds, 0)
    for own in (folds == fold for fold in range(N_FOLDS)):
        effects[own] = learner(everyone[used & ~own], everyone[own])
    half = deal_folds(base, seed, 2)
    first, second = (learner(everyone[used & (half == k)], everyone) for k in range(2))
    return HeldOutEffects(effects, folds, (first, second))


def own_learner(state: EffectState) -> Learner:
    """Return the forest's own estimator, with its nuisances as they are."""

    def learner(train: Ints, rows: Ints) -> Floats:
        problem = state.problem
        if not problem.effects.is_estimable(problem.data, train):
            raise DataError(
                "Effects cannot be cross-fitted, because an arm is in too few clusters (or rows). "
                "Give priorities that were made without these rows."
            )
        tuned = {name: getattr(state.tuned.options, name) for name in problem.options.tuned}
        options = replace(problem.options, tune_parameters="none", **tuned)
        fit = refit(state.family, replace(problem, options=options), train, state.runner)
        found = fit.blend.estimate(Points(problem.x[rows]), state.runner) / fit.problem.unit
        known = np.isfinite(fit.out_of_bag).all(axis=1)
        return np.where(
            np.isnan(found), fit.out_of_bag[known].mean(axis=0) if known.any() else 0, found
        )

    return learner


def covariance_of_fits(first: list[Floats], second: list[Floats], units: Units) -> Floats:
    """Return what cross-fitting adds to the covariance of some means, given their rows' values.

    Each fold helps to fit the others' effects, so the part of a fit that is chance counts twice in
    the variance. The values under the two halves' fits differ by two such parts.
    """
    parts = [weighted_mean(a - b, units) for a, b in zip(first, second, strict=True)]
    return combine(parts, units).cov / 2 * _NOISE_RATIO
