"""The one input path: a formula and a frame, or arrays, to aligned training columns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints, Mask
from llforest.design.columns import Column, Table, read_column
from llforest.design.design import Design, check_covariates
from llforest.design.factors import learn_factor, usable_rows
from llforest.design.formula import (
    ParsedFormula,
    all_columns,
    parse_formula,
    refuse_outside_vectors,
)
from llforest.design.frames import column_of, matrix_frame, named_frame, row_vector
from llforest.design.text import check_spellings, numbers_in
from llforest.errors import DataError, OptionError, some_of

# A row is dropped if it lacks one of these. The remaining roles are supplied nuisances.
_REQUIRED_ROLES = ("outcome", "treatment", "instrument", "sample_weights", "clusters")
_NEVER_COVARIATES = ("outcome", "treatment", "instrument")
_MIN_ROWS = 4


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The rows that a forest was fitted on.

    `roles` holds the outcome, treatment, weights and the like. `table` holds the covariates'
    columns and, for forests that tabulate effects, every other column of the frame.
    """

    design: Design
    table: Table
    roles: Table
    index: pd.Index
    kept: Mask
    given_index: pd.Index
    missing: str
    from_formula: bool

    @property
    def n_dropped(self) -> int:
        """The number of the caller's rows that were left out."""
        return int((~self.kept).sum())

    def cluster_codes(self) -> Ints:
        """Return each row's cluster, numbered from zero; without clusters, its own number."""
        if "clusters" not in self.roles:
            return np.arange(len(self.index), dtype=np.int32)
        return np.asarray(pd.factorize(self.roles["clusters"].values)[0], dtype=np.int32)

    def weights(self) -> Floats | None:
        """Return the sample weights with mean one, or None if they are all equal."""
        if "sample_weights" not in self.roles:
            return None
        weight = self.roles["sample_weights"].values
        return None if weight.min() == weight.max() else weight / weight.mean()

    def column(self, values: Any, argument: str) -> Column:
        """Return a column of the frame, or a vector for the given or the kept rows."""
        if isinstance(values, str):
            frame = pd.DataFrame(columns=list(self.table))
            column_of(frame, values, f"For {argument}, the training data")
            return self.table[values]
        labelled = isinstance(values, pd.Series)
        name = str(values.name) if labelled and values.name is not None else argument
        if np.shape(values)[:1] == self.kept.shape != self.index.shape:
            series = row_vector(values, self.given_index, argument)
            return read_column(series, name).take(self.kept).compact()
        return read_column(row_vector(values, self.index, argument), name)


def read_training_data(
    first: Any,
    second: Any,
    given: Mapping[str, Any],
    missing: str,
    scope: Mapping[str, Any],
) -> TrainingData:
    """Read (formula, data) or (X, Y), and the per-row arguments in `given`."""
    given = {role: value for role, value in given.items() if value is not None}
    from_formula = isinstance(first, str)
    frame = named_frame(second if from_formula else first, "data" if from_formula else "X")
    if frame is None and from_formula:
        raise OptionError(
            "With a formula, data must be a data frame or a dict of columns, not "
            f"{type(second).__name__}."
        )
    labelled = isinstance(second if from_formula else first, pd.DataFrame | pd.Series)
    frame = matrix_frame(first, "X") if frame is None else frame
    if not from_formula:
        given = {"outcome": second, **given}
    named = {role: value for role, value in given.items() if isinstance(value, str)}
    formula = _formula(first if from_formula else None, frame, named, scope)

    # Labels that X does not have are taken from the first argument that has some.
    indexes = [value.index for value in given.values() if isinstance(value, pd.Series)]
    index = (
        indexes[0] if indexes and not labelled and len(indexes[0]) == len(frame) else frame.index
    )
    roles = {role: _read_role(role, value, frame, index) for role, value in given.items()}
    names = [*formula.columns, *(formula.outcome.columns if formula.outcome else ())]
    if "treatment" in roles:
        names += list(frame.columns.drop_duplicates(keep=False))
    table = {name: read_column(column_of(frame, name, "The data"), name) for name in set(names)}

    kept = _complete_rows(formula, table, roles, missing, len(frame))
    if formula.outcome is not None:
        roles["outcome"] = _outcome(formula, table, kept)
        kept &= _present(roles["outcome"].missing, roles["outcome"].name, missing)
    if kept.sum() < _MIN_ROWS:
        raise DataError(
            f"Only {kept.sum()} of the {len(kept)} rows are complete enough to use, and a forest "
            f"needs at least {_MIN_ROWS}."
        )
    table = {name: table.pop(name).take(kept).compact() for name in dict.fromkeys(names)}
    roles = {role: _check_role(role, column.take(kept).compact()) for role, column in roles.items()}
    check_covariates(formula, table)
    # The outcome is stored as numbers, so its code need never run again.
    needed = {name for factor in formula.expressions for name in factor.outside_names()}
    used = {name: value for name, value in formula.scope.items() if name in needed}
    design = Design(ParsedFormula(formula.terms, scope=used), table)
    kept_index = index if kept.all() else index[kept]
    return TrainingData(design, table, roles, kept_index, kept, index, missing, from_formula)


