"""Arguments that name a column, or compute one, as ``treatment="dose > 0"`` does."""

import ast
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from llforest.design.columns import Column, Table, read_column
from llforest.design.expressions import (
    Expression,
    Spellings,
    bare_column,
    capture,
    parse_expression,
)
from llforest.design.factors import refuse_undefined, run_code, usable_rows
from llforest.errors import DataError, no_such_column


def parse_argument(text: str, available: Collection[str], argument: str) -> Expression:
    """Read a column's name, or else an expression of columns."""
    if text in available:
        return bare_column(text)
    absent = no_such_column(text, available, f"For {argument}, the data")
    try:
        expression = parse_expression(text, available)
    except DataError:
        raise absent from None
    # Text like "net-incme" or "wage.hourly" is far more likely a misspelt name than code.
    is_name = isinstance(expression.tree.body, ast.Name | ast.Attribute) and not expression.columns
    if is_name or not (expression.columns or "(" in text or " " in text):
        raise absent
    for name in expression.columns:
        if name not in available:
            raise no_such_column(name, available, f"For {argument}, the data")
    return expression


def compute_column(
    expression: Expression, table: Table, scope: Mapping[str, Any], available: Collection[str]
) -> Column:
    """Evaluate an expression that gives one value a row. It is missing where an input is."""
    label = expression.label
    if expression.is_column:
        return table[expression.columns[0]]
    names = capture(expression, scope, available)
    if not expression.columns:
        raise DataError(f"{label!r} uses no column of the data. Pass the values themselves.")
    rows = usable_rows(expression, table)
    values = np.full(len(rows), np.nan)
    if not rows.any():
        return Column(label, "number", values)
    spellings = Spellings(table, expression.columns)
    result = run_code(spellings.in_code(expression), table, rows, spellings.in_scope(names))
    if not isinstance(result, pd.Series | pd.Categorical):
        result = np.asarray(result)
        result = result[:, 0] if result.shape[1:] == (1,) else result
    if result.shape != (rows.sum(),):
        raise DataError(f"{label!r} must give one value for each row.")
    column = read_column(pd.Series(result), label, exact=True)
    if expression.declares_factor:
        column = replace(column.as_factor(), kind="category")
    if not (column.is_factor or expression.handles_missing):
        refuse_undefined(expression, column.missing)
    values[rows] = column.values
    return replace(column, values=values)
