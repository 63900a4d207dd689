"""Finds numbers, such as -99 or 9999999, that a survey uses in place of a missing value."""

import re

import numpy as np

from llforest._typing import Floats

# Nines, perhaps with a last digit that tells "refused" from "not asked"; or sevens, or eights.
_CODE = re.compile(r"-?(9+[6-9]|77+|88+)(\.9+)?|-[789]")
# With fewer other values, there is no telling what is far from them.
_LEAST_OTHERS = 20
# Even the largest of very skewed fortunes is seldom this many ranges beyond the next.
_ANY_VALUE = 50
# One of only three values is just another level if it has this share of the rows.
_COMMON = 0.25


def wild_codes(values: Floats) -> list[float]:
    """Return the values that are spelt like such a code, and are far from all the others.

    Far means beyond twice the others' range, or negative where the others never are.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    low, high = 0, len(distinct)
    while low < high and distinct[low] < 0 and _CODE.fullmatch(f"{distinct[low]:.15g}"):
        low += 1
    while low < high and distinct[high - 1] > 0 and _CODE.fullmatch(f"{distinct[high - 1]:.15g}"):
        high -= 1
    if high - low < 2 or counts[low:high].sum() < _LEAST_OTHERS:
        return []
    least, most = distinct[low], distinct[high - 1]
    reach = 2 * (most - least)
    below = [code for code in distinct[:low] if code < least - reach or least >= 0]
    above = [code for code in distinct[high:] if code > most + reach]
    return [int(code) if code.is_integer() else float(code) for code in (*below, *above)]


def wild_amounts(values: Floats) -> list[float]:
    """Return those codes, and others that stand out in an amount though not in an identifier.

    These are a 7, 8 or 9 beside a short scale, a repeated row of nines above all else, and any
    value that is a great many ranges from the rest.
    """
    distinct = np.unique(values[np.isfinite(values)])
    if found := wild_codes(values):
        is_third_level = len(distinct) == 3 and np.isin(values, found).mean() > _COMMON
        return [] if is_third_level else found
    for code in (*distinct[-1:], *distinct[:1]):
        others = values[values != code]
        if code in (7, 8, 9):
            others = others[~np.isin(others, (7, 8, 9))]
        if len(others) < max(_LEAST_OTHERS, len(values) / 2) or np.ptp(others) == 0:
            continue
        ranges = max(code - others.max(), others.min() - code) / np.ptp(others)
        is_nines = re.fullmatch("99+", f"{code:.15g}") and np.count_nonzero(values == code) > 2
        is_digit = code in (7, 8, 9) and np.array_equal(others, others.round())
        if ranges > (0.5 if is_nines else 1 if is_digit else _ANY_VALUE):
            return [int(code) if code.is_integer() else float(code)]
    return []
