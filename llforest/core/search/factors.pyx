"""Products of simple functions of single columns: their values, and the best next factor."""

from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memset

from llforest.core.simd.kernels cimport (
    LLF_ABSENT, LLF_HINGE_DOWN, LLF_HINGE_UP, LLF_LINE, LLF_STEP_DOWN, LLF_STEP_UP, active_kernels
)

import numpy as np

ABSENT, LINEAR, HINGE_UP, HINGE_DOWN = LLF_ABSENT, LLF_LINE, LLF_HINGE_UP, LLF_HINGE_DOWN
STEP_UP, STEP_DOWN = LLF_STEP_UP, LLF_STEP_DOWN

# Factors often have the very same gain, and then the first is taken, whatever the rounding.
cdef double CLEARLY = 1.0001

cdef enum:
    MOST_BINS = 24
    ROWS_AT_ONCE = 64


# Over some bins: the parent times the residual (r), and the parent's square (w), each also times
# powers of the column.
cdef struct Sums:
    double r, rx, w, wx, wxx


def product_values(
    const double[:, ::1] columns,
    const int64_t[:, ::1] column,
    const int64_t[:, ::1] shape,
    const double[:, ::1] knot,
):
    """Return products x rows. Row t of the last three has product t's factors."""
    cdef Py_ssize_t product, k, n_rows = columns.shape[1]
    cdef const Kernels* kernels = active_kernels()
    found = np.ones((column.shape[0], n_rows))
    cdef double[:, ::1] out = found
    with nogil:
        for product in range(out.shape[0] if n_rows else 0):
            for k in range(shape.shape[1]):
                if shape[product, k] != LLF_ABSENT:
                    kernels.times_shape(
                        &out[product, 0],
                        &columns[column[product, k], 0],
                        <int>shape[product, k],
                        knot[product, k],
                        n_rows,
                        &out[product, 0],
                    )
    return found


cdef class Bins(Workspace):
    def __init__(self, const double[:, ::1] columns, double shift):
        """Cut at quantiles that `shift` moves, so that an average of models has many knots."""
        cdef Py_ssize_t n_columns = columns.shape[0], n_rows = columns.shape[1], most
        ranks = ((np.arange(MOST_BINS - 1) + shift) * n_rows / MOST_BINS).astype(int)
        cdef const double[:, :] edges = np.sort(columns, axis=1)[:, np.r_[0, ranks, -1]]
        cdef uint8_t[:, ::1] codes = np.zeros((n_columns, n_rows), np.uint8)
        self.kernels, self.n_rows, self.n_columns = active_kernels(), n_rows, n_columns
        most = n_columns * (MOST_BINS + 1)
        self.starts, self.commonest = self.ints(n_columns + 1), self.ints(n_columns)
        self.knots, self.means = self.doubles(most), self.doubles(most)
        self.of_rows = <int32_t*>self.reserve(n_columns * n_rows + 1, sizeof(int32_t))
        self.row_starts = <int64_t*>self.take(n_rows + 1, sizeof(int64_t))
        self.histogram = <float*>self.take(most * LLF_CELLS, sizeof(float))
        self.offers = <Offer*>self.take(ABREAST * n_columns * KINDS, sizeof(Offer))
        with nogil:
            cut_columns(self, columns, edges, codes)
            list_bins(self, codes)

    cdef void score(
        self, const double** parents, Py_ssize_t count, const double* residual
    ) noexcept nogil:
        cdef float[ROWS_AT_ONCE * LLF_CELLS] values
        cdef float[LLF_CELLS] sums
        cdef double[LLF_CELLS] totals
        cdef double[LLF_CELLS] rest
        cdef float* histogram = self.histogram
        cdef Py_ssize_t n_rows, i, k, j, b, first, start = 0
        memset(histogram, 0, self.starts[self.n_columns] * LLF_CELLS * sizeof(float))
        memset(self.offers, 0, count * self.n_columns * KINDS * sizeof(Offer))
        memset(values, 0, sizeof(values))
        memset(totals, 0, sizeof(totals))
        while start < self.n_rows:
            n_rows = min(<Py_ssize_t>ROWS_AT_ONCE, self.n_rows - start)
            for k in range(count):
                lay_out(parents[k] + start, residual + start, n_rows, &values[k])
            memset(sums, 0, sizeof(sums))
            for i in range(n_rows):
                for k in range(LLF_CELLS):
                    sums[k] += values[i * LLF_CELLS + k]
            for k in range(LLF_CELLS):
                totals[k] += sums[k]
            self.kernels.add_to_bins(
                values, self.row_starts + start, n_rows, self.of_rows, histogram
            )
            start += n_rows
        for j in range(self.n_columns):
            first = self.starts[j]
            memcpy(rest, totals, sizeof(totals))
            for b in range(first, self.starts[j + 1]):
                for k in range(LLF_CELLS):
                    rest[k] -= histogram[b * LLF_CELLS + k]
            for k in range(LLF_CELLS):
                histogram[self.commonest[j] * LLF_CELLS + k] = <float>rest[k]
            for k in range(count):
                scan(
                    histogram + first * LLF_CELLS + k,
                    self.means + first,
                    self.knots + first,
                    self.starts[j + 1] - first,
                    self.offers + (k * self.n_columns + j) * KINDS,
                )

    def best_factors(self, const double[::1] parent, const double[::1] residual):
        """Return what `score` finds for one parent: each column's list of offers."""
        cdef const double* first = &parent[0]
        if not len(parent) == len(residual) == self.n_rows:
            raise ValueError("The rows differ in length.")
        self.score(&first, 1, &residual[0])
        return [[self.offers[j * KINDS + k] for k in range(KINDS)] for j in range(self.n_columns)]


