"""Reads fixed effects, as in ``| firm + year``, and finds the rows that they fit exactly."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from llforest._typing import Mask
from llforest.design.columns import Column, Table
from llforest.design.formula import parse_formula
from llforest.errors import DataError, OptionError

ROLE = "fixed_effects"
_LEAST_CLUSTERS = 4


def split_formula(formula: Any, fixed_effects: Any) -> tuple[Any, Any]:
    """Return a formula without its part after the bar, and the fixed effects however given."""
    bars = _operator_positions(formula, "|") if isinstance(formula, str) else []
    if not bars:
        return formula, fixed_effects
    absorbed = formula[bars[0] + 1 :].strip()
    if len(bars) > 1 or _operator_positions(absorbed, "~") or "~" not in formula[: bars[0]]:
        raise DataError(
            f"The formula {formula!r} has too many parts. One | may follow the covariates, before "
            "the fixed effects. Pass a treatment as treatment=, and an instrument as instrument=."
        )
    if fixed_effects is not None:
        raise OptionError(
            "Give fixed effects after | in the formula or as fixed_effects, not both."
        )
    # In fixest, "| 0" says that there are none.
    return formula[: bars[0]].strip(), None if absorbed == "0" else absorbed


def _operator_positions(text: str, symbol: str) -> list[int]:
    """Find a symbol where it is an operator of the formula, and not in a name or in code."""
    try:
        operators = [token for token in tokenize(text) if token.kind.value == "operator"]
    except (FormulaicError, SyntaxError):
        # The parser proper will say what is wrong.
        return []
    return [text.index(symbol, token.source_start) for token in operators if symbol in token.token]


def groupings(text: str, available: Sequence[str]) -> list[list[str]]:
    """Return each fixed effect in some text, as the columns or expressions that it crosses."""
    if text in available:
        return [[text]]
    letters = list(text)
    for position in _operator_positions(text, "^"):
        letters[position] = ":"
    terms = parse_formula("".join(letters), available, available, {}, capturing=False).terms
    if not terms:
        raise DataError(f"The fixed effects {text!r} name no column.")
    labels = [[factor.label for factor in term] for term in terms]
    _refuse_slopes([label for term in labels for label in term], available)
    return labels


def _refuse_slopes(labels: list[str], available: Collection[str]) -> None:
    for label in labels:
        if label not in available and re.fullmatch(r"[\w.]+\[.*\]", label):
            raise DataError(
                f"{label!r} asks for a slope for each group, and only levels can be absorbed. "
                "Make the variable a covariate, or cross the group with periods, as in state^year."
            )


def merge_crossed(roles: Table) -> Table:
    """Return the roles with one column for each fixed effect."""
    crossed: dict[str, list[Column]] = {}
    for key, column in roles.items():
        if key.startswith(ROLE):
            crossed.setdefault(key[: key.index("]") + 1], []).append(column)
    merged = {key: column for key, column in roles.items() if not key.startswith(ROLE)}
    for key, columns in crossed.items():
        merged[key] = columns[0]
        if len(columns) > 1:
            values = np.column_stack([column.values for column in columns])
            codes = np.unique(values, axis=0, return_inverse=True)[1].ravel()
            merged[key] = Column("^".join(c.name for c in columns), "number", codes.astype(float))
    return merged


def default_clusters(roles: Table) -> Table:
    """Return the first fixed effect as the clusters, if there is one."""
    if (first := roles.get(f"{ROLE}[0]")) is None:
        return {}
    if (count := len(np.unique(first.values))) < _LEAST_CLUSTERS:
        raise DataError(
            f"The first fixed effect is the default for clusters, but {first.name!r} has only "
            f"{count} groups. Give other clusters, or clusters=False if rows are independent."
        )
    return {"clusters": Column(first.name, "number", first.values)}


def singletons(fixed_effects: Sequence[Column], weighted: Mask) -> Mask:
    """Return the rows that are alone in some group, once other such rows are set aside."""
    groups, left = [column.numbered for column in fixed_effects], weighted.copy()
    while True:
        alone = np.zeros(len(left), bool)
        for codes in groups:
            alone |= left & (np.bincount(codes, left)[codes] == 1)
        if not alone.any():
            return weighted & ~left
        left &= ~alone
