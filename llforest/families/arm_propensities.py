"""Each row's chance of each of several arms: supplied, or estimated."""

from dataclasses import replace

import numpy as np

from llforest._typing import Floats
from llforest.design.columns import Column
from llforest.errors import DataError, DataWarning, OptionError, some_of, warn
from llforest.families.parts import levels, treatments
from llforest.families.parts.means import MeanLearners

# Three arms of 0.33 are taken as meant.
_SUM_TOLERANCE = 0.02
# Columns are out of order if another order gains this much log likelihood.
_DECISIVE_GAIN = 10.0


def supplied_propensities(columns: list[Column], treatment: Column, baseline: int) -> list[Column]:
    """Check the user's w_hat, and return one column for each arm, in level order."""
    names = [str(level) for level in treatment.levels]
    if len(columns) == 1:
        columns = _from_one_column(columns[0], names, baseline)
    if len(columns) != len(names):
        raise OptionError(
            f"w_hat needs a column, or a number, for each of the {len(names)} arms "
            f"({some_of(treatment.levels)}), the baseline included. It has {len(columns)}."
        )
    columns = treatments.in_order_of(names, columns, "arm")
    chances = np.column_stack([column.values for column in columns])
    totals = chances.sum(axis=1)
    if chances.min() < 0 or np.abs(totals - 1).max() > _SUM_TOLERANCE:
        raise DataError(
            "w_hat must hold each row's chance of each arm, but its values run from "
            f"{chances.min():g} to {chances.max():g}, and its rows sum to between "
            f"{totals.min():g} and {totals.max():g}."
        )
    if np.isin(chances, (0, 1)).all():
        raise DataError("w_hat holds only 0 and 1. It must be the arms' chances, not dummies.")
    _report_doubtful_order(chances, treatment)
    return [replace(column, values=column.values / totals) for column in columns]


def _from_one_column(column: Column, names: list[str], baseline: int) -> list[Column]:
    """Read the chance of one of two arms, or a chance that is the same for all arms."""
    if len(names) == 2:
        own = column.name if column.name in names else names[1 - baseline]
        values = {name: column.values if name == own else 1 - column.values for name in names}
        return [Column(name, "number", values[name]) for name in names]
    if np.abs(len(names) * column.values - 1).max() <= _SUM_TOLERANCE:
        return [replace(column, name=name) for name in names]
    return [column]


def _report_doubtful_order(chances: Floats, treatment: Column) -> None:
    from scipy.optimize import linear_sum_assignment

    likelihood = levels.indicators(treatment).T @ np.log(np.maximum(chances, 1e-3))
    best = likelihood[linear_sum_assignment(likelihood, maximize=True)].sum()
    if best - np.trace(likelihood) > _DECISIVE_GAIN:
        warn(
            f"The columns of w_hat were read as the chances of {some_of(treatment.levels)}, but "
            "they fit the arms far better in another order. Reorder them, or name them after the "
            "arms.",
            DataWarning,
        )


def arm_propensities(
    learners: MeanLearners, treatment: Column, baseline: int, supplied: list[Column]
) -> tuple[Floats, Floats]:
    """Return rows x arms after any clipping, and before."""
    assigned = levels.indicators(treatment)
    if len(treatment.levels) == 2:
        # One probability says it all, and it is the causal forest's.
        other = 1 - baseline
        given = supplied[other] if supplied else None
        after, before = learners.treatment_mean(assigned[:, other], given)
        clipped, unclipped = (
            np.column_stack([1 - chance, chance] if other else [chance, 1 - chance])
            for chance in (after, before)
        )
        return clipped, unclipped
    if supplied:
        chances = np.column_stack([column.values for column in supplied])
        if chances.min() > 0 and not isinstance(supplied[0], treatments.LearntColumn):
            # These may be known. Propensities that reach 0 can only be estimates.
            return chances, chances
    else:
        chances = learners.propensities(assigned)
        for values, estimate in zip(assigned.T, chances.T, strict=True):
            treatments.require_unexplained(values, estimate)
    floors = learners.floors(assigned, not supplied)
    is_low = (chances < floors).any(axis=1, keepdims=True)
    return np.where(is_low, levels.nearest_probabilities(chances, floors), chances), chances
