"""Stepwise least squares on a matrix of cross products, by the sweep operator."""

from libc.math cimport fabs
from libc.stdint cimport uint8_t

import numpy as np

# A column must keep this share of its square beside the chosen ones.
cdef double LEAST_NEW = 1e-6
# Nor may it push a chosen column's variance inflation past this. Without noise, nearly redundant
# columns are significant, and a chain of them that each pass LEAST_NEW can be singular.
cdef double MOST_INFLATION = 1e7
# A column leaves a little below the level at which it enters, so that the steps cannot cycle.
cdef double LEAVING = 0.9


def step(
    double[:, ::1] swept,
    uint8_t[::1] chosen,
    const uint8_t[::1] is_ready,
    const double[::1] thresholds,
    double n_rows,
    Py_ssize_t most_added,
    Py_ssize_t most_chosen,
):
    """Drop and add columns while their squared t statistics pass `thresholds`.

    `swept` holds the cross products of unit columns, with the target last, swept on the `chosen`.
    Both are updated. A column with a threshold of zero always stays. The product of two columns
    is not read unless one of them `is_ready`.

    Returns the number added, and the column that is next to enter but not ready, or -1.
    """
    cdef Py_ssize_t n_columns = chosen.shape[0], n_added = 0, n_chosen = np.count_nonzero(chosen)
    cdef Py_ssize_t k, weakest, strongest, awaited = -1
    cdef double noise, square, pivot, least, most
    cdef double[::1] line = np.empty(n_columns + 1)
    with nogil:
        while True:
            noise = max(swept[n_columns, n_columns], 1e-13) / max(n_rows - n_chosen, 1.0)
            weakest, strongest, least, most = -1, -1, LEAVING, 0.0
            for k in range(n_columns):
                pivot = fabs(swept[k, k])
                square = swept[k, n_columns] * swept[k, n_columns] / max(pivot, 1e-300) / noise
                if chosen[k]:
                    if square < least * thresholds[k]:
                        weakest, least = k, square / thresholds[k]
                elif pivot > LEAST_NEW and square - thresholds[k] > most:
                    if inflation_with(swept, chosen, k) < MOST_INFLATION:
                        strongest, most = k, square - thresholds[k]
            if weakest >= 0:
                k, n_chosen = weakest, n_chosen - 1
            elif strongest < 0 or n_added >= most_added or n_chosen >= most_chosen:
                break
            elif is_ready[strongest]:
                k, n_chosen, n_added = strongest, n_chosen + 1, n_added + 1
            else:
                awaited = strongest
                break
            chosen[k] = not chosen[k]
            sweep(&swept[0, 0], &line[0], n_columns + 1, k)
    return n_added, awaited


cdef double inflation_with(
    const double[:, ::1] swept, const uint8_t[::1] chosen, Py_ssize_t k
) noexcept nogil:
    """Return the chosen columns' largest variance inflation, were column k to join them."""
    cdef double largest = 0, inverse_pivot = 1 / fabs(swept[k, k])
    cdef Py_ssize_t j
    for j in range(chosen.shape[0]):
        if chosen[j]:
            largest = max(largest, fabs(swept[j, j]) + swept[k, j] * swept[k, j] * inverse_pivot)
    return largest


cdef void sweep(double* matrix, double* line, Py_ssize_t size, Py_ssize_t k) noexcept nogil:
    cdef double pivot = matrix[k * size + k], factor
    cdef Py_ssize_t i, j
    for j in range(size):
        line[j] = matrix[k * size + j]
    for i in range(size):
        factor = line[i] / pivot
        for j in range(size):
            matrix[i * size + j] -= factor * line[j]
    for j in range(size):
        matrix[k * size + j] = matrix[j * size + k] = line[j] / fabs(pivot)
    matrix[k * size + k] = -1 / pivot
