"""How the covariate matrix changes when one of the user's variables does."""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Floats, Mask
from llforest.design.columns import Table
from llforest.design.design import Design

# A finite difference spans this share of the rows on each side.
RANK_STEP = 0.025
_RELATIVE_STEP = 1e-6


@dataclass(frozen=True)
class Change:
    """A numeric variable's slope or, with `levels`, the contrast from the first to the second."""

    label: str
    variable: str
    levels: tuple[float, float] | None = None


def is_discrete(design: Design, name: str) -> bool:
    """Whether a variable enters as categories, and so has no slope."""
    column = design.table[name]
    uses = [factor for expression, factor in design.factors.items() if name in expression.columns]
    if column.is_factor or column.kind == "bool":
        return True
    return all(factor.is_categorical and len(factor.expression.columns) == 1 for factor in uses)


def changes(design: Design) -> list[Change]:
    """List the slopes and contrasts, named as a regression table would name them."""
    found = []
    for name, column in design.table.items():
        values = np.unique(column.values[~column.missing]).tolist()
        if len(values) < 2:
            continue
        if column.kind == "bool" or (values == [0, 1] and not is_discrete(design, name)):
            found.append(Change(name, name, (0, 1)))
        elif is_discrete(design, name):
            uses = [factor for factor in design.formula.expressions if factor.columns == (name,)]
            prefix = uses[0].label if uses and uses[0].declares_factor else name
            found += [
                Change(f"{prefix}[T.{level}]", name, (values[0], value))
                for value, level in zip(values[1:], column.as_factor().levels[1:], strict=True)
            ]
        else:
            found.append(Change(name, name))
    return found


def columns_of(design: Design, name: str) -> Mask:
    """Return the matrix columns that depend on a variable."""
    uses = [any(name in factor.columns for factor in term) for term in design.formula.terms]
    return np.asarray(np.array(uses)[design.term_of])


def derivative(design: Design, table: Table, x: Floats, name: str) -> Floats:
    """Return the derivative of each column of `x`, the table's matrix, in a numeric variable."""
    values, trained = table[name].values, design.table[name].values
    low, high = np.nanmin(trained), np.nanmax(trained)
    scale = np.where(values == 0, high - low, np.minimum(np.abs(values), high - low))
    sides = []
    for sign in (1, -1):
        moved = values + sign * _RELATIVE_STEP * scale
        # Splines refuse values beyond their training range.
        moved = np.where((low <= values) & (values <= high), np.clip(moved, low, high), moved)
        with np.errstate(all="ignore"):
            sides.append((design.varied(table, name, moved) - x) / (moved - values)[:, None])
    # A step in a transform shows on one side only, so the smaller side is the true slope.
    forward, backward = sides
    return np.where(np.isnan(backward) | (np.abs(forward) < np.abs(backward)), forward, backward)


def neighbouring_values(values: Floats, trained: Floats) -> tuple[Floats, Floats]:
    """Return training values a little below and above each value, by rank.

    Observed values keep transforms defined, and step over whole units of a discrete variable.
    """
    ordered = np.sort(trained[~np.isnan(trained)])
    first, after = np.searchsorted(ordered, values), np.searchsorted(ordered, values, "right")
    middle, step = (first + after - 1) // 2, max(1, int(RANK_STEP * len(ordered)))
    below = ordered.take(np.minimum(first - 1, middle - step), mode="clip")
    above = ordered.take(np.maximum(after, middle + step), mode="clip")
    return np.where(np.isnan(values), np.nan, below), np.where(np.isnan(values), np.nan, above)
