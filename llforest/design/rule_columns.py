"""The columns that a policy rule may split on, and its conditions in the user's own terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from llforest._typing import Floats
from llforest.design.coding import two_levels
from llforest.design.columns import Column, Table, require_finite
from llforest.design.design import Design, check_covariates
from llforest.design.formula import all_columns
from llforest.engine.policy_search import Cut


@dataclass(frozen=True, eq=False)
class RuleColumns:
    """Each of `sources` is a variable as it stands, or one level of a factor against the rest."""

    design: Design
    sources: list[tuple[str, int | None]]

    @classmethod
    def of(cls, table: Table) -> "RuleColumns":
        """Use each of some variables."""
        formula = all_columns(list(table))
        check_covariates(formula, table)
        sources: list[tuple[str, int | None]] = []
        for name, column in table.items():
            require_finite(column.values, name)
            # The first of two levels says nothing that the second does not.
            levels = range(len(column.levels) == 2, len(column.levels))
            sources += [(name, level) for level in levels] if column.is_factor else [(name, None)]
        return cls(Design(formula, table), sources)

    def matrix(self, table: Table) -> Floats:
        """Return rows x sources."""
        columns = []
        for name, level in self.sources:
            values = table[name].values
            columns.append(
                values if level is None else np.where(np.isnan(values), np.nan, values == level)
            )
        return np.column_stack(columns)

    def describe(self, path: Sequence[tuple[Cut, bool]]) -> str:
        """Describe the rows that take some cuts, each to the left or not. A column appears once."""
        by_source: dict[int, list[tuple[Cut, bool]]] = {}
        for cut, is_left in path:
            by_source.setdefault(cut.column, []).append((cut, is_left))
        parts = [self._condition(source, steps) for source, steps in by_source.items()]
        if len(parts) > 1:
            parts = [f"({each})" if each.endswith(" or missing") else each for each in parts]
        return " and ".join(parts) or "everyone"

    def _condition(self, source: int, steps: list[tuple[Cut, bool]]) -> str:
        name, level = self.sources[source]
        column = self.design.table[name]
        low = max((cut.threshold for cut, is_left in steps if not is_left), default=-np.inf)
        high = min((cut.threshold for cut, is_left in steps if is_left), default=np.inf)
        if low >= high or (np.isinf(low) and np.isinf(high)):
            return f"{name} is {'missing' if low >= high else 'known'}"
        if level is not None:
            label = column.levels[level]
            other = column.levels[0] if len(column.levels) == 2 else f"not {label}"
            text = f"{name} is {label if np.isinf(high) else other}"
        elif np.isin(column.values[~column.missing], (0, 1)).all():
            text = f"{name} is {two_levels(column)[int(np.isinf(high))]}"
        elif np.isinf(high):
            text = f"{name} > {_printed(column, low)}"
        else:
            above = "" if np.isinf(low) else f"{_printed(column, low)} < "
            text = f"{above}{name} <= {_printed(column, high)}"
        has_missing = column.missing.any() and all(cut.missing_left == left for cut, left in steps)
        return f"{text} or missing" if has_missing else text


def _printed(column: Column, value: float) -> str:
    if column.kind in ("date", "duration"):
        return replace(column, values=np.array([value])).time_names()[0]
    return repr(value).removesuffix(".0")
