"""Weighted quantiles without sorting."""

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
        cdef Py_ssize_t i, k, kept, bucket = 0, n_buckets = min(count, <Py_ssize_t>MAX_BUCKETS)
        cdef double low = values[0], high = values[0], total = 0, below = 0, scale, place
        for i in range(count):
            low, high = min(low, values[i]), max(high, values[i])
        scale = n_buckets / (high - low) if high > low else 0
        memset(self.mass, 0, (n_buckets + 1) * sizeof(double))
        for i in range(count):
            place = (values[i] - low) * scale
            self.buckets[i] = <int32_t>place if 0 <= place < n_buckets else <int32_t>n_buckets
            self.mass[self.buckets[i]] += 1.0 if weights == NULL else weights[i]
        for i in range(n_buckets + 1):
            total += self.mass[i]
        for k in range(n_levels):
            while bucket < n_buckets and below + self.mass[bucket] < levels[k] * total * SLACK:
                below += self.mass[bucket]
                bucket += 1
            kept = 0
            for i in range(count):
                if self.buckets[i] == bucket:
                    self.values[kept] = values[i]
                    self.weights[kept] = 1.0 if weights == NULL else weights[i]
                    kept += 1
            out[k] = high
            if kept:
                out[k] = select(self.values, self.weights, kept, levels[k] * total * SLACK - below)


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
