"""Reads the predicted effects that a user gives, with one column for each output."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats
from llforest.design.columns import Column
from llforest.design.text import numbers_in
from llforest.errors import DataError, OptionError, some_of
from llforest.families.parts.problem import Problem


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
