"""From a problem to its fit: the nuisances, the forest, and any global fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

from llforest.engine.runner import Runner
from llforest.errors import OptionError
from llforest.families.effects import EffectFamily
from llforest.families.exposures import LearntColumn
from llforest.families.global_fits import with_global_fit
from llforest.families.problem import Problem, State
from llforest.families.supplied_nuisances import nuisance_cautions
from llforest.tuning.fitting import fit_model
from llforest.tuning.global_fit.search import GlobalSearch
from llforest.tuning.learners import Learner
from llforest.tuning.nuisances import NuisanceForests


def fit_problem(problem: Problem, runner: Runner, estimators: Mapping[str, Any]) -> State:
    """Fit everything. `estimators` are the user's own, for some of the nuisances."""
    options = problem.options
    forests = NuisanceForests.on(problem.adjusted, problem.for_nuisances(options), runner)
    search = GlobalSearch(problem.adjusted, forests.candidates, options, runner)
    if options.global_fit and problem.absorber is None:
        forests = replace(forests, search=search)
    supplied = _with_learnt(problem, estimators)
    centring = problem.family.estimate_nuisances(supplied, forests)
    cautions = nuisance_cautions(replace(supplied, centring=centring), forests)
    problem = replace(problem, centring=centring, nuisance_cautions=cautions)
    if problem.data.with_controls is not None:
        # The effects that came with y_hat may vary with the controls, so they are not kept.
        forests = NuisanceForests.on(problem.base, options, runner)
        search = search.restricted_to(problem.base, forests.candidates)
    fitted = fit_model(problem.objective, forests.columns, forests.candidates, options, runner)
    if options.global_fit:
        fitted = with_global_fit(problem, fitted, search)
    return State(problem, fitted, runner)


def _with_learnt(problem: Problem, estimators: Mapping[str, Any]) -> Problem:
    """Return the problem as if the estimators' cross-fitted predictions had been supplied."""
    if not estimators:
        return problem
    if problem.absorber is not None:
        raise OptionError(
            f"An estimator for {next(iter(estimators))} would take the fixed effects for effects "
            "of the covariates. With fixed effects, leave the nuisances to the forest."
        )
    family, data, learnt = cast(EffectFamily, problem.family), problem.data, {}
    for role in family.roles:
        if role.name in estimators:
            learner = Learner(estimators[role.name], role.name, problem.adjusted, problem.options)
            for k, values in enumerate(family.learn(data, learner)):
                key = f"{role.name}[{k}]" if role.several else role.name
                learnt[key] = LearntColumn(key, "number", values)
    return replace(problem, data=replace(data, roles=data.roles | learnt))