def _formula(
    text: str | None, frame: pd.DataFrame, named: dict[str, str], scope: Mapping[str, Any]
) -> ParsedFormula:
    available = list(frame.columns)
    if text is None:
        formula = all_columns([name for name in available if name not in named.values()])
    else:
        formula = parse_formula(text, available, named.values(), scope)
        if formula.outcome is None:
            raise DataError(f"The formula {text!r} needs an outcome, as in 'y ~ x1 + x2'.")
        refuse_outside_vectors(formula, len(frame))
    if not formula.terms:
        raise DataError("There are no covariates. A forest needs at least one.")
    if formula.outcome is not None and len(formula.outcome.columns) == 1:
        named = {"outcome": formula.outcome.columns[0], **named}
    for role in _NEVER_COVARIATES:
        if named.get(role) in formula.columns:
            raise DataError(
                f"{named[role]!r} is the {role} and also a covariate. Take it out of the "
                "right-hand side of the formula."
            )
    return formula


def _read_role(role: str, value: Any, frame: pd.DataFrame, index: pd.Index) -> Column:
    if isinstance(value, str):
        series, name = column_of(frame, value, f"For {role}, the data"), value
    elif isinstance(value, Real) and role not in _REQUIRED_ROLES:
        return Column(role, "number", np.full(len(frame), float(value)))
    else:
        if role not in _REQUIRED_ROLES and _is_part_of(value, index):
            # Another forest's predictions lack the rows that it dropped.
            value = value.reindex(index)
        series = row_vector(value, index, "Y" if role == "outcome" else role)
        name = str(series.name) if series.name is not None else "y" if role == "outcome" else role
    if role != "clusters":
        return read_column(series, name)
    # Long integer IDs would merge if they went through floats.
    codes, labels = pd.factorize(series)
    if pd.api.types.infer_dtype(labels) in ("string", "categorical"):
        check_spellings(read_column(pd.Series(labels), name))
    return Column(name, "number", np.where(codes < 0, np.nan, codes))


def _is_part_of(value: Any, index: pd.Index) -> bool:
    if not (isinstance(value, pd.Series) and index.is_unique and len(value) < len(index)):
        return False
    return bool(index[index.isin(value.index)].equals(value.index))


def _present(gaps: Mask, name: str, missing: str) -> Mask:
    if missing == "raise" and gaps.any():
        raise DataError(
            f"{name!r} is missing in {gaps.sum()} rows, and missing='raise'. Fill them in, or "
            "use missing='keep' or 'drop'."
        )
    if gaps.all() and len(gaps):
        raise DataError(f"{name!r} is missing in every row.")
    return ~gaps


def _complete_rows(
    formula: ParsedFormula, table: Table, roles: Table, missing: str, n_rows: int
) -> Mask:
    kept = np.ones(n_rows, bool)
    for role, column in roles.items():
        if role in _REQUIRED_ROLES:
            kept &= _present(column.missing, column.name, missing)
    for expression in formula.expressions if missing != "keep" else ():
        kept &= _present(~usable_rows(expression, table), expression.label, missing)
    return kept


def _outcome(formula: ParsedFormula, table: Table, kept: Mask) -> Column:
    expression = formula.outcome
    assert expression is not None
    if expression.is_column or not kept.any():
        return table[expression.columns[0]]
    rows = {name: table[name].take(kept) for name in expression.columns}
    factor = learn_factor(expression, rows, formula.scope)
    if factor.is_categorical or len(factor.names) != 1:
        raise DataError(f"The outcome {expression.label!r} must give one number for each row.")
    values = np.full(len(kept), np.nan)
    values[kept] = factor.checked(rows)[:, 0]
    return Column(expression.label, "number", values)


def _check_role(role: str, column: Column) -> Column:
    if role == "clusters":
        return column
    if role in ("treatment", "instrument"):
        return _check_exposure(role, column)
    values = numbers_in(column, "The outcome" if role == "outcome" else role)
    if np.isnan(values).any():
        raise DataError(f"{role} is missing in {np.isnan(values).sum()} rows. Supply every value.")
    if role == "sample_weights" and (values.min() < 0 or (values > 0).sum() < _MIN_ROWS):
        raise DataError(
            f"sample_weights must not be negative, and at least {_MIN_ROWS} must be positive."
        )
    return Column(column.name, "number", values)


def _check_exposure(role: str, column: Column) -> Column:
    # Levels are kept, as (control, treated), so that a summary can name them.
    if column.is_factor and len(column.levels) > 2:
        check_spellings(column)
        if column.kind == "text":
            numbers_in(column, f"A {role} with more than two values")
        raise DataError(
            f"The {role} {column.name!r} has {len(column.levels)} levels "
            f"({some_of(column.levels)}). Keep two of them, or recode it as a number."
        )
    if column.is_factor:
        check_spellings(column)
        if set(column.levels) == {0, 1}:
            column = column.with_levels(tuple(sorted(column.levels)))
    else:
        column = replace(column, values=numbers_in(column, f"The {role}"))
    if column.values.min() == column.values.max():
        raise DataError(
            f"The {role} {column.name!r} is constant, so no effect can be estimated. It must "
            "vary among the rows that are used."
        )
    return column
