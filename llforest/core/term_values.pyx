"""The values of the terms that ``engine/terms.py`` describes."""

from libc.stdint cimport int64_t

import numpy as np

# Saved files hold these codes.
cdef enum:
    _LINEAR, _SQUARE, _MISSING, _DUMMY
    ROWS_AT_ONCE = 128

LINEAR, SQUARE, MISSING, DUMMY = _LINEAR, _SQUARE, _MISSING, _DUMMY


def fill_terms(terms, const double[:, :] x, const int64_t[::1] rows, double[:, :] out):
    """Set row i of `out` to the terms at ``x[rows[i]]``. It may have any strides."""
    cdef const int64_t[:] column = terms.column, kind = terms.kind
    cdef const double[:] lows = terms.low, highs = terms.high, means = terms.mean
    cdef const double[:] sds = terms.sd, offsets = terms.offset, scales = terms.scale
    cdef Py_ssize_t i, j, k, own, last, first = 0, n_rows = rows.shape[0]
    cdef double value, low, high, mean, sd, offset, scale, if_so, if_not
    if np.max(terms.column, initial=-1) >= x.shape[1] or np.max(rows, initial=-1) >= x.shape[0]:
        raise IndexError("The terms or the rows are not those of this matrix.")
    with nogil:
        while first < n_rows:
            last = min(first + ROWS_AT_ONCE, n_rows)
            for k in range(column.shape[0]):
                j, own, low, high = column[k], kind[k], lows[k], highs[k]
                mean, sd, offset, scale = means[k], sds[k], offsets[k], scales[k]
                if_so, if_not = (1 - offset) / scale, -offset / scale
                for i in range(first, last):
                    value = x[rows[i], j]
                    if value != value:
                        value = if_so if own == _MISSING else 0
                    elif own == _MISSING:
                        value = if_not
                    elif own == _DUMMY:
                        value = if_so if value == low else if_not
                    else:
                        value = (min(max(value, low), high) - mean) / sd
                        if own == _SQUARE:
                            value = (value * value - offset) / scale
                    out[i, k] = value
            first = last