cdef void cut_columns(
    Bins bins, const double[:, ::1] columns, const double[:, :] edges, uint8_t[:, ::1] codes
) noexcept nogil:
    cdef Py_ssize_t i, j, k, step, count, last = edges.shape[1] - 1
    cdef int32_t[MOST_BINS + 1] sizes
    cdef double[32] limits
    cdef double* knots
    cdef double* means
    cdef double value
    for j in range(bins.n_columns):
        knots, means, count = bins.knots + bins.starts[j], bins.means + bins.starts[j], 0
        # The least value gets a bin of its own only if the column would have none but the greatest.
        for k in range(edges[j, 1] < edges[j, last], last + 1):
            if count == 0 or edges[j, k] > knots[count - 1]:
                knots[count] = edges[j, k]
                count += 1
        for k in range(32):
            limits[k] = knots[min(k, count - 1)]
        memset(sizes, 0, sizeof(sizes))
        for i in range(bins.n_rows):
            value, k, step = columns[j, i], 0, 16 if count > 2 else 1
            while step:
                k += step * (value > limits[k + step - 1])
                step //= 2
            codes[j, i] = <uint8_t>k
            sizes[k] += 1
            means[k] += value
        step = 0
        for k in range(count):
            means[k] /= sizes[k]
            step = k if sizes[k] > sizes[step] else step
        bins.commonest[j] = <int32_t>(bins.starts[j] + step)
        bins.starts[j + 1] = <int32_t>(bins.starts[j] + count)


cdef void list_bins(Bins bins, const uint8_t[:, ::1] codes) noexcept nogil:
    cdef Py_ssize_t i, j, count = 0
    cdef int32_t own
    for i in range(bins.n_rows):
        for j in range(bins.n_columns):
            bins.of_rows[count] = own = bins.starts[j] + codes[j, i]
            count += own != bins.commonest[j]
        bins.row_starts[i + 1] = count


cdef inline void lay_out(
    const double* parent, const double* residual, Py_ssize_t n_rows, float* values
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n_rows):
        values[i * LLF_CELLS] = <float>(parent[i] * residual[i])
        values[i * LLF_CELLS + ABREAST] = <float>(parent[i] * parent[i])


cdef inline void add_bin(Sums* sums, const float* cell, double mean) noexcept nogil:
    sums.r += cell[0]
    sums.rx += cell[0] * mean
    sums.w += cell[ABREAST]
    sums.wx += cell[ABREAST] * mean
    sums.wxx += cell[ABREAST] * mean * mean


cdef inline double gain_of(double r, double w, double ww, const Sums* whole) noexcept nogil:
    """Return a factor's gain, from the sums of it times r, times w, and its square times w."""
    cdef double mean = w * (1 / whole.w)
    cdef double spread = ww - mean * w, pull = r - mean * whole.r
    # The histograms have single precision, so a smaller spread may be all rounding.
    return pull * pull / spread if spread > 1e-4 * ww + 1e-5 * whole.w else 0.0


cdef inline double hinge_gain(const Sums* part, double at, const Sums* whole) noexcept nogil:
    cdef double w = part.wx - at * part.w
    return gain_of(part.rx - at * part.r, w, part.wxx - at * (part.wx + w), whole)


cdef void scan(
    const float* cells, const double* means, const double* knots, Py_ssize_t n_bins, Offer* offers
) noexcept nogil:
    """Find one column's best factors. `knots[b]` is the greatest value in bin b."""
    cdef Sums whole = Sums(0, 0, 0, 0, 0), below = Sums(0, 0, 0, 0, 0), above
    cdef Py_ssize_t b
    cdef double found, up, down
    for b in range(n_bins):
        add_bin(&whole, cells + b * LLF_CELLS, means[b])
    if n_bins < 2 or whole.w <= 0:
        return
    if n_bins > 2:
        offers[0] = Offer(gain_of(whole.rx, whole.wx, whole.wxx, &whole), 0, LLF_LINE)
    for b in range(n_bins - 1):
        add_bin(&below, cells + b * LLF_CELLS, means[b])
        found = gain_of(below.r, below.w, below.w, &whole)
        if found > CLEARLY * offers[2].gain:
            # The side with fewer rows is the one that stands out, and so the better parent.
            offers[2] = Offer(
                found, knots[b], LLF_STEP_DOWN if 2 * below.w < whole.w else LLF_STEP_UP
            )
        if n_bins == 2:
            return
        above = Sums(
            whole.r - below.r,
            whole.rx - below.rx,
            whole.w - below.w,
            whole.wx - below.wx,
            whole.wxx - below.wxx,
        )
        up, down = hinge_gain(&above, knots[b], &whole), hinge_gain(&below, knots[b], &whole)
        if up > CLEARLY * offers[1].gain:
            offers[1] = Offer(up, knots[b], LLF_HINGE_UP)
        if down > CLEARLY * offers[1].gain:
            offers[1] = Offer(down, knots[b], LLF_HINGE_DOWN)
