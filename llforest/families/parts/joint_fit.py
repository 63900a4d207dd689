"""Global fits of the outcome on the covariates and the treatments together.

Such a fit sees less noise than one without the treatments, and lets the arms share what they have
in common.
"""

from dataclasses import replace

import numpy as np

from llforest._typing import Floats
from llforest.design.coding import is_binary
from llforest.engine.queries import Points
from llforest.engine.sample import Sample
from llforest.families.parts.equation import Nuisances
from llforest.families.parts.problem import Problem
from llforest.global_fit.learner import JointFit
from llforest.global_fit.pilot import Pilot, fit_pilot
from llforest.global_fit.search import GlobalSearch
from llforest.global_fit.task import Task
from llforest.inference.random_effects import RandomEffects, pooled_columns, total_at
from llforest.inference.regressions import least_squares
from llforest.tuning.blas import one_blas_thread
from llforest.tuning.blending import choose_shares
from llforest.tuning.loss import Objective
from llforest.tuning.nuisance_forests import NuisanceForests

# A row's pull on its level's mean treatment biases an average by about this many standard errors,
# once it is multiplied by the root of the number of rows.
_MOST_PULL = 0.25


class Treatments:
    """A problem's treatments, their `expected` values, and both on a binary variable's scale."""

    def __init__(self, problem: Problem) -> None:
        self.problem, data = problem, problem.data
        self.values = values = problem.effects.treatment_values(data)
        self.expected = problem.effects.expected_treatments(data, problem.nuisances["w_hat"])
        are_arms = [is_binary(column) for column in values.T]
        self.centre = np.where(are_arms, 0, values.mean(axis=0))
        self.unit = np.where(are_arms, 1, 2 * values.std(axis=0))

    def task(self, adjusters: Floats | None = None) -> Task:
        """Return the regression of the outcome on the treatments."""
        outcome, weight = self.problem.base.outcomes[:, 0], self.problem.units.weight
        return Task.of(outcome, weight, (self.values - self.centre) / self.unit, adjusters)

    @one_blas_thread()
    def adjusters(self, base: Sample) -> Floats:
        """Return what the level is adjusted for, so that it leaves no confounding in the effects.

        That is the propensities, and the mean treatment at each level of the pooled factors
        (Mundlak, 1978). Where those levels are many and small, the propensities are left out: the
        others' in a level hold a row's own treatment, and pooling would pass it on to its y_hat.
        """
        weight = self.problem.units.weight
        if len(pooled_columns(base)) == 0:
            return self.expected
        pool, points = RandomEffects(base, np.ones((len(weight), 1)), weight), Points(base.x)
        own, pull = np.zeros(self.values.shape), 0.0
        for k, values in enumerate(self.values.T):
            centred = values - np.average(values, weights=weight)
            effects = pool.fit(centred)
            own[:, [k]] = total_at(effects, points)
            moved = own[:, [k]] - total_at(effects, Points(base.x, base.clusters))
            pull = max(pull, (weight * centred) @ moved[:, 0] / (weight @ centred**2))
        is_leaky = pull * np.sqrt(np.count_nonzero(weight)) > _MOST_PULL
        return own if is_leaky else np.hstack([own, self.expected])

    def explained(self, weight: Floats) -> Floats:
        """Return what constant effects of their residuals add to y_hat."""
        residuals, root = self.values - self.expected, np.sqrt(weight)
        left = self.problem.base.outcomes[:, 0] - self.problem.nuisances["y_hat"]
        return residuals @ least_squares(residuals * root[:, None], left * root)


def effect_pilot(problem: Problem, search: GlobalSearch, forests: NuisanceForests) -> Pilot | None:
    """Return the pilot for some effects, if the data allow one."""
    treatments, y_hat = Treatments(problem), problem.nuisances["y_hat"]
    task, explained = treatments.task(), treatments.explained(problem.units.weight)
    if (level := problem.nuisances.estimates.get("y_level")) is None:
        return fit_pilot(task, y_hat + explained, search, forests)
    # Fixed effects are part of y_hat and w_hat, and must not look like noise or like a level.
    residuals = problem.objective.multipliers
    task = Task.of(task.target - y_hat + level, task.weight, residuals)
    return fit_pilot(task, level + explained, search, forests)


def joint_fit(
    problem: Problem, search: GlobalSearch, forests: NuisanceForests
) -> tuple[Nuisances, JointFit | None]:
    """Blend y_hat unless it was supplied, and return the effects that were found with it."""
    treatments, nuisances, base = Treatments(problem), problem.nuisances, search.base
    # The pilot always starts from the forest's y_hat, so a fit's own y_hat gives that fit again.
    is_supplied = "y_hat" in problem.data.roles
    local = nuisances["y_hat"]
    if is_supplied:
        local = forests.to_be_blended().mean(base.outcomes[:, 0], "outcome")
    start = replace(problem, nuisances=nuisances.replacing(y_hat=local))
    if (pilot := effect_pilot(start, search, forests)) is None:
        return nuisances, None
    task = pilot.steadied(treatments.task(treatments.adjusters(base)))
    if (ensemble := search.ensemble(task, "outcome", tries_indices=pilot.tries_indices)) is None:
        return nuisances, None
    readout = np.eye(task.n_blocks)[:, 1:] / treatments.unit
    found = JointFit(ensemble.read_out(readout), task, treatments.unit, pilot)
    if is_supplied:
        return nuisances, found
    functions = ensemble.mean(Points(base.x, base.clusters), search.runner, task.adjusters)
    gains = functions @ readout * (treatments.expected - treatments.centre)
    overall = base.confine(functions[:, :1] + gains.sum(axis=1, keepdims=True))
    # The targets must not hold this fit's own effects, or its errors in those would excuse it.
    objective = Objective.of(base, problem.options).with_precision(pilot.precision)
    targets = base.outcomes - treatments.explained(objective.weight)[:, None]
    shares = choose_shares(replace(objective, targets=targets), [local[:, None], overall])
    return nuisances.replacing(y_hat=shares.estimates[:, 0]), found
