"""The per-row arguments, such as the outcome, a treatment, weights and clusters."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from llforest.design import coding
from llforest.design.columns import Column, read_column
from llforest.design.frames import named_frame, row_vector
from llforest.design.text import check_spellings, numbers_in
from llforest.errors import DataError, OptionError

MIN_ROWS = 4
# A Series this short, and far shorter than the data, is a constant for each of several columns.
_MOST_CONSTANTS = 50


def as_numbers(role: str, column: Column) -> Column:
    """Check that a column is numeric and complete."""
    values = numbers_in(column, role)
    if np.isnan(values).any():
        raise DataError(f"{role} is missing in {np.isnan(values).sum()} rows. Supply every value.")
    return Column(column.name, "number", values)


@dataclass(frozen=True)
class Role:
    """One per-row argument of a family. `check` sees the rows that are used, and may recode them.

    A row that lacks a value is dropped, unless the role `is_nuisance`. A nuisance may also be a
    constant. What `is_modelled` can never be a covariate too. A role that `has_levels` is told of
    levels without rows. One that takes `several` columns stores them as ``name[0]``, ``name[1]``
    and so on.
    """

    name: str
    check: Callable[[str, Column], Column] = as_numbers
    is_nuisance: bool = False
    is_modelled: bool = False
    has_levels: bool = False
    several: bool = False
    one_column_remedy: str = "Combine them into one."


def role_of(key: str) -> str:
    """Return the name of the role that a stored column belongs to."""
    return key.partition("[")[0]


def _as_outcome(role: str, column: Column) -> Column:
    has_two_labels = len(column.levels) == 2 and all(isinstance(v, str) for v in column.levels)
    if not has_two_labels:
        remedy = "Recode it or, if these are classes, use ll_probability_forest."
        return Column(column.name, "number", numbers_in(column, "The outcome", remedy))
    column = coding.as_binary(column, role)
    coding.report_doubtful_order(column, role, "1", '"I({}) ~ ..."')
    return column


def _as_weights(role: str, column: Column) -> Column:
    column = as_numbers(role, column)
    if column.values.min() < 0 or (column.values > 0).sum() < MIN_ROWS:
        raise DataError(
            f"sample_weights must not be negative, and at least {MIN_ROWS} must be positive."
        )
    return column


OUTCOME = Role("outcome", _as_outcome, is_modelled=True, one_column_remedy="Fit a forest for each.")
WEIGHTS = Role("sample_weights", _as_weights)
CLUSTERS = Role(
    "clusters",
    lambda _, column: Column(column.name, "number", column.values),
    one_column_remedy=(
        "Two-way clustering is not supported. Use the coarser one if they are nested, or else the "
        "one by which treatment was assigned."
    ),
)


def split_argument(
    role: Role, value: Any, available: Collection[str], n_rows: int
) -> dict[str, tuple[str | None, Any]]:
    """Return each column of an argument by its key, with any name that came beside it."""
    if not role.several:
        return {role.name: (None, _single_column(role, value, available, n_rows))}
    columns = _several_columns(role, value, available, n_rows)
    if not columns:
        raise OptionError(f"{role.name} is empty. Give at least one column.")
    return {f"{role.name}[{k}]": column for k, column in enumerate(columns)}


def _several_columns(
    role: Role, value: Any, available: Collection[str], n_rows: int
) -> list[tuple[str | None, Any]]:
    if isinstance(value, str):
        if value not in available and "+" in value and not value.strip().startswith("I("):
            raise OptionError(
                f"{role.name}={value!r} would be one column, a sum. For several, give a list of "
                f"names; for their sum, write 'I({value})'."
            )
        return [(None, value)]
    is_short = isinstance(value, pd.Series) and len(value) <= min(_MOST_CONSTANTS, n_rows / 4)
    if isinstance(value, Mapping) or is_short:
        return [(str(name), column) for name, column in value.items()]
    frame = value if isinstance(value, pd.DataFrame) else named_frame(value, role.name)
    if frame is not None:
        return [(str(name), frame.iloc[:, k]) for k, name in enumerate(frame.columns)]
    if isinstance(value, list | tuple | pd.Index) or np.ndim(value) == 1:
        if len(value) != n_rows and (len(value) <= _MOST_CONSTANTS or np.ndim(value[:1]) == 2):
            return [(None, column) for column in value]
        if isinstance(value, list | tuple) and np.ndim(value[:1]) == 2:
            value = np.array(value, dtype=object)
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return [(None, column) for column in np.asarray(value).T]
    return [(None, value)]


def _single_column(role: Role, value: Any, available: Collection[str], n_rows: int) -> Any:
    """Unwrap a list of one column, and refuse several."""
    if isinstance(value, pd.Index | np.ndarray) and value.ndim == 1 and len(value) < n_rows:
        listed = value.tolist()
    else:
        listed = value
    count = 1
    if isinstance(listed, list | tuple | set) and 0 < len(listed) < n_rows:
        names = [item for item in listed if isinstance(item, str)]
        all_names = len(names) == len(listed) and any(name in available for name in names)
        if all_names or any(getattr(item, "shape", None) == (n_rows,) for item in listed):
            count, value = len(listed), next(iter(listed))
    elif len(getattr(value, "shape", ())) == 2 and value.shape[0] == n_rows:
        count = value.shape[1]
    if count > 1:
        raise OptionError(
            f"{count} columns were given for {role.name}, and only one "
            f"{role.name.removesuffix('s')} column is supported. {role.one_column_remedy}"
        )
    return value


def read_role(role: Role, value: Any, index: pd.Index, key: str) -> Column:
    """Read a vector, or for a nuisance a number. One without a name is named after its `key`."""
    if role.is_nuisance:
        if isinstance(value, Real):
            return Column(key, "number", np.full(len(index), float(value)))
        if _is_part_of(value, index):
            # Another forest's predictions lack the rows that it dropped.
            value = value.reindex(index)
    series = row_vector(value, index, "Y" if key == "outcome" else key)
    name = str(series.name) if series.name is not None else "y" if key == "outcome" else key
    if role is not CLUSTERS:
        return read_column(series, name)
    try:
        # Long integer IDs would merge if they went through floats.
        codes, labels = pd.factorize(series)
    except TypeError:
        raise DataError(f"clusters must be labels, but {name!r} holds lists or dicts.") from None
    if pd.api.types.infer_dtype(labels) in ("string", "categorical"):
        check_spellings(read_column(pd.Series(labels), name))
    return Column(name, "number", np.where(codes < 0, np.nan, codes))


def _is_part_of(value: Any, index: pd.Index) -> bool:
    if not (isinstance(value, pd.Series) and index.is_unique and len(value) < len(index)):
        return False
    return bool(index[index.isin(value.index)].equals(value.index))
