"""The best rule with one split, kept up to date as rows arrive one at a time.

For two arms, a split is worth the sum on its left of the difference in their rewards. A segment
tree over a column's values holds the highest and lowest such sums, so a row costs a logarithm.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

from llforest.core.simd.kernels cimport prefetch

import numpy as np

# In a large tree, so many of the lowest levels are fetched for a row that is so far ahead.
cdef enum:
    FETCHED_LEVELS = 7
    AHEAD = 6
    CACHED_WIDTH = 4096


# The sum over a run of values, and the extremes among sums over a start of it, which may be empty.
cdef struct Run:
    double total
    double high
    double low


def best_stumps(
    const int32_t[:, ::1] ranks, const double[:, ::1] rewards, const uint8_t[::1] cancelled
):
    """Return, for each i, the most that one split can earn from the first i rows.

    `ranks` is columns x rows, from zero, with -1 for a missing value. Those go to whichever side
    is better. `rewards` is rows x arms.
    """
    cdef Py_ssize_t n_arms = rewards.shape[1], column, left, right
    cdef int64_t[::1] widths = 2 ** np.frexp(np.max(ranks, axis=1, initial=0))[1].astype(np.int64)
    cdef double[:, ::1] runs = np.empty((2 * np.max(widths), 3))
    cdef double[::1] best = np.full(rewards.shape[0] + 1, -INFINITY)
    best[0] = 0
    with nogil:
        for column in range(ranks.shape[0]):
            for left in range(n_arms):
                for right in range(left):
                    if not cancelled[0]:
                        sweep(
                            &ranks[column, 0], rewards, left, right, <Run*>&runs[0, 0],
                            widths[column], &best[1],
                        )
    return np.asarray(best)


cdef void sweep(
    const int32_t* ranks,
    const double[:, ::1] rewards,
    Py_ssize_t left,
    Py_ssize_t right,
    Run* runs,
    Py_ssize_t width,
    double* best,
) noexcept nogil:
    cdef double all_left = 0, all_right = 0, missing = 0, difference
    cdef Py_ssize_t i, level, n_rows = rewards.shape[0]
    cdef Run* later
    memset(runs, 0, 2 * width * sizeof(Run))
    for i in range(n_rows):
        if width > CACHED_WIDTH and i + AHEAD < n_rows:
            for level in range(FETCHED_LEVELS):
                later = runs + ((width + ranks[i + AHEAD]) >> level & ~1)
                prefetch(later)
                prefetch(&later[1].low)
        all_left += rewards[i, left]
        all_right += rewards[i, right]
        difference = rewards[i, left] - rewards[i, right]
        if ranks[i] < 0:
            missing += difference
        else:
            add(runs, width + ranks[i], difference)
        # The second is the same split with the two arms exchanged.
        best[i] = max(
            best[i],
            all_right + runs[1].high + max(missing, 0.0),
            all_left - runs[1].low - min(missing, 0.0),
        )


cdef inline void add(Run* runs, Py_ssize_t node, double difference) noexcept nogil:
    cdef const Run* pair
    runs[node].total += difference
    runs[node].high = max(runs[node].total, 0.0)
    runs[node].low = min(runs[node].total, 0.0)
    while node > 1:
        node >>= 1
        pair = runs + 2 * node
        runs[node] = Run(
            pair[0].total + pair[1].total,
            max(pair[0].high, pair[0].total + pair[1].high),
            min(pair[0].low, pair[0].total + pair[1].low),
        )
