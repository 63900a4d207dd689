"""From a problem to its fit: the nuisances, the forest, the global fit, and their blend."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from llforest.design.training import TrainingData
from llforest.engine.blend import Blend
from llforest.engine.model import Model
from llforest.engine.runner import Runner
from llforest.errors import DataError
from llforest.families.fixed_effects import with_fixed_effects
from llforest.families.parts.family import Family
from llforest.families.parts.joint_fit import effect_pilot, joint_fit
from llforest.families.parts.means import BlendedLearners, MeanLearners
from llforest.families.parts.problem import Problem
from llforest.families.parts.treatments import LearntColumn
from llforest.families.state import State, state_of
from llforest.global_fit.learner import GlobalLearner
from llforest.global_fit.pilot import Pilot, fit_pilot
from llforest.global_fit.search import MIN_CLUSTERS, MIN_ROWS, GlobalSearch
from llforest.global_fit.task import Task
from llforest.tuning.blending import with_learners
from llforest.tuning.fitting import fit_model
from llforest.tuning.nuisance_forests import NuisanceForests
from llforest.tuning.user_estimators import UserEstimator


def for_data(family: Family, data: TrainingData) -> Family:
    """Return a family with the further parts that some data call for."""
    return with_fixed_effects(family) if data.columns_of("fixed_effects") else family


def fit_problem(
    family: Family, problem: Problem, runner: Runner, estimators: Mapping[str, Any]
) -> State:
    """Fit everything. `estimators` are the user's own, for some of the nuisances."""
    options = problem.options
    forests = NuisanceForests.on(problem.adjusted, problem.for_nuisances(options), runner)
    search = GlobalSearch(problem.adjusted, forests.candidates, options, runner)
    supplied = _with_learnt(family, problem, estimators) if estimators else problem
    has_global_fit = bool(options.global_fit) and search.has_enough_data
    learners = BlendedLearners(forests, search) if has_global_fit else MeanLearners(forests)
    problem = replace(problem, nuisances=family.nuisances.estimate(supplied, learners))
    joint = None
    if has_global_fit and family.nuisances.allows_joint_fit(problem):
        nuisances, joint = joint_fit(
            replace(supplied, nuisances=problem.nuisances), search, forests
        )
        problem = replace(problem, nuisances=nuisances)
    if problem.data.with_controls is not None:
        # Effects and weights that came with y_hat may vary with the controls, so they are not kept.
        forests, joint = NuisanceForests.on(problem.base, options, runner), None
        search = GlobalSearch(problem.base, forests.candidates, options, runner)
    pilot = None
    if has_global_fit and problem.treatments:
        pilot = joint.pilot if joint else effect_pilot(problem, search, forests)
        precision = pilot.precision if pilot else None
        problem = replace(problem, nuisances=replace(problem.nuisances, precision=precision))

    tuned = fit_model(problem.objective, forests.columns, forests.candidates, options, runner)
    if has_global_fit and not problem.treatments:
        pilot = _mean_pilot(problem, tuned.model, search, forests)
    others = [GlobalLearner(search, pilot, joint)] if pilot else []
    if (found := with_learners(tuned.model, others, problem.objective, runner)) is None:
        if options.global_fit is True:
            raise DataError(
                f"global_fit=True needs a covariate that varies, and at least {MIN_ROWS} rows and "
                f"{MIN_CLUSTERS} clusters with weight. Any treatment must vary in several "
                'clusters. Use global_fit="auto".'
            )
        return state_of(family, problem, tuned, Blend.of(tuned.model), runner)

    blend, shares = found
    last = [trial for trial in tuned.trials if trial["chosen"]][-1]
    own = {"stage": "global", "error": shares.error, "gain_in_se": shares.gain, "chosen": True}
    tuned = replace(tuned, trials=[*tuned.trials, last | own])
    return state_of(family, problem, tuned, blend, runner)


def _mean_pilot(
    problem: Problem, forest: Model, search: GlobalSearch, forests: NuisanceForests
) -> Pilot | None:
    """Return the pilot for a mean, which starts from the final forest and does not weight it."""
    task = Task.of(problem.base.outcomes[:, 0], problem.units.weight)
    local = np.nan_to_num(forest.out_of_bag[:, 0], nan=np.average(task.target, weights=task.weight))
    return fit_pilot(task, local, search, forests)


def _with_learnt(family: Family, problem: Problem, estimators: Mapping[str, Any]) -> Problem:
    """Return the problem as if the estimators' cross-fitted predictions had been supplied."""
    data, learnt = problem.data, {}
    for role in (role for role in family.equation.roles if role.name in estimators):
        own = UserEstimator(estimators[role.name], role.name, problem.adjusted, problem.options)
        for k, values in enumerate(family.nuisances.learn(problem, own)):
            key = f"{role.name}[{k}]" if role.several else role.name
            learnt[key] = LearntColumn(key, "number", values)
    return replace(problem, data=replace(data, roles=data.roles | learnt))
