"""The terms of a smooth curve along an index."""

from llforest.core.simd.kernels cimport Kernels, active_kernels

import numpy as np


def line_and_hinges(const double[::1] index, const double[::1] knots, double rounding):
    """Return the index and a rounded hinge at each knot, then their derivatives, as terms x rows.

    Hinges open away from zero, so that the line's slope is the curve's in the middle.
    """
    cdef Py_ssize_t k, n_rows = index.shape[0]
    both = np.empty((2, 1 + knots.shape[0], n_rows))
    both[0, 0], both[1, 0] = index, 1
    cdef double[:, ::1] terms = both[0], slopes = both[1]
    cdef const Kernels* kernels = active_kernels()
    with nogil:
        for k in range(knots.shape[0] if n_rows else 0):
            kernels.rounded_hinge(
                &index[0], knots[k], rounding, n_rows, &terms[1 + k, 0], &slopes[1 + k, 0]
            )
    return both[0], both[1]
