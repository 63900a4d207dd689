"""Partial dependence, with a band."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from llforest.analysis.missing import usable_rows
from llforest.analysis.pointwise import PointEstimates
from llforest.design.columns import Column, read_column
from llforest.design.design import Design
from llforest.design.newdata import conform
from llforest.design.variation import distinct_values, is_discrete, why_fixed
from llforest.engine.queries import Points
from llforest.engine.sampling import some_rows
from llforest.errors import DataError, OptionError, did_you_mean
from llforest.families.state import State

_GRID_POINTS = 20
_ROWS = 500


def partial_dependence(state: State, variable: str, grid: Any) -> tuple[PointEstimates, pd.Index]:
    """Average out-of-bag predictions over training rows, with one variable set to each value."""
    blend, design, usable = state.blend, state.problem.data.design, usable_rows(state)
    values = _grid(design, variable, grid)
    chosen = some_rows(len(usable), _ROWS, state.problem.options.seed)
    rows = usable[chosen]
    table = {name: column.take(rows) for name, column in design.table.items()}
    population = state.averages.population
    units, everyone = population.take(rows), population.take(usable)
    # Each row's own prediction is known for all rows, and so corrects for using only some.
    controls = [own[usable] - everyone.mean(own[usable]) for own in blend.out_of_bag.T]
    means, variances, of_rows = np.empty((3, len(values.values), len(controls)))
    for position, value in enumerate(values.values):
        points = Points(design.varied(table, variable, value), state.forest.sample.clusters[rows])
        estimates, variances[position] = blend.with_variance_of_mean(
            points, units.share, state.runner
        )
        for output, control in enumerate(controls):
            centred = control[chosen] - units.mean(control[chosen])
            squares = units.mean(centred**2)
            slope = units.mean(centred * estimates[:, output]) / squares if squares > 0 else 0.0
            adjusted = estimates[:, output] - slope * control[chosen]
            means[position, output] = units.mean(adjusted)
            # Drawing other rows would move both the subsample's mean and its control.
            sampling = np.zeros(len(usable))
            sampling[chosen] = units.share * (adjusted - means[position, output])
            sampling = everyone.totals(sampling + slope * everyone.share * control)
            of_rows[position, output] = sampling @ sampling
    variances = (variances + of_rows) * everyone.count / max(1, everyone.count - 1)
    labels, unit = values.to_series(whole_as_int=is_discrete(design, variable)), state.problem.unit
    variances *= state.averages.variance_factor
    curve = PointEstimates(state.forest.sample.confine(means) / unit, variances / unit**2)
    return curve, pd.Index(labels, name=variable)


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
