"""Factors that are modelled level by level: an outcome's classes, and a treatment's arms."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from llforest._typing import Floats, Ints
from llforest.design.columns import Column, require_finite
from llforest.design.text import check_modelled_labels
from llforest.engine.sample import Sample
from llforest.errors import DataError, some_of

# With more values than this, numbers that nobody declared to be categories are a measurement.
_MAX_NUMBERS = 20
_MAX_LEVELS = 100
_ROUNDING = 1e-9


def as_levels(role: str, column: Column, noun: str, for_numbers: str) -> Column:
    """Read a column as a factor. `noun` names its levels, and `for_numbers` is a function."""
    name = column.name
    if column.kind == "number":
        require_finite(column.values, name)
    n_levels = len(np.unique(column.values))
    most = min(_MAX_LEVELS, max(_MAX_NUMBERS / 2, len(column.values) / 2))
    if n_levels > most or (n_levels > _MAX_NUMBERS and not column.is_factor):
        raise DataError(
            f"The {role} {name!r} has {n_levels} distinct values in {len(column.values)} rows, "
            f"which is too many {noun}. Merge some or, if it is a number, use {for_numbers}."
            + (f" If all are {noun}, write C({name})." if n_levels <= most else "")
        )
    column = column.as_factor()
    check_modelled_labels(column, role)
    if n_levels == 1:
        raise DataError(
            f"The {role} {name!r} is {some_of(column.levels)} in every row that is used. It needs "
            f"at least two {noun}."
        )
    return column


def indicators(factor: Column) -> Floats:
    """Return rows x levels, with a one at each row's own level."""
    return np.asarray(factor.values[:, None] == np.arange(len(factor.levels)), dtype=float)


def level_counts(factor: Column, weight: Floats | None) -> Ints:
    """Count each level's rows that have weight."""
    codes = factor.codes if weight is None else factor.codes[weight > 0]
    return np.bincount(codes, minlength=len(factor.levels))


def with_counts(factor: Column, counts: Ints, which: Ints) -> str:
    """List some levels, each with its number of rows."""
    return ", ".join(
        f"{factor.levels[k]!r} ({counts[k]} row{'' if counts[k] == 1 else 's'})" for k in which
    )


def nearest_probabilities(estimates: Floats, floor: Floats | float) -> Floats:
    """Return the nearest vectors that sum to one and have no entry below `floor`.

    This is the Euclidean projection, so it can only move an estimate closer to a truth that is
    such a vector. It takes one amount off all entries, and stops each at the floor.
    """
    excess, sizes = estimates - floor, np.arange(1, estimates.shape[-1] + 1)
    room = 1 - np.broadcast_to(floor, len(sizes)).sum()
    largest_first = -np.sort(-excess, axis=-1)
    amount = ((np.cumsum(largest_first, axis=-1) - room) / sizes).max(axis=-1, keepdims=True)
    return np.asarray(floor + np.maximum(excess - amount, 0))


@dataclass(frozen=True, eq=False)
class ClassSample(Sample):
    """A sample whose outcomes are the indicators of a factor's levels.

    They share their weights and penalty, so their local fits already sum to one.
    """

    def confine(self, estimates: Floats) -> Floats:
        """Move any estimates that are not probabilities to the nearest that are."""
        confined = np.clip(estimates, 0, 1)
        # Averages that were adjusted class by class can also miss the total.
        outside = (estimates < -_ROUNDING).any(axis=-1)
        outside |= np.abs(estimates.sum(axis=-1) - 1) > _ROUNDING
        # A line that overshoots zero does not show that a class is impossible.
        floor = 1 / (len(self.x) + self.n_outputs)
        confined[outside] = nearest_probabilities(estimates[outside], floor)
        return confined

    def least_variance(self, estimates: Floats, squared_weights: Callable[[], Floats]) -> Floats:
        """Return Agresti and Coull's variance, for the effective number of neighbours.

        Where no neighbour is in a class, the residuals are all zero, and would claim certainty.
        """
        count = 1 / squared_weights()[:, None]
        padded = (count * estimates + 2) / (count + 4)
        return np.asarray(padded * (1 - padded) / (count + 4))
