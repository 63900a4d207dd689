"""The correction that was chosen, others on the same trees, and the error without any."""

from dataclasses import replace
from typing import Any

from llforest.engine.blend import Blend
from llforest.engine.columns import sort_columns
from llforest.families.state import State
from llforest.options import CORRECTION, ListedColumns, Options
from llforest.tuning.fitting import plain_forest_error, tune_correction
from llforest.tuning.resolution import resolve_options, term_names, tree_variable_names


def chosen_params(state: State) -> dict[str, Any]:
    """Return the settings that can be chosen from the data, by option name."""
    problem, tuned, options = state.problem, state.tuned, state.tuned.options
    params: dict[str, Any] = {}
    if problem.corrected:
        params["enable_ll_split"] = len(tuned.split_terms) > 0
        if params["enable_ll_split"]:
            params["ll_split_variables"] = term_names(tuned.split_terms, problem.data.design)
            params["ll_split_lambda"] = options.ll_split_lambda
            params["ll_split_cutoff"] = options.ll_split_cutoff
        if isinstance(variables := options.tree_variables, ListedColumns):
            params["tree_variables"] = tree_variable_names(variables, problem.data.design)
        elif variables:
            params["tree_variables"] = variables
        params["linear_correction_variables"] = term_names(tuned.model.terms, problem.data.design)
        params["ll_degree"], params["ll_lambda"] = options.ll_degree, options.ll_lambda
    if problem.options.global_fit and problem.has_covariates:
        params["global_fit"] = state.global_fit is not None
    return params | {
        name: getattr(options, name) for name in ("min_node_size", *problem.options.tuned)
    }


def with_correction(state: State, changes: dict[str, Any]) -> Blend:
    """Return the blend with some of the correction's options changed, and the rest tuned again.

    A global fit keeps its share, unless the variables are changed, which asks for the forest alone.
    """
    problem, tuned = state.problem, state.tuned
    model, design = tuned.model, problem.data.design
    asked = problem.options if problem.corrected else Options()
    correction = {name: getattr(asked, name) for name in CORRECTION}
    if len(model.terms) and {"linear_correction_variables", "ll_degree"}.isdisjoint(changes):
        correction["linear_correction_variables"] = tuple(term_names(model.terms, design))
        correction["ll_degree"] = tuned.options.ll_degree
    options = replace(tuned.options, **correction | changes)
    options = resolve_options(options, design, True, model.sample.n_blocks)
    screen = state.screen(options)
    changed = tune_correction(model.forest, options, tuned.split_terms, screen, state.runner).model
    if "linear_correction_variables" in changes:
        return Blend.of(changed)
    return state.blend.with_forest(changed)


def uncorrected_error(state: State) -> float:
    """Return the loss without a correction. Trees grown on residuals are no fair comparison."""
    tuned = state.tuned
    if len(tuned.split_terms) == 0:
        return tuned.uncorrected_error
    columns = sort_columns(state.problem.x, state.problem.base.factors)
    return plain_forest_error(state.screen(), columns, tuned.options, state.runner)
