"""Ordinary regression matrices, for projections of effects."""

import re
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.parser.types import Factor, Term

from llforest.design.columns import Table
from llforest.design.design import Design, check_covariates
from llforest.design.factors import formula_input
from llforest.design.formula import parse_formula
from llforest.errors import DataError


def regressors(text: str, table: Table, dot: list[str], scope: Mapping[str, Any]) -> pd.DataFrame:
    """Return a full-rank model matrix, indexed by the positions of its complete rows."""
    formula = parse_formula(text, list(table), set(table) - set(dot), scope)
    if formula.outcome is not None:
        raise DataError(f"Give only a right-hand side, such as 'age + income', not {text!r}.")
    n_rows = len(next(iter(table.values())).values)
    if not formula.terms:
        return pd.DataFrame({"Intercept": np.ones(n_rows)})
    check_covariates(formula, table)
    rows = np.flatnonzero(~np.isnan(Design(formula, table).matrix(table)).any(axis=1))
    frame, labels, factors = {}, {}, {}
    for k, expression in enumerate(formula.expressions):
        code = re.sub(r"\b_c(?=\d+\b)", f"_f{k}_c", expression.code)
        for i, name in enumerate(expression.columns):
            column = table[name].take(rows).compact()
            values = formula_input(expression, column)
            if column.is_factor and (expression.is_column or expression.declares_factor):
                values = values.astype(pd.CategoricalDtype(column.levels))
            elif expression.is_column:
                values = pd.Series(column.values)
            frame[f"_f{k}_c{i}"] = values
        labels[code] = expression.label
        factors[expression] = Factor(code, eval_method="python")
    terms = [Term([Factor("1", eval_method="literal")])] if formula.intercept else []
    terms += [Term([factors[expression] for expression in term]) for term in formula.terms]
    spec = ModelSpec(formula=Formula(terms), na_action="ignore")
    matrix = spec.get_model_matrix(pd.DataFrame(frame), context=dict(formula.scope))
    names = list(matrix.columns)
    for code, i in product(labels, range(len(names))):
        names[i] = names[i].replace(code, labels[code])
    return pd.DataFrame(np.asarray(matrix, dtype=float), index=rows, columns=names)
