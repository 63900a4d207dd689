"""Local slopes, and their debiased averages."""

from dataclasses import replace

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.design import variation
from llforest.design.newdata import Rows
from llforest.engine.equation import Penalties
from llforest.engine.queries import Points
from llforest.engine.sampling import some_rows
from llforest.engine.smoother import build_smoother
from llforest.engine.terms import SQUARE, Terms
from llforest.errors import DataError
from llforest.inference.averages import Estimate
from llforest.inference.riesz import Basis, Representer
from llforest.results.state import State
from llforest.tuning.correction import penalty_rows
from llforest.tuning.screening import Listed

# The best lambda for predictions can shrink slopes to nothing, so they get at most this.
MAX_SLOPE_LAMBDA = 0.01
# The forest's own average slope only has to be roughly right, as the score corrects it.
_MARGEFF_TREES = 500
_MARGEFF_ROWS = 20_000


def _listed_columns(state: State) -> tuple[int, ...] | None:
    variables = state.problem.request.correction.variables
    if isinstance(variables, Listed) and (variables.columns or variables.squares):
        return variables.columns + variables.squares
    return None


def local_coefficients(state: State, points: Points) -> tuple[Terms, Floats]:
    """Return terms, and their local coefficients.

    Screening sets weak slopes to zero, so every column gets one unless the user listed columns.
    """
    model, request = state.fitted.model, state.problem.request.correction
    candidates, listed = state.screen().candidates, _listed_columns(state)
    squared = model.terms.column[model.terms.kind == SQUARE]
    chosen = (candidates.kind != SQUARE) | np.isin(candidates.column, squared)
    if listed is not None:
        chosen &= np.isin(candidates.column, [*listed, *model.terms.column])
    terms = candidates.take(chosen)
    lam = state.fitted.lam
    if request.lam is None:
        lam = (
            (min(lam[0], MAX_SLOPE_LAMBDA), lam[1])
            if isinstance(lam, tuple)
            else min(lam, MAX_SLOPE_LAMBDA)
        )
    penalties = Penalties(penalty_rows(lam, np.ones(len(terms), bool))[None], model.by_term)
    smoother = build_smoother(model.forest, model.sample, terms, state.runner)
    return terms, smoother.slopes(points, penalties, state.runner) / state.problem.unit


def in_user_units(
    state: State, rows: Rows, points: Points, terms: Terms, coefficients: Floats
) -> pd.DataFrame:
    """Apply the chain rule, from the terms back to the user's variables."""
    design, model, slopes = state.problem.data.design, state.fitted.model, {}
    by_column = coefficients * terms.derivatives(rows.x)
    for change in variation.changes(design):
        name = change.variable
        involved = variation.columns_of(design, name)[terms.column]
        if not involved.any():
            continue
        if change.levels is None:
            inner = variation.derivative(design, rows.table, rows.x, name)[:, terms.column]
            slopes[change.label] = (by_column * inner)[:, involved].sum(axis=1)
            continue
        # Once trees split on a factor, no neighbour has another level, so predict at both.
        low, high = (
            model.estimate(replace(points, x=design.varied(rows.table, name, level)), state.runner)
            for level in change.levels
        )
        slopes[change.label] = (high - low) / state.problem.unit
    return pd.DataFrame(slopes, index=rows.index)


def average_changes(
    state: State, rows: Ints, residuals: Floats, importance: pd.Series
) -> tuple[Estimate, list[str]]:
    """Return each variable's average finite difference, with its Riesz correction."""
    model, design, runner = state.fitted.model, state.problem.data.design, state.runner
    changes = variation.changes(design)
    if not changes:
        raise DataError("No covariate varies, so there are no marginal effects.")
    units, x = state.problem.units.take(rows), model.sample.x[rows]
    in_correction = np.isin(np.arange(x.shape[1]), model.terms.column)
    basis = Basis(x, importance.to_numpy()[design.term_of] + in_correction)
    representer = Representer(basis.evaluate(x), units)

    some = some_rows(len(rows), _MARGEFF_ROWS, state.problem.request.seed)
    table = {name: column.take(rows[some]) for name, column in design.table.items()}
    clusters = model.sample.clusters[rows[some]]
    fewer = replace(model, forest=model.forest.trees(0, _MARGEFF_TREES))
    effects, influences = [], []
    for change in changes:
        name = change.variable
        low, high = change.levels or variation.neighbouring_values(
            table[name].values, design.table[name].values
        )
        width = np.broadcast_to(1.0 if change.levels else np.subtract(high, low), some.shape)
        below, above = design.varied(table, name, low), design.varied(table, name, high)
        ends = [fewer.estimate(Points(end, clusters), runner) for end in (below, above)]
        difference = (ends[1] - ends[0]) / width / state.problem.unit
        known = np.isfinite(difference) & ~(np.isinf(below) | np.isinf(above)).any(axis=1)
        if not known.any():
            raise DataError(f"{name!r} is missing in every row that has weight.")
        share = units.weight[some][known] / units.weight[some][known].sum()
        plug_in = share @ difference[known]
        on_basis = (
            share / width[known] @ (basis.evaluate(above[known]) - basis.evaluate(below[known]))
        )
        correction = representer(on_basis) * residuals[rows]
        influence = correction - units.mean(correction)
        scale = units.weight.sum() / units.weight[some][known].sum()
        influence[some[known]] += scale * (difference[known] - plug_in)
        effects.append(plug_in + units.mean(correction))
        influences.append(influence)
    covariance = units.covariance(np.column_stack(influences))
    return units.estimate(np.array(effects), covariance), [change.label for change in changes]
