"""A problem's residuals, as the test of a constant effect and the cross-fitted ranks read them."""

from dataclasses import replace
from typing import cast

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.runner import Runner
from llforest.engine.sample import EffectSample
from llforest.engine.sampling import derive_seed, some_rows
from llforest.families.parts.problem import Problem
from llforest.inference.heterogeneity import Evidence, fit_constant_effects
from llforest.inference.patterns import Patterns
from llforest.inference.regressions import without_gaps
from llforest.tuning.loss import MAX_TUNING_ROWS, Objective
from llforest.tuning.nuisance_forests import NuisanceForests

LEVEL = "predicted outcome"
# A factor with more levels than this has patterns only for its common ones.
_MOST_DUMMIES = 1000


def pattern_evidence(problem: Problem, strata: Ints | None, runner: Runner) -> Evidence:
    """Return what a constant effect's residuals say for each pattern, in the user's units."""
    sample, seed = cast(EffectSample, problem.objective.sample), problem.options.seed
    outcome, treatments = sample.outcomes[:, 0], sample.treatments
    instruments = treatments if sample.instruments is None else sample.instruments
    strata = np.unique(0 * sample.clusters if strata is None else strata, return_inverse=True)[1]
    weight, precision = problem.units.weight, problem.nuisances.precision
    if precision is None:
        residual = fit_constant_effects(outcome, treatments, instruments, weight, strata).residual
        precision = 1 / NuisanceForests.on(problem.base, problem.options, runner).noise(residual)
    weight = weight * (precision / precision.max()) ** 2
    fit = fit_constant_effects(outcome, treatments, instruments, weight, strata)
    x, level = problem.x, problem.nuisances.estimates.get("y_level", problem.nuisances["y_hat"])
    if problem.data.with_controls is None and "y_hat" not in problem.data.roles:
        x = np.column_stack([x, level])
    used = np.flatnonzero(weight)
    rows = used[some_rows(len(used), MAX_TUNING_ROWS, seed)]
    dummies = sample.factors.common_dummies(x[rows], _MOST_DUMMIES)
    columns = dummies.matrix(x[rows])
    patterns = Patterns.of(columns, _correlations(columns, level[rows]), dummies)
    clusters = np.where(weight > 0, sample.clusters, sample.clusters[used[0]])
    fit = replace(fit, influence=fit.influence / sample.unit)
    return Evidence(patterns, x, fit, clusters, strata, derive_seed(seed, "patterns"))


def _correlations(x: Floats, level: Floats) -> Floats:
    """Return each column's absolute correlation with the level."""
    columns = without_gaps(np.column_stack([x, level]))
    columns /= np.where(columns.any(axis=0), np.abs(columns).max(axis=0), 1)
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1)
    return np.abs(columns[:, -1] @ columns[:, :-1]).round(9)


def objective_on(problem: Problem, rows: Ints, effects: Floats) -> Objective | None:
    """Return the objective on some rows, once some `effects` are taken out of their outcomes."""
    equation, data, base = problem.effects, problem.data, problem.base
    if not equation.is_estimable(data, rows):
        return None
    nuisances, precision = problem.nuisances.take(rows), problem.nuisances.precision
    explained = (effects * problem.unit * problem.objective.sample.multipliers[rows]).sum(axis=1)
    nuisances = nuisances.replacing(y_hat=nuisances["y_hat"] + explained)
    objective = equation.objective(data, rows, base.take(rows), nuisances, problem.options)
    return objective if precision is None else objective.with_precision(precision[rows])
