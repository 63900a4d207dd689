"""How much worse a forest does without each variable."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats
from llforest.analysis.missing import require_covariates, usable_rows
from llforest.design.variation import blanked, variable_groups
from llforest.engine.columns import sort_columns
from llforest.engine.terms import candidate_terms
from llforest.families.state import State
from llforest.inference.averages import weighted_mean
from llforest.inference.uncertainty import combine
from llforest.tuning.fitting import fit_model

_TREE_SHARE, _MIN_TREES = 1 / 4, 200


def loss_without(state: State, variables: Any) -> pd.Series:
    """Return the rise in out-of-bag loss when each variable, or group of them, is left out."""
    require_covariates(state, "importance")
    usable_rows(state)
    design, objective = state.problem.data.design, state.problem.objective
    wanted = list(design.table) if variables is None else variables
    groups = variable_groups(design, wanted, "variables")
    # The full forest is grown again, so that it differs from the others in its variables alone.
    estimates = np.stack([_refitted(state, own) for own in [(), *groups.values()]], axis=1)
    rows = np.arange(len(estimates))
    losses = objective.losses(estimates, rows)
    known = np.isfinite(losses).all(axis=1) & (objective.weight > 0)
    units = replace(state.problem.units, weight=objective.population_weight).take(known)
    rises = (losses[known, 1:] - losses[known, :1]).T
    found = combine([weighted_mean(each, units) for each in rises], units)
    importance = pd.Series(found.params, list(groups), name="importance")
    importance.attrs["std_err"] = dict(
        zip(groups, np.sqrt(np.diag(found.cov)).tolist(), strict=True)
    )
    return importance


def _refitted(state: State, left_out: tuple[str, ...]) -> Floats:
    """Return out-of-bag estimates. The nuisances keep every variable, so no confounder is lost."""
    problem, chosen = state.problem, state.tuned.options
    x = blanked(problem.data.design, problem.x, left_out)
    objective = replace(problem.objective, sample=replace(problem.objective.sample, x=x))
    options = replace(
        chosen,
        num_trees=max(_MIN_TREES, int(_TREE_SHARE * chosen.num_trees)),
        ci_group_size=1,
        enable_ll_split=len(state.tuned.split_terms) > 0,
        ll_lambda=problem.options.ll_lambda,
        ll_degree=problem.options.ll_degree,
        tree_variables=problem.options.tree_variables,
        tune_parameters="none",
    )
    columns, candidates = sort_columns(x, problem.base.factors), candidate_terms(objective.sample)
    return fit_model(objective, columns, candidates, options, state.runner).model.out_of_bag
