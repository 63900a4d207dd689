"""Ordinary regression matrices, for projections of effects and for a factor's contrasts."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.parser.types import Factor, Term

from llforest.design.columns import Table
from llforest.design.design import Design, check_covariates
from llforest.design.factors import formula_input
from llforest.design.formula import ParsedFormula, all_columns, parse_formula, spelt_as_in
from llforest.errors import DataError, OptionError, no_such_column, thread_filter


def regressors(
    wanted: Any, table: Table, dot: list[str], scope: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[str]]:
    """Return a model matrix, indexed by the positions of its complete rows, and its inputs.

    `wanted` is a right-hand side, or a list of columns, whose names are never read as code.
    """
    formula = _right_hand_side(wanted, table, dot, scope)
    n_rows = len(next(iter(table.values())).values)
    if not formula.terms:
        if not formula.intercept:
            raise DataError(f"The formula {wanted!r} has no terms, and no intercept either.")
        return pd.DataFrame({"Intercept": np.ones(n_rows)}), []
    check_covariates(formula, table)
    design = Design(formula, table)
    rows = np.flatnonzero(~np.isnan(design.matrix(table)).any(axis=1))
    if len(rows) == 0:
        raise DataError(f"No row has a value for all of {wanted!r}.")
    complete = {name: column.take(rows).compact() for name, column in design.table.items()}
    return model_matrix(design, formula, complete).set_axis(rows), formula.columns


def _right_hand_side(
    wanted: Any, table: Table, dot: list[str], scope: Mapping[str, Any]
) -> ParsedFormula:
    if isinstance(wanted, str):
        formula = parse_formula(wanted, list(table), set(table) - set(dot), scope)
        if formula.outcome is not None:
            raise DataError(f"Give only a right-hand side, such as 'age + income', not {wanted!r}.")
        return spelt_as_in(table, formula)
    is_vector = isinstance(wanted, pd.Index | np.ndarray) and wanted.ndim == 1
    if not (is_vector or isinstance(wanted, list | tuple)):
        raise OptionError("formula must be text such as 'age + income', or a list of columns.")
    names = list(dict.fromkeys(map(str, wanted)))
    for name in names:
        if name not in table:
            raise no_such_column(name, table, "The training data")
    return all_columns(names)


def model_matrix(design: Design, formula: ParsedFormula, table: Table) -> pd.DataFrame:
    """Code some of a design's factors as formulaic would for a regression, on complete rows."""
    frame, labels, factors = {}, {}, {}
    for k, expression in enumerate(formula.expressions):
        code = re.sub(r"\b_c(?=\d+\b)", f"_f{k}_c", design.factors[expression].code)
        for i, name in enumerate(expression.columns):
            column = table[name]
            values = formula_input(expression, column)
            is_labels = expression.is_column or expression.declares_factor
            if column.is_factor and is_labels and not isinstance(values.dtype, pd.CategoricalDtype):
                values = values.astype(pd.CategoricalDtype(column.levels))
            elif expression.is_column:
                values = pd.Series(column.values)
            frame[f"_f{k}_c{i}"] = values
        labels[code] = expression.label
        factors[expression] = Factor(code, eval_method="python")
    terms = [Term([Factor("1", eval_method="literal")])] if formula.intercept else []
    for term in formula.terms:
        scale = [Factor(text, eval_method="literal") for text in formula.scales.get(term, ())]
        terms.append(Term([*scale, *(factors[expression] for expression in term)]))
    spec = ModelSpec(formula=Formula(terms), na_action="ignore")
    try:
        with thread_filter("ignore"):
            matrix = spec.get_model_matrix(pd.DataFrame(frame), context=dict(formula.scope))
    except Exception as error:
        named = ", ".join(map(repr, labels.values()))
        raise DataError(f"{named} cannot be coded on the rows that are used: {error}") from error
    # One pass, so that a label which looks like an alias is left alone.
    aliases = re.compile("|".join(map(re.escape, sorted(labels, key=len, reverse=True))))
    names = [aliases.sub(lambda found: labels[found[0]], name) for name in matrix.columns]
    return pd.DataFrame(np.asarray(matrix, dtype=float), columns=names)
