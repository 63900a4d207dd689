"""Evaluates one factor of a formula, the same way on training and on new rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor as FormulaFactor
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS

from llforest._typing import Floats, Mask
from llforest.design.columns import Column, Table, require_finite, sorted_levels
from llforest.design.expressions import Expression
from llforest.design.text import check_factor
from llforest.engine import memory
from llforest.errors import DataError, thread_filter


@dataclass(frozen=True, eq=False)
class Factor:
    """An expression with all that it learnt from the training rows.

    Every level of a categorical gets a column, so that a tree can set any one apart. A row whose
    inputs are missing, or whose level is new, is NaN in all of them. `code` is what formulaic
    runs. With `own_contrasts`, the columns are the user's contrasts and not dummies; and with
    `zero_is_level`, they code one of the levels as all zeros.
    """

    expression: Expression
    code: str
    names: tuple[str, ...]
    is_categorical: bool
    spec: ModelSpec | None = None
    scope: Mapping[str, Any] | None = None
    uses_other_rows: bool = False
    own_contrasts: bool = False
    zero_is_level: bool = False

    def evaluate(self, table: Table) -> Floats:
        """Return rows by `names`."""
        if self.spec is None:
            column = table[self.expression.columns[0]]
            if not column.is_factor:
                return column.values[:, None]
            order = [column.levels.index(level) for level in sorted_levels(column.levels)]
            dummies = (column.values[:, None] == order).astype(float)
            dummies[column.missing] = np.nan
            return dummies if order else column.values[:, None]
        rows = usable_rows(self.expression, table)
        values = np.full((len(rows), len(self.names)), np.nan)
        if rows.any():
            values[rows] = _materialise(self.spec, self.expression, table, rows, self.scope)
        if self.is_categorical and not self.zero_is_level:
            values[~values.any(axis=1)] = np.nan
        return values

    def checked(self, table: Table) -> Floats:
        """Evaluate, and refuse values that are infinite or undefined."""
        values, label = self.evaluate(table), self.expression.label
        require_finite(values, label)
        if self.spec is not None and not (self.is_categorical or self.expression.handles_missing):
            undefined = np.isnan(values).any(axis=1) & usable_rows(self.expression, table)
            refuse_undefined(self.expression, undefined)
        return values


def refuse_undefined(expression: Expression, undefined: Mask) -> None:
    """Raise if an expression gave NaN in some rows, though their inputs are present."""
    if undefined.any() and expression.shifts_rows:
        raise DataError(
            f"{expression.label!r} reads neighbouring rows, which would cross from one unit to "
            "the next and could not follow dropped rows or new data. Compute it as a column, for "
            "example with data.groupby(unit)[name].shift()."
        )
    if undefined.any():
        raise DataError(
            f"{expression.label!r} is undefined (NaN) in {undefined.sum()} rows whose inputs are "
            "present, as the log of a negative number is. Drop those rows, set their inputs to "
            "NaN, or change the transform."
        )


def usable_rows(expression: Expression, table: Table) -> Mask:
    """Return the rows on which an expression is evaluated; the rest are missing."""
    missing = np.any([table[name].missing for name in expression.columns], axis=0)
    return np.ones_like(missing) if expression.handles_missing else ~missing


def learn_factor(expression: Expression, table: Table, scope: Mapping[str, Any]) -> Factor:
    """Learn a factor's levels, or the state of its transforms, from the training rows."""
    label, first = expression.label, table[expression.columns[0]]
    if expression.is_column:
        names = tuple(f"{label}[{level}]" for level in sorted_levels(first.levels))
        return Factor(expression, expression.code, names or (label,), bool(names))
    rows = usable_rows(expression, table)
    if not rows.any():
        raise DataError(f"{label!r} has no row in which all of its columns are present.")
    if expression.declares_factor:
        size = 24 * len(rows) * len(np.unique(first.values))
        memory.require(
            size, f"Coding {label!r} as dummies", "Merge levels, or pass it as clusters."
        )
    code = expression.code
    try:
        matrix = _materialise(_blank_spec(code), expression, table, rows, scope)
    except DataError:
        if not _gives_labels(expression, table, rows, scope):
            # Numbers stored as text are the usual cause, and have a better message.
            for name in expression.columns:
                if table[name].is_factor:
                    check_factor(table[name])
            raise
        # formulaic knows labels in a pandas column, but not in an array such as np.where gives.
        code = f"C({code})"
        matrix = _materialise(_blank_spec(code), expression, table, rows, scope)
    spec, values = matrix.model_spec, np.asarray(matrix, dtype=float)
    names = tuple(name.replace(code, label, 1) for name in spec.column_names)
    kind, state = spec.encoder_state[code]
    is_categorical = kind.value == "categorical"
    if is_categorical and not expression.declares_factor:
        _check_labels(expression, table, len(names))
    own_contrasts = len(state.get("categories", names)) != len(names)
    zero_is_level = own_contrasts and not values.any(axis=1).all()
    half = rows & (np.cumsum(rows) <= max(1, min(1000, rows.sum() // 2)))
    again = np.asarray(_materialise(spec, expression, table, half, scope), dtype=float)
    same = np.allclose(again, values[: len(again)], 1e-7, 1e-12, equal_nan=True)
    return Factor(
        expression, code, names, is_categorical, spec, scope, not same, own_contrasts, zero_is_level
    )


def _blank_spec(code: str) -> ModelSpec:
    formula = Formula([Term([FormulaFactor(code, eval_method="python")])])
    return ModelSpec(formula=formula, ensure_full_rank=False, na_action="ignore", output="numpy")


def _gives_labels(
    expression: Expression, table: Table, rows: Mask, scope: Mapping[str, Any]
) -> bool:
    try:
        result = run_code(expression, table, rows, scope)
    except DataError:
        return False
    is_vector = isinstance(result, list) or getattr(result, "ndim", 0) == 1
    return is_vector and pd.api.types.infer_dtype(result, skipna=True) == "string"


def _check_labels(expression: Expression, table: Table, n_levels: int) -> None:
    # A transform that keeps every label, such as I(id), is no declaration that they are levels.
    for name in expression.columns:
        if table[name].is_factor and len(table[name].levels) <= n_levels:
            check_factor(table[name])


def formula_input(expression: Expression, column: Column) -> pd.Series:
    """Return a column as an expression should see it."""
    values = column.to_series(whole_as_int=expression.reads_integers)
    reads_order = expression.reads_order or (column.categories and expression.calls_ordering_method)
    if column.kind == "category" and reads_order and not column.is_long_integers:
        order = dict.fromkeys([*column.categories, *column.levels])
        return values.astype(pd.CategoricalDtype(list(order), ordered=True))
    return values


def _inputs(expression: Expression, table: Table, rows: Mask) -> dict[str, pd.Series]:
    return {
        f"_c{i}": formula_input(expression, table[name].take(rows))
        for i, name in enumerate(expression.columns)
    }


@contextmanager
def _evaluating(expression: Expression) -> Iterator[None]:
    """Report a failure of the user's code by its label."""
    try:
        # New levels are found from the result, and reported by name.
        with (
            np.errstate(all="ignore"),
            thread_filter("ignore", DataMismatchWarning),
            thread_filter("ignore", start="Constructing a Categorical"),
        ):
            yield
    except Exception as error:
        cause = error.__cause__ or error
        raise DataError(f"{expression.label!r} cannot be evaluated: {cause}") from error


def run_code(expression: Expression, table: Table, rows: Mask, scope: Mapping[str, Any]) -> Any:
    """Return what an expression gives on some rows, before formulaic codes it."""
    with _evaluating(expression):
        result = eval(expression.code, {**TRANSFORMS, **scope, **_inputs(expression, table, rows)})
    return getattr(result, "__wrapped__", result)


def _materialise(
    spec: ModelSpec,
    expression: Expression,
    table: Table,
    rows: Mask,
    scope: Mapping[str, Any] | None,
) -> Any:
    frame = pd.DataFrame(_inputs(expression, table, rows))
    with _evaluating(expression):
        matrix = spec.get_model_matrix(frame, context=dict(scope or {}))
        np.asarray(matrix, dtype=float)
    if len(matrix) != len(frame):
        raise DataError(f"{expression.label!r} must give one value for each row.")
    return matrix
