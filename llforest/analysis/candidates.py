"""Reads and checks the predicted effects that a user gives, with one column for each output."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats
from llforest.analysis.selection import Selector
from llforest.design.columns import Column
from llforest.design.text import numbers_in
from llforest.errors import DataError, DataWarning, OptionError, some_of, warn
from llforest.families.parts.problem import Problem
from llforest.families.parts.scores import Scores
from llforest.inference.regressions import regress
from llforest.inference.uncertainty import combine, critical_value
from llforest.tuning.nuisance_forests import NuisanceForests

_LEAST_ROWS, _LEVEL = 100, 0.002


def one_for_each_output(problem: Problem, given: Any, argument: str) -> list[Any]:
    """Return the names or vectors in the outputs' order. Labels may name a contrast or its arm."""
    labels, arms = list(map(str, problem.outputs.labels)), problem.effects.arms(problem.data)
    if isinstance(given, list | tuple) and len(given) > len(labels) and np.ndim(given[0]) == 1:
        given = np.array(given) if len(given[0]) == len(labels) else given
    if isinstance(given, pd.DataFrame | Mapping):
        keys, parts = [str(key) for key in given], [values for _, values in given.items()]
        spellings = [labels, [str(arms.labels[k]) for k in arms.others] if arms else labels]
        if names := next((each for each in spellings if sorted(each) == sorted(keys)), None):
            return [parts[keys.index(name)] for name in names]
        is_unlabelled = keys == list(map(str, range(len(keys))))
        if len(keys) == len(labels) > 1 and not is_unlabelled:
            raise OptionError(
                f"{argument} is labelled {some_of(keys)}, and must be labelled {some_of(labels)}. "
                "An array is taken in that order."
            )
    elif isinstance(given, np.ndarray) and given.ndim == 2:
        parts = list(given.T)
    elif isinstance(given, list | tuple) and all(np.ndim(v) or isinstance(v, str) for v in given):
        parts = list(given)
    else:
        parts = [given]
    if len(parts) != len(labels):
        wanted = f"a column for each of {some_of(labels)}" if len(labels) > 1 else "one column"
        raise OptionError(f"{argument} has the wrong shape: it needs {wanted}, not {len(parts)}.")
    return parts


def as_effects(columns: list[Column], argument: str) -> Floats:
    """Return rows x outputs."""
    values = np.column_stack([numbers_in(column, argument) for column in columns])
    if not np.isfinite(values).all():
        raise DataError(f"{argument} has missing or infinite values. Give every row a number.")
    return values


def prediction_cautions(selector: Selector, columns: list[Column]) -> list[str]:
    """Warn of predicted effects that have seen these rows' outcomes, and return that as notes."""
    notes = [note for column in columns for note in selector.check(column)]
    for column, scores in zip(columns, selector.scores, strict=True):
        if not notes and _leans_on_own_scores(selector, column.values, scores):
            notes.append(
                f"{column.name!r} appears to be the predictions of a model that was fitted on "
                "these same rows: its fine detail follows each row's own score too closely. These "
                "tests and intervals are not valid. Cross-fit the model, or fit it on other rows."
            )
            warn(notes[-1], DataWarning)
    return notes


def _leans_on_own_scores(selector: Selector, values: Floats, scores: Scores) -> bool:
    """Whether the scores rise too steeply with what neighbouring rows do not share of some values.

    In honest predictions, that detail is worth at most its size, or as much as their broad shape.
    """
    problem, rows = selector.state.problem, selector.checked_rows
    rows = rows[np.isfinite(values[rows])]
    if len(rows) < _LEAST_ROWS or not selector.can_cross_fit or np.ptp(values[rows]) == 0:
        return False
    sample, units = problem.base.take(rows), problem.units.take(rows)
    forests = NuisanceForests.on(sample, problem.options, selector.state.runner, quick=True)
    try:
        broad = replace(forests, tree_share=0.0).mean(values[rows], "check of predictions")
        columns = np.column_stack([values[rows] - broad, broad, np.ones(len(rows))])
        found = combine(regress(scores.values[rows], columns, units)[:2], units)
    except DataError:
        return False
    excess = found.params[0] - max(1.0, found.params[1])
    contrast = np.array([1.0, -1.0 if found.params[1] > 1 else 0.0])
    error = np.sqrt(contrast @ found.cov @ contrast)
    return bool(excess > critical_value(2 * _LEVEL, found.df.min()) * error)
