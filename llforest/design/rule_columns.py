"""The columns that a policy rule may split on, and its conditions in the user's own terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from llforest._typing import Floats
from llforest.design.coding import two_levels
from llforest.design.columns import Column, Table, require_finite
from llforest.design.design import Design, check_covariates
from llforest.design.formula import all_columns
from llforest.engine.factor_codes import FactorCodes
from llforest.engine.rules import Cut

# A cut, and whether a row takes its left side.
_Step = tuple[Cut, bool]
_BRIEF_LEVELS = 5


@dataclass(frozen=True, eq=False)
class RuleColumns:
    """Each variable of the `design` is one column. A factor's codes are its levels' positions."""

    design: Design

    @classmethod
    def of(cls, table: Table) -> "RuleColumns":
        """Use each of some variables."""
        formula = all_columns(list(table))
        check_covariates(formula, table)
        for name, column in table.items():
            require_finite(column.values, name)
        return cls(Design(formula, table))

    @property
    def factors(self) -> FactorCodes:
        """The columns that are factors."""
        own = {k: each for k, each in enumerate(self.design.table.values()) if each.levels}
        levels = tuple(tuple(range(len(each.levels))) for each in own.values())
        return FactorCodes(tuple(own), levels, tuple(each.is_ordered for each in own.values()))

    def matrix(self, table: Table) -> Floats:
        """Return rows x variables."""
        return np.column_stack([table[name].values for name in self.design.table])

    def describe(self, path: Sequence[_Step], is_brief: bool = False) -> str:
        """Describe the rows that take some steps. If brief, a long set of levels is only begun."""
        by_column: dict[int, list[_Step]] = {}
        for cut, is_left in path:
            by_column.setdefault(cut.column, []).append((cut, is_left))
        columns = list(self.design.table.items())
        parts = [_condition(*columns[k], steps, is_brief) for k, steps in by_column.items()]
        if len(parts) > 1:
            parts = [f"({each})" if each.endswith(" or missing") else each for each in parts]
        return " and ".join(parts) or "everyone"


def _condition(name: str, column: Column, steps: list[_Step], is_brief: bool) -> str:
    if column.levels:
        text = _of_levels(name, column, steps, is_brief)
    else:
        text = _of_numbers(name, column, steps)
    if isinstance(text, bool):
        return f"{name} is {'known' if text else 'missing'}"
    has_missing = column.missing.any() and all(cut.missing_left == left for cut, left in steps)
    return f"{text} or missing" if has_missing else text


def _of_levels(name: str, column: Column, steps: list[_Step], is_brief: bool) -> str | bool:
    """Return the condition; or if it holds for all values or for none, say which."""
    codes = np.arange(len(column.levels))
    holds = np.all([np.isin(codes, cut.levels or ()) == is_left for cut, is_left in steps], axis=0)
    if holds.all() or not holds.any():
        return bool(holds.any())
    is_negated = 2 * holds.sum() > len(holds)
    labels = [str(column.levels[code]) for code in codes[holds != is_negated]]
    if is_brief and len(labels) > _BRIEF_LEVELS:
        labels[2:] = [f"and {len(labels) - 2} more"]
    if len(labels) == 1:
        return f"{name} is {'not ' * bool(is_negated)}{labels[0]}"
    return f"{name} is {'not ' * bool(is_negated)}in {{{', '.join(labels)}}}"


def _of_numbers(name: str, column: Column, steps: list[_Step]) -> str | bool:
    low = max((cut.threshold for cut, is_left in steps if not is_left), default=-np.inf)
    high = min((cut.threshold for cut, is_left in steps if is_left), default=np.inf)
    if low >= high or (np.isinf(low) and np.isinf(high)):
        return bool(low < high)
    if np.isin(column.values[~column.missing], (0, 1)).all():
        return f"{name} is {two_levels(column)[int(np.isinf(high))]}"
    if np.isinf(high):
        return f"{name} > {_printed(column, low)}"
    above = "" if np.isinf(low) else f"{_printed(column, low)} < "
    return f"{above}{name} <= {_printed(column, high)}"


def _printed(column: Column, value: float) -> str:
    if column.kind in ("date", "duration"):
        return replace(column, values=np.array([value])).time_names()[0]
    return repr(value).removesuffix(".0")
