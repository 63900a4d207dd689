"""Reads the columns that only tell groups apart: clusters, fixed effects, units and periods."""

import re

import numpy as np
import pandas as pd

from llforest.design.columns import Column, Level, plain_series, read_column
from llforest.design.text import check_spellings, is_missing_code
from llforest.design.wild_codes import wild_codes
from llforest.errors import DataError, DataWarning, some_of, warn

# These may well name a group, unless all the other groups are numbered.
_MISSING_AMONG_NUMBERS = {"missing", "none", "unknown"}


def read_labels(series: pd.Series, name: str, role: str) -> Column:
    """Read labels so that distinct ones stay distinct, and missing ones are in no group."""
    series = plain_series(series)
    try:
        distinct = pd.Series(series.dropna().unique())
    except TypeError:
        raise DataError(f"{role} must be labels, but {name!r} holds lists or dicts.") from None
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.dtype.ordered:
        # Such categories are only sorted as text, which must not pass for an order in time.
        series = series.astype(object)
    if series.dtype.kind == "f" and series.dtype.itemsize < 8:
        _report_rounded(distinct.to_numpy(float), name, 2**24)
    return checked_labels(read_column(series, name, exact=True))


def checked_labels(column: Column) -> Column:
    """Return labels with their markers of missing values as missing, and warn of other flaws."""
    if column.kind == "number":
        _report_rounded(column.values, column.name, 2**53)
        if codes := wild_codes(column.values) + _factorized_gap(column):
            warn(
                f"{column.name!r} has the value {some_of(codes)}, which is used as a group of its "
                "own. If it means missing, replace it with NaN; if not, give the groups as text.",
                DataWarning,
            )
    if markers := _markers(column.levels):
        n_before = column.missing.sum()
        column = column.with_levels(tuple(each for each in column.levels if each not in markers))
        warn(
            f"{column.name!r} has the label {some_of(markers)} in {column.missing.sum() - n_before}"
            " rows, which count as missing. To keep them as a group, rename it.",
            DataWarning,
        )
    check_spellings(column)
    return column


def _markers(levels: tuple[Level, ...]) -> list[Level]:
    found = [level for level in levels if is_missing_code(level)]
    words = [level for level in levels if str(level).casefold() in _MISSING_AMONG_NUMBERS]
    others = [str(level) for level in levels if level not in (*found, *words)]
    if others and all(re.search(r"\d", other) for other in others):
        return found + words
    # "NA" is Namibia among the codes of countries, and "Nan" is a province of Thailand.
    are_codes = all(re.fullmatch("[A-Z]{2,4}", other) for other in others)
    name = "[A-Z][a-z]+|[A-Z]+" if are_codes else "[A-Z][a-z]+"
    return [level for level in found if not re.fullmatch(name, str(level))]


def _factorized_gap(column: Column) -> list[float]:
    """Find the -1 that pandas' codes give to missing labels, if it is by far the largest group."""
    values, counts = np.unique(column.values[~column.missing], return_counts=True)
    is_gap = len(values) > 10 and values[0] == -1 and counts[0] > 2 * counts[1:].max()
    return [-1] if is_gap else []


def _report_rounded(values: np.ndarray, name: str, largest_exact: int) -> None:
    if (np.isfinite(values) & (np.abs(values) > largest_exact)).any():
        warn(
            f"{name!r} holds floating-point numbers above {largest_exact:,}, where neighbouring "
            "IDs round to the same value and so become one group. Read it as integers or as text.",
            DataWarning,
        )
