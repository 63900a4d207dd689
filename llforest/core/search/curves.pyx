"""The terms of a smooth curve along an index."""

from libc.math cimport sqrt

import numpy as np


def line_and_hinges(const double[::1] index, const double[::1] knots, double rounding):
    """Return the index and a rounded hinge at each knot, then their derivatives, as terms x rows.

    Hinges open away from zero, so that the line's slope is the curve's in the middle.
    """
    cdef Py_ssize_t i, k, n_rows = index.shape[0]
    both = np.empty((2, 1 + knots.shape[0], n_rows))
    both[0, 0], both[1, 0] = index, 1
    cdef double[:, ::1] terms = both[0], slopes = both[1]
    cdef double knot, side, distance, rounded
    with nogil:
        for k in range(knots.shape[0]):
            knot = knots[k]
            side = (knot > 0) - (knot < 0)
            for i in range(n_rows):
                distance = index[i] - knot
                rounded = sqrt(distance * distance + rounding * rounding)
                terms[1 + k, i] = (rounded + side * distance) / 2
                slopes[1 + k, i] = (distance / rounded + side) / 2
    return both[0], both[1]
