"""Evaluates one factor of a formula, the same way on training and on new rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor as FormulaFactor
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS

from llforest._typing import Floats, Ints, Mask
from llforest.design.columns import Column, Level, Table, require_finite, sorted_levels
from llforest.design.expressions import Expression
from llforest.design.text import check_factor
from llforest.engine import memory
from llforest.errors import DataError, thread_filter


@dataclass(frozen=True, eq=False)
class Factor:
    """An expression with all that it learnt from the training rows.

    A categorical has a dummy's name for each level, and `codes` has the number that stands for it.
    A row whose inputs are missing, or whose level is new, is NaN. `code` is what formulaic runs,
    but a plain ``C(column)`` is only looked up among its `categories`. With `own_contrasts`, the
    columns are the user's contrasts; and with `zero_is_level`, they code a level as all zeros.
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
    codes: tuple[int, ...] = ()
    is_ordered: bool = False
    categories: pd.Index | None = None

    def evaluate(self, table: Table) -> Floats:
        """Return one column of `codes`; or if there are none, rows by `names`."""
        column = table[self.expression.columns[0]]
        if self.categories is not None:
            rows, found = ~column.missing, np.full(len(column.values), -1)
            inputs = formula_input(self.expression, column.take(rows))
            # Threads share a factor, and in older pandas an index's first lookup is not safe then.
            found[rows] = self.categories.copy(deep=True).get_indexer(inputs)
            return self._coded(found)
        if self.spec is None:
            if not self.codes:
                return column.values[:, None]
            return self._coded(column.with_levels(sorted_levels(column.levels)).codes)
        rows = usable_rows(self.expression, table)
        values = np.full((len(rows), len(self.names)), np.nan)
        if rows.any():
            values[rows] = _materialise(self.spec, self.expression, table, rows, self.scope)
        if self.codes:
            return self._coded(np.where((values == 1).any(axis=1), values.argmax(axis=1), -1))
        if self.is_categorical and not self.zero_is_level:
            values[~values.any(axis=1)] = np.nan
        return values

    def _coded(self, positions: Ints) -> Floats:
        return np.array([*self.codes, np.nan])[positions, None]

    def widened(self, values: Floats) -> Floats:
        """Turn what `evaluate` gave into rows by `names`."""
        if not self.codes:
            return values
        return np.where(np.isnan(values), np.nan, values == self.codes)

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
        levels = sorted_levels(first.levels)
        if not levels:
            return Factor(expression, expression.code, (label,), False)
        return _of_levels(expression, first, levels)
    rows = usable_rows(expression, table)
    if not rows.any():
        raise DataError(f"{label!r} has no row in which all of its columns are present.")
    if expression.is_plain_factor:
        categories = pd.Categorical(formula_input(expression, first.take(rows))).categories
        return replace(_of_levels(expression, first, tuple(categories)), categories=categories)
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
    found = Factor(
        expression, code, names, is_categorical, spec, scope, not same, own_contrasts, zero_is_level
    )
    is_dummies = np.isin(values, (0, 1)).all() and values.sum(axis=1).max() <= 1
    if is_categorical and is_dummies and not own_contrasts:
        return replace(found, codes=tuple(range(len(names))))
    return found


def _of_levels(expression: Expression, column: Column, levels: tuple[Level, ...]) -> Factor:
    """Return a factor whose dummies are those of some levels. Its codes follow any order."""
    names = tuple(f"{expression.label}[{level}]" for level in levels)
    order = column.levels if column.is_ordered else levels
    code_of = {level: code for code, level in enumerate(order)}
    codes = tuple(code_of[level] for level in levels)
    return Factor(
        expression, expression.code, names, True, codes=codes, is_ordered=column.is_ordered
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
