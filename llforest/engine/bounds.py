"""The range that an outcome plainly cannot leave."""

from math import inf
from typing import Any

import numpy as np

from llforest._typing import Floats

# Each end is one number, or one for each output.
Bounds = tuple[Any, Any]
UNBOUNDED: Bounds = (-inf, inf)

# An extreme is a floor or a ceiling if this many rows, and this share of them, lie exactly on it.
_PILED_ROWS, _PILED_SHARE = 5, 0.01
# A scale has at most this many values, each with this many rows on average.
_SCALE_VALUES, _ROWS_PER_VALUE = 12, 10
# Values from 0 to 100 are percentages if the largest is above this.
_HIGH_PERCENTAGE = 90


def plain_bounds(values: Floats) -> Bounds:
    """Return the bounds that the values show by their sign, their range or a pile at an end."""
    distinct, counts = np.unique(values, return_counts=True)
    least, most = float(distinct[0]), float(distinct[-1])
    if len(distinct) <= max(2, min(_SCALE_VALUES, len(values) // _ROWS_PER_VALUE)):
        return least, most
    low, high = 0.0 if least >= 0 else -inf, 0.0 if most <= 0 else inf
    if least >= 0 and most <= 1:
        high = 1.0
    elif least >= 0 and _HIGH_PERCENTAGE < most <= 100:
        high = 100.0
    piled = counts >= max(_PILED_ROWS, _PILED_SHARE * len(values))
    return least if piled[0] else low, most if piled[-1] else high


def difference_bounds(bounds: Bounds) -> Bounds:
    """Return the bounds on the difference of two values."""
    low, high = bounds
    return low - high, high - low
