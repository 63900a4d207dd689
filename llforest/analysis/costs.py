"""Reads what each arm costs each row."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from llforest._typing import Floats
from llforest.design.coding import Arms
from llforest.design.columns import Column, as_level
from llforest.design.text import numbers_in
from llforest.errors import DataError, OptionError, some_of

# Reads a name, an expression or a vector, given the argument that it is for.
Reader = Callable[[Any, str], Column]


def arm_position(arms: Arms, label: Any, argument: str) -> int:
    """Return the position of the arm that a user names."""
    for position, own in enumerate(arms.labels):
        if own == as_level(label) or str(own) == str(label):
            return position
    raise OptionError(
        f"{argument} has {label!r}, which is not an arm of {arms.name!r} ({some_of(arms.labels)})."
    )


def costs_by_arm(arms: Arms, cost: Any) -> dict[int, Any]:
    """Return each arm's cost as it was given. One that names no arm is for all but the baseline."""
    if cost is None:
        raise OptionError("cost is missing. Give a number, a column, or one of those for each arm.")
    is_table = np.ndim(cost) == 2 if isinstance(cost, np.ndarray | pd.DataFrame) else False
    if is_table and cost.shape[1] > 1:
        cost = dict(cost.items()) if isinstance(cost, pd.DataFrame) else list(cost.T)
        if len(cost) > len(arms.labels):
            raise OptionError(
                f"cost has more columns than there are arms ({some_of(arms.labels)})."
            )
    is_by_arm = is_list_like(cost) and len(cost) <= len(arms.labels)
    if isinstance(cost, Mapping) or (is_by_arm and isinstance(cost, pd.Series)):
        return {arm_position(arms, label, "cost"): each for label, each in cost.items()}
    if not is_by_arm:
        return dict.fromkeys(arms.others, cost)
    if len(cost) < len(arms.labels):
        raise OptionError(f"cost must list all the arms ({some_of(arms.labels)}), or be a dict.")
    return dict(enumerate(cost))


def read_costs(arms: Arms, by_arm: dict[int, Any], read: Reader, n_rows: int) -> Floats:
    """Return rows x arms."""
    costs = np.zeros((n_rows, len(arms.labels)))
    for arm, each in by_arm.items():
        if each is None or each is pd.NA:
            each = np.nan
        elif isinstance(each, str) or not np.isscalar(each):
            each = numbers_in(read(each, "cost"), "cost")
        costs[:, arm] = each
    if not np.isfinite(costs).all():
        raise DataError("cost has missing or infinite values.")
    return costs


def require_payable(arms: Arms, by_arm: dict[int, Any], costs: Floats) -> None:
    """Raise unless some costs can be counted against a budget."""
    if lacking := [arms.labels[arm] for arm in arms.others if arm not in by_arm]:
        raise OptionError(
            f"cost is missing for {some_of(lacking)}. Give 0 for an arm that is free."
        )
    if (costs < 0).any():
        raise DataError(
            "cost has negative values, which cannot be counted against a budget. Count a saving "
            "in the outcome instead."
        )
