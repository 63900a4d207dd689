"""Parses a formula into terms."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from llforest.design.expressions import Expression, bare_column, capture, parse_expression
from llforest.errors import DataError, did_you_mean

Term = tuple[Expression, ...]


@dataclass(frozen=True, eq=False)
class ParsedFormula:
    """The two sides of a formula, and the caller's names that they use."""

    terms: tuple[Term, ...]
    outcome: Expression | None = None
    scope: Mapping[str, Any] = field(default_factory=dict)
    intercept: bool = True

    @property
    def expressions(self) -> list[Expression]:
        """The distinct factors of the right-hand side."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def columns(self) -> list[str]:
        """The columns that the right-hand side reads."""
        return list(dict.fromkeys(name for factor in self.expressions for name in factor.columns))


def all_columns(names: Sequence[str]) -> ParsedFormula:
    """Return the right-hand side that takes these columns as they stand."""
    return ParsedFormula(tuple((bare_column(name),) for name in names))


def parse_formula(
    text: str, available: Sequence[str], reserved: Collection[str], scope: Mapping[str, Any]
) -> ParsedFormula:
    """Parse a formula. A dot stands for every column but the outcome's and the reserved."""
    left, _ = _parse(text, [])
    if len(left) > 1 or any(len(term.factors) > 1 for term in left):
        raise DataError(
            f"The formula {text!r} has more than one outcome. For arithmetic, write I(a + b)."
        )
    outcome = _expression(left[0].factors[0], available) if left else None
    taken = {*reserved, *(outcome.columns if outcome else ())}
    _, right = _parse(text, [name for name in available if name not in taken])
    terms = []
    for term in right:
        factors = [factor for factor in term.factors if factor.eval_method.value != "literal"]
        if factors:
            terms.append(tuple(_expression(factor, available) for factor in factors))
    captured: dict[str, Any] = {}
    for expression in [*(factor for term in terms for factor in term), *filter(None, [outcome])]:
        captured |= capture(expression, scope, available)
        if not expression.columns:
            raise DataError(f"{expression.label!r} uses no column of the data. Add it as a column.")
    return ParsedFormula(tuple(terms), outcome, captured, len(terms) < len(right))


def refuse_outside_vectors(formula: ParsedFormula, n_rows: int) -> None:
    """Raise if the formula reads a per-row vector that is not in the frame."""
    for name, value in formula.scope.items():
        if isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and value.shape[:1] == (
            n_rows,
        ):
            raise DataError(
                f"The formula reads {name!r} from outside the data, so it could not follow "
                "dropped rows or new data. Add it to the frame as a column."
            )


def _parse(text: str, dot: list[str]) -> tuple[list[Any], list[Any]]:
    try:
        parsed = Formula(
            text, _context={"__formulaic_variables_available__": dot}, _ordering="none"
        )
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise DataError(
            f"The formula {text!r} cannot be parsed. Put `backticks` around unusual column "
            f"names. {reason}"
        ) from None
    sides = getattr(parsed, "lhs", []), getattr(parsed, "rhs", parsed)
    if not all(hasattr(term, "factors") for side in sides for term in side):
        raise DataError(f"The formula {text!r} has several parts. Join its terms with + alone.")
    return list(sides[0]), list(sides[1])


def _expression(factor: Any, available: Collection[str]) -> Expression:
    if factor.eval_method.value == "python":
        expression = parse_expression(factor.expr, available)
    else:
        expression = bare_column(factor.expr)
    for name in expression.columns:
        if name not in available:
            raise DataError(f"The data has no column {name!r}.{did_you_mean(name, available)}")
    return bare_column(expression.columns[0]) if expression.is_column else expression
