"""Partial dependence, with a band."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats
from llforest.analysis.gaps import usable_rows
from llforest.analysis.pointwise import PointEstimates, bias_aware
from llforest.design.columns import Column, read_column
from llforest.design.design import Design
from llforest.design.newdata import conform
from llforest.design.variation import distinct_values, is_discrete, why_fixed
from llforest.engine.queries import Points
from llforest.engine.sampling import some_rows
from llforest.errors import DataError, OptionError, did_you_mean
from llforest.families.problem import State

_GRID_POINTS = 20
_ROWS = 500
# Bounds the sparse weights held at once, even if every training row is a neighbour.
_CELLS_AT_ONCE = 20_000_000


def partial_dependence(state: State, variable: str, grid: Any) -> tuple[PointEstimates, pd.Index]:
    """Average out-of-bag predictions over training rows, with one variable set to each value."""
    model, design, usable = state.fitted.model, state.problem.data.design, usable_rows(state)
    values = _grid(design, variable, grid)
    chosen = some_rows(len(usable), _ROWS, state.problem.options.seed)
    rows = usable[chosen]
    table = {name: column.take(rows) for name, column in design.table.items()}
    population = state.problem.family.population(state.problem)
    units, everyone = population.take(rows), population.take(usable)
    # Each row's own prediction is known for all rows, and so corrects for using only some.
    controls = [own[usable] - everyone.mean(own[usable]) for own in model.out_of_bag.T]
    residuals, part = model.residuals(), model.global_part
    means, variances, of_rows = np.empty((3, len(values.values), len(controls)))
    for position, value in enumerate(values.values):
        points = Points(design.varied(table, variable, value), model.sample.clusters[rows])
        estimates, pooled, kept = _smooth(state, points, units.share)
        components = estimates[None]
        if part is not None:
            components = part.components(estimates, points, model.sample, state.runner)
            estimates = part.blend(components)
        for output, control in enumerate(controls):
            centred = control[chosen] - units.mean(control[chosen])
            squares = units.mean(centred**2)
            slope = units.mean(centred * estimates[:, output]) / squares if squares > 0 else 0.0
            adjusted = estimates[:, output] - slope * control[chosen]
            means[position, output] = units.mean(adjusted)
            readout_row, outcome = divmod(output, residuals.shape[1])
            weighted = pooled[readout_row] * residuals[:, outcome]
            noise: Any = np.bincount(model.sample.clusters, weighted)
            # Drawing other rows would move both the subsample's mean and its control.
            sampling = np.zeros(len(usable))
            sampling[chosen] = units.share * (adjusted - means[position, output])
            sampling = everyone.totals(sampling + slope * everyone.share * control)
            of_rows[position, output] = sampling @ sampling
            variance = bias_aware(noise @ noise, noise.sum()) + ((1 - kept) * model.doubt) ** 2
            variances[position, output] = variance
        if part is not None:
            between = (units.share @ part.ensemble.by_member(points.x, state.runner)).var(
                axis=0, ddof=1
            )
            variances[position] = part.variance(
                variances[position], between, units.share @ components
            )
    variances = (variances + of_rows) * everyone.count / max(1, everyone.count - 1)
    labels, unit = values.to_series(whole_as_int=is_discrete(design, variable)), state.problem.unit
    variances *= state.problem.family.variance_factor(state)
    curve = PointEstimates(model.sample.confine(means) / unit, variances / unit**2)
    return curve, pd.Index(labels, name=variable)


def _smooth(state: State, points: Points, share: Floats) -> tuple[Floats, Floats, float]:
    """Return the estimates, each training row's weight in their means, and their local share.

    The weights have a row for each effect, or one for all means.
    """
    model, n_readouts = state.fitted.model, len(state.fitted.model.sample.regressors.readout)
    kept = np.nan_to_num(model.share_at(points, state.runner), nan=1.0)
    local = np.empty((len(share), n_readouts, model.sample.outcomes.shape[1]))
    pooled = np.zeros((n_readouts, model.forest.n_rows))
    n_blocks = -(-len(share) * model.forest.n_rows // _CELLS_AT_ONCE)
    for block in np.array_split(np.arange(len(share)), min(len(share), n_blocks)):
        for readout_row in range(n_readouts):
            weights = model.smoother(state.runner).outcome_weights(
                points.take(block), model.penalties, state.runner, readout_row
            )
            local[block, readout_row] = weights @ model.sample.outcomes
            # A row with no tree at this value is left out of the average.
            local[block[np.diff(weights.indptr) == 0]] = np.nan
            pooled[readout_row] += (share * kept)[block] @ weights
    estimates = model.finish(local.reshape(len(share), -1), kept, points)
    known = ~np.isnan(estimates).any(axis=1)
    if known.any():
        estimates[~known] = np.average(estimates[known], axis=0, weights=share[known])
    return estimates, pooled, float(share @ kept)


def _grid(design: Design, variable: str, grid: Any) -> Column:
    if not isinstance(variable, str) or variable not in design.table:
        raise OptionError(
            f"variable must be a column that the formula uses, not {variable!r}."
            f"{did_you_mean(variable, design.table)}"
        )
    if reason := why_fixed(design, variable):
        raise DataError(reason)
    trained = design.table[variable]
    present = trained.values[~trained.missing]
    distinct, discrete = np.unique(present), is_discrete(design, variable)
    if grid is not None:
        if np.ndim(np.array(grid, dtype=object)) > 1 or isinstance(grid, set | dict):
            raise OptionError(f"grid must be a list of values of {variable!r}.")
        values = conform(read_column(pd.Series(grid), variable, trained.is_factor), trained)
        valid = np.isin(values.values, distinct) if discrete else ~values.missing
        if not (len(valid) and valid.all()):
            raise OptionError(f"grid must hold valid values of {variable!r}, with none missing.")
        return values
    if discrete:
        distinct = distinct_values(design, variable)
    elif len(distinct) > _GRID_POINTS:
        levels = (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
        distinct = np.unique(np.quantile(present, levels, method="nearest"))
    return replace(trained, values=distinct)
