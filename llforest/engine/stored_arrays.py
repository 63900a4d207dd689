"""Checks on what a file supplies, since the kernels trust their arrays."""

from typing import Any

import numpy as np

from llforest._typing import Array, Floats, Ints
from llforest.engine.terms import DUMMY, Terms
from llforest.errors import FileFormatError

# These are keys of the file format, so they stay as they are if a field is renamed.
_TERM_NUMBERS = ("low", "high", "mean", "sd", "offset", "scale")


def expect(condition: Any, what: str) -> None:
    """Raise unless something about the file is as it should be."""
    if not condition:
        raise FileFormatError(f"The saved forest is corrupted: {what}. Copy or save it again.")


def floats(value: Any, shape: tuple[int, ...], what: str, finite: bool = False) -> Floats:
    """Return a float array of the given shape."""
    expect(isinstance(value, np.ndarray) and value.shape == shape, f"{what} has the wrong shape")
    expect(not finite or np.isfinite(value).all(), f"{what} is not finite")
    return np.ascontiguousarray(value, dtype=np.float64)


def integers(value: Any, low: int, high: int, what: str, dtype: Any = np.int64) -> Ints:
    """Return a vector of integers from low up to, but not including, high."""
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "iu"
    expect(is_vector, f"{what} are not integers")
    if len(value):
        expect(low <= int(value.min()) and int(value.max()) < high, f"{what} are out of range")
    return np.ascontiguousarray(value, dtype=dtype)


def narrow(values: Array) -> Array:
    """Return integers in the smallest type that holds them."""
    low, high = int(values.min(initial=0)), int(values.max(initial=0))
    return values.astype(np.min_scalar_type(high if low == 0 else min(low, -high - 1)))


def pack_terms(terms: Terms) -> dict[str, Any]:
    """Return the terms' arrays."""
    return {key: getattr(terms, key) for key in ("column", "kind", *_TERM_NUMBERS)}


def unpack_terms(saved: dict[str, Any], n_columns: int) -> Terms:
    """Rebuild terms on a matrix with so many columns."""
    column = integers(saved["column"], 0, n_columns, "the terms' columns")
    kind = integers(saved["kind"], 0, DUMMY + 1, "the terms' kinds")
    expect(len(kind) == len(column), "arrays differ in length")
    numbers = {key: floats(saved[key], column.shape, "a term", True) for key in _TERM_NUMBERS}
    return Terms(column=column, kind=kind, **numbers)
