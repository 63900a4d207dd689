"""The most that a rule with one split can earn at each cost, as rows arrive."""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint8_t

import numpy as np


def stump_bounds(
    const int64_t[::1] order,
    const int64_t[::1] sizes,
    const int32_t[:, ::1] cells,
    const int64_t[::1] starts,
    const double[:, ::1] values,
    double budget,
    Py_ssize_t least_rows,
    Py_ssize_t n_steps,
    const uint8_t[::1] cancelled,
):
    """Return sizes x (n_steps + 1): the most earned from the first rows in `order`.

    Entry k is over the rules that cost less than k + 1 steps of the budget. `cells` is rows x
    columns, and has each row's bin; a column's bins run from its entry in `starts` to the next.
    A row of `values` has each arm's reward, then each arm's cost, and then a one.
    """
    cdef Py_ssize_t width = values.shape[1], n_arms = width // 2, done = 0
    cdef Py_ssize_t at, i, k, column, cell, left, right
    cdef double[:, ::1] sums = np.zeros((starts[cells.shape[1]], width))
    cdef double[::1] whole = np.zeros(width), part = np.zeros(width)
    cdef double[:, ::1] best = np.full((sizes.shape[0], n_steps + 1), -INFINITY)
    cdef double scale = n_steps / budget if budget > 0 else 0
    with nogil:
        for at in range(sizes.shape[0]):
            if cancelled[0]:
                break
            for i in range(done, sizes[at]):
                for k in range(width):
                    whole[k] += values[order[i], k]
                for column in range(cells.shape[1]):
                    for k in range(width):
                        sums[cells[order[i], column], k] += values[order[i], k]
            done = sizes[at]
            if done < least_rows:
                continue
            for left in range(n_arms):
                offer(&best[at, 0], whole[left], whole[n_arms + left], budget, scale)
            for column in range(cells.shape[1]):
                for k in range(width):
                    part[k] = 0
                for cell in range(starts[column], starts[column + 1]):
                    if sums[cell, width - 1] == 0:
                        continue
                    for k in range(width):
                        part[k] += sums[cell, k]
                    if min(part[width - 1], done - part[width - 1]) < least_rows:
                        continue
                    for left in range(n_arms):
                        for right in range(n_arms):
                            offer(
                                &best[at, 0],
                                part[left] + whole[right] - part[right],
                                part[n_arms + left] + whole[n_arms + right] - part[n_arms + right],
                                budget,
                                scale,
                            )
    return np.maximum.accumulate(np.asarray(best), axis=1)


cdef inline void offer(
    double* best, double reward, double cost, double budget, double scale
) noexcept nogil:
    cdef Py_ssize_t step
    if cost <= budget:
        step = <Py_ssize_t>(max(cost, 0.0) * scale)
        best[step] = max(best[step], reward)
