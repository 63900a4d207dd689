"""Partial dependence, with a band."""

from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.design.columns import Column, read_column
from llforest.design.design import Design
from llforest.design.newdata import conform
from llforest.design.variation import is_discrete
from llforest.engine.queries import Points
from llforest.engine.sampling import some_rows
from llforest.errors import OptionError, did_you_mean
from llforest.results.prediction import Prediction, bias_aware
from llforest.results.state import State

_GRID_POINTS = 20
_ROWS = 500
# Bounds the sparse weights held at once, even if every training row is a neighbour.
_CELLS_AT_ONCE = 20_000_000


def partial_dependence(state: State, usable: Ints, variable: str, grid: Any) -> Prediction:
    """Average out-of-bag predictions over training rows, with one variable set to each value."""
    model, design = state.fitted.model, state.problem.data.design
    values = _grid(design, variable, grid)
    rows = usable[some_rows(len(usable), _ROWS, state.problem.request.seed)]
    table = {name: column.take(rows) for name, column in design.table.items()}
    units, everyone = state.problem.units.take(rows), state.problem.units.take(usable)
    # Each row's own prediction is known for all rows, and so corrects for using only some.
    control = model.out_of_bag[rows] - everyone.mean(model.out_of_bag[usable])
    centred = control - units.mean(control)
    residuals, means, variances = model.residuals(), [], []
    for value in values.values:
        points = Points(design.varied(table, variable, value), model.sample.clusters[rows])
        estimates, pooled = _smooth(state, points, units.weight / units.weight.sum())
        spread = units.mean(centred**2)
        slope = units.mean(centred * estimates) / spread if spread > 0 else 0.0
        adjusted = estimates - slope * control
        means.append(units.mean(adjusted))
        noise: Any = np.bincount(model.sample.clusters, pooled * residuals)
        sampling = units.covariance(adjusted - means[-1])[0, 0]
        sampling += slope**2 * spread / everyone.count
        variances.append(bias_aware(noise @ noise, noise.sum()) + sampling)
    labels = values.to_series(whole_as_int=is_discrete(design, variable))
    unit = state.problem.unit
    return Prediction(
        np.array(means) / unit, np.array(variances) / unit**2, pd.Index(labels, name=variable)
    )


def _smooth(state: State, points: Points, share: Floats) -> tuple[Floats, Floats]:
    """Return the estimates, and the weight of each training outcome in their average."""
    model = state.fitted.model
    estimates, pooled = np.empty(len(share)), np.zeros(model.forest.n_rows)
    n_blocks = -(-len(share) * model.forest.n_rows // _CELLS_AT_ONCE)
    for block in np.array_split(np.arange(len(share)), min(len(share), n_blocks)):
        weights = model.smoother(state.runner).outcome_weights(
            points.take(block), model.penalties, state.runner
        )
        estimates[block] = weights @ model.sample.outcome
        # A row with no tree at this value is left out of the average.
        empty = block[np.diff(weights.indptr) == 0]
        estimates[empty] = np.nan
        pooled += share[block] @ weights
    known = ~np.isnan(estimates)
    estimates[~known] = (
        np.average(estimates[known], weights=share[known]) if known.any() else np.nan
    )
    return estimates, pooled


def _grid(design: Design, variable: str, grid: Any) -> Column:
    if not isinstance(variable, str) or variable not in design.table:
        raise OptionError(
            f"variable must be a column that the formula uses, not {variable!r}."
            f"{did_you_mean(variable, design.table)}"
        )
    trained = design.table[variable]
    present = trained.values[~trained.missing]
    distinct, discrete = np.unique(present), is_discrete(design, variable)
    if grid is not None:
        values = conform(read_column(pd.Series(grid), variable), trained)
        valid = np.isin(values.values, distinct) if discrete else ~values.missing
        if not (len(valid) and valid.all()):
            raise OptionError(f"grid must hold valid values of {variable!r}, with none missing.")
        return values
    if len(distinct) > _GRID_POINTS and not discrete:
        levels = (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
        distinct = np.unique(np.quantile(present, levels, method="nearest"))
    return Column(variable, trained.kind, distinct, trained.levels)
