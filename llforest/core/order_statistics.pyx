"""Weighted quantiles without sorting."""

from libc.stdint cimport uint8_t
from libc.string cimport memset

cdef enum:
    MAX_BUCKETS = 256

# Lets a cumulative weight that equals its target but for rounding count as reaching it.
cdef double SLACK = 1 - 1e-12


cdef class QuantileFinder(Workspace):
    def __init__(self, Py_ssize_t capacity):
        self.values = self.doubles(capacity + 1)
        self.weights = self.doubles(capacity + 1)
        self.buckets = self.ints(capacity)
        self.wanted = self.ints(capacity + 1)
        self.mass = self.doubles(MAX_BUCKETS + 1)

    cdef void find(
        self,
        const double* values,
        const double* weights,
        Py_ssize_t count,
        const double* levels,
        Py_ssize_t n_levels,
        double* out,
    ) noexcept nogil:
        # One histogram narrows every level to a bucket; selection finishes inside it.
        cdef Py_ssize_t i, k, kept, n_wanted = 0, n_buckets = min(count, <Py_ssize_t>MAX_BUCKETS)
        cdef double low = values[0], high = values[0], total = 0, below = 0, scale, place
        cdef uint8_t[MAX_BUCKETS + 1] is_wanted
        cdef int32_t* buckets = self.buckets
        cdef int32_t* wanted = self.wanted
        cdef double* mass = self.mass
        cdef int32_t bucket = 0
        for i in range(count % 2, count, 2):
            low = min(low, min(values[i], values[i + 1]))
            high = max(high, max(values[i], values[i + 1]))
        scale = n_buckets / (high - low) if high > low else 0
        memset(mass, 0, (n_buckets + 1) * sizeof(double))
        memset(is_wanted, 0, n_buckets + 1)
        for i in range(count):
            place = (values[i] - low) * scale
            buckets[i] = <int32_t>place if 0 <= place < n_buckets else <int32_t>n_buckets
            mass[buckets[i]] += 1.0 if weights == NULL else weights[i]
        for i in range(n_buckets + 1):
            total += mass[i]
        for k in range(n_levels):
            bucket = seek(mass, bucket, n_buckets, levels[k] * total * SLACK, &below)
            is_wanted[bucket] = True
        for i in range(count):
            wanted[n_wanted] = <int32_t>i
            n_wanted += is_wanted[buckets[i]]
        bucket, below = 0, 0
        for k in range(n_levels):
            bucket = seek(mass, bucket, n_buckets, levels[k] * total * SLACK, &below)
            kept = 0
            for i in range(n_wanted):
                self.values[kept] = values[wanted[i]]
                self.weights[kept] = 1.0 if weights == NULL else weights[wanted[i]]
                kept += buckets[wanted[i]] == bucket
            out[k] = high
            if kept:
                out[k] = select(self.values, self.weights, kept, levels[k] * total * SLACK - below)


cdef inline int32_t seek(
    const double* mass, int32_t bucket, Py_ssize_t last, double target, double* below
) noexcept nogil:
    # The bucket, from this one on, in which the cumulative weight reaches the target.
    while bucket < last and below[0] + mass[bucket] < target:
        below[0] += mass[bucket]
        bucket += 1
    return bucket


cdef double select(double* values, double* weights, Py_ssize_t count, double target) noexcept nogil:
    cdef Py_ssize_t i, kept
    cdef double pivot, less, equal
    cdef bint lower
    while True:
        pivot, less, equal = values[count // 2], 0, 0
        for i in range(count):
            less += weights[i] * (values[i] < pivot)
            equal += weights[i] * (values[i] == pivot)
        lower = target <= less
        if not lower:
            target -= less + equal
            if target <= 0:
                return pivot
        kept = 0
        for i in range(count):
            values[kept], weights[kept] = values[i], weights[i]
            kept += values[i] < pivot if lower else values[i] > pivot
        if kept == 0:
            return pivot
        count = kept
