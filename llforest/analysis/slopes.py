"""Local slopes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from llforest._typing import Floats, Mask
from llforest.analysis.missing import report_missing
from llforest.design import variation
from llforest.design.design import Design
from llforest.design.newdata import Rows
from llforest.engine.model import Model
from llforest.engine.terms import SQUARE
from llforest.errors import NoEstimateWarning, warn
from llforest.families.state import State
from llforest.options import ListedColumns
from llforest.tuning.correction import penalty_rows

# The best lambda for predictions can shrink slopes to nothing, so they get at most this.
MAX_SLOPE_LAMBDA = 0.01


def _slope_model(state: State) -> Model:
    """Return the model whose coefficients are the slopes.

    Screening sets weak slopes to zero, so every column gets one unless the user listed columns.
    """
    model, asked = state.forest, state.problem.options
    candidates, listed = state.screen().candidates, asked.linear_correction_variables
    squared = model.terms.column[model.terms.kind == SQUARE]
    chosen = (candidates.kind != SQUARE) | np.isin(candidates.column, squared)
    if isinstance(listed, ListedColumns) and (listed.columns or listed.squares):
        dummies = model.sample.dummies
        positions = [*listed.columns, *listed.squares, *model.terms.positions(dummies)]
        chosen &= np.isin(candidates.positions(dummies), positions)
    terms, ll_lambda = candidates.take(chosen), state.tuned.options.ll_lambda
    assert ll_lambda is not None
    if asked.ll_lambda is None:
        first, *level = ll_lambda if isinstance(ll_lambda, tuple) else [ll_lambda]
        first = min(first, MAX_SLOPE_LAMBDA)
        ll_lambda = (first, level[0]) if level else first
    lambdas = penalty_rows(ll_lambda, np.ones(len(terms), bool), model.sample.n_blocks)
    penalties = replace(model.penalties, ll_lambda=lambdas[None])
    return replace(model, terms=terms, penalties=penalties, bias_residuals=None)


def report_fixed_variables(design: Design) -> None:
    """Warn of each variable that gets NaN because it cannot be varied."""
    for name in design.table:
        if reason := variation.why_fixed(design, name):
            warn(f"{reason} It gets NaN.", NoEstimateWarning)


@dataclass(frozen=True, eq=False)
class _Along:
    """The `Direction` in which some rows move as one variable rises."""

    design: Design
    rows: Rows
    name: str

    @property
    def columns(self) -> Mask:
        return variation.columns_of(self.design, self.name)

    def derivative(self) -> Floats:
        return variation.derivative(self.design, self.rows.table, self.rows.x, self.name)

    def ends(self) -> tuple[Floats, Floats, Floats]:
        table, name = self.rows.table, self.name
        ends = variation.neighbouring_values(table[name].values, self.design.table[name].values)
        low, high = (self.design.varied(table, name, end) for end in ends)
        low[np.isinf(low)] = high[np.isinf(high)] = np.nan
        # Beyond the training values, both ends are the same one.
        return low, high, np.where(ends[1] == ends[0], np.inf, ends[1] - ends[0])


def local_slopes(state: State, rows: Rows) -> pd.DataFrame:
    """Return the slope in each of the user's variables; for a factor, each level's contrast."""
    design, blend, runner = state.problem.data.design, state.blend, state.runner
    sloped = replace(blend, forest=_slope_model(state))
    used = np.concatenate([each.used_columns for each in sloped.learners])
    moving = [name for name in design.table if variation.columns_of(design, name)[used].any()]
    changes = [change for change in variation.changes(design) if change.variable in moving]
    estimates = report_missing(state, blend.estimate(rows, runner), rows)
    slopes = {change.label: np.full(estimates.shape, np.nan) for change in changes}
    changes = [change for change in changes if not variation.why_fixed(design, change.variable)]
    smooth = [change for change in changes if change.weights is None]
    found = sloped.slopes(rows, [_Along(design, rows, each.variable) for each in smooth], runner)
    slopes |= {change.label: slope for change, slope in zip(smooth, found, strict=True)}
    # Once trees split on a factor, no neighbour has another level, so predict at each.
    for change in changes:
        if change.weights is not None:
            at_levels = (design.varied(rows.table, change.variable, k) for k in change.weights)
            values = [blend.estimate(replace(rows, x=x), runner) for x in at_levels]
            slopes[change.label] = np.tensordot(list(change.weights.values()), values, 1)
    in_units = {label: slope / state.problem.unit for label, slope in slopes.items()}
    frame = state.problem.outputs.side_by_side(in_units, rows.index)
    frame.loc[np.isnan(estimates).any(axis=1)] = np.nan
    return frame
