"""Products of simple functions of single columns: their values, and the best next factor."""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from llforest.core.simd.kernels cimport LLF_CELLS, Kernels, active_kernels

import numpy as np

# Saved files hold these codes.
cdef enum:
    _ABSENT = 0
    _LINEAR = 1
    _HINGE_UP = 2
    _HINGE_DOWN = 3
    _STEP_UP = 4
    _STEP_DOWN = 5

ABSENT, LINEAR, HINGE_UP, HINGE_DOWN = _ABSENT, _LINEAR, _HINGE_UP, _HINGE_DOWN
STEP_UP, STEP_DOWN = _STEP_UP, _STEP_DOWN

# Factors often have the very same gain, and then the first is taken, whatever the rounding.
cdef double CLEARLY = 1.0001

# So many parents share one pass over the rows. Each has two sums in each bin.
cdef enum:
    ABREAST = LLF_CELLS // 2
    ROWS_AT_ONCE = 64


# Over some bins: the parent times the residual (r), and the parent's square (w), each also times
# powers of the column.
cdef struct Sums:
    double r, rx, w, wx, wxx


def fill_products(
    double[:, ::1] out,
    const double[:, ::1] bases,
    const int64_t[::1] base,
    const double[:, ::1] columns,
    const int64_t[:, ::1] column,
    const int64_t[:, ::1] shape,
    const double[:, ::1] knot,
):
    """Set row t of `out` to ``bases[base[t]]`` times the factors in row t of the last three."""
    cdef Py_ssize_t product, k, n_rows = out.shape[1]
    cdef const double* source
    cdef double* values
    if n_rows == 0:
        return
    with nogil:
        for product in range(out.shape[0]):
            source, values = &bases[base[product], 0], &out[product, 0]
            for k in range(shape.shape[1]):
                if shape[product, k] != _ABSENT:
                    multiply(
                        source,
                        &columns[column[product, k], 0],
                        shape[product, k],
                        knot[product, k],
                        n_rows,
                        values,
                    )
                    source = values
            if source != values:
                memcpy(values, source, n_rows * sizeof(double))


cdef void multiply(
    const double* source,
    const double* x,
    int64_t shape,
    double knot,
    Py_ssize_t n_rows,
    double* out,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double value, sign = -1.0 if shape == _HINGE_DOWN else 1.0
    if shape == _LINEAR:
        for i in range(n_rows):
            out[i] = source[i] * x[i]
    elif shape == _STEP_UP:
        for i in range(n_rows):
            value = source[i]
            out[i] = value if x[i] > knot else 0.0
    elif shape == _STEP_DOWN:
        for i in range(n_rows):
            value = source[i]
            out[i] = 0.0 if x[i] > knot else value
    else:
        for i in range(n_rows):
            value = sign * (x[i] - knot)
            out[i] = source[i] * (value if value > 0.0 else 0.0)


def best_factors(bins, const double[:, ::1] parents, const double[::1] residual):
    """Score each parent times each column's line, best hinge and best step.

    Returns the gains, shapes and knots, each parents x columns x 3. A gain is the fall in the
    sum of squares if the parent alone is refitted with the product, and a column is taken to be
    constant within its bins.
    """
    cdef const int64_t[::1] row_starts = bins.row_starts, starts = bins.starts
    cdef const int64_t[::1] commonest = bins.commonest
    cdef const int32_t[::1] listed = bins.of_rows
    cdef const int32_t* of_rows = &listed[0] if listed.shape[0] else NULL
    cdef const double[::1] means = bins.means, knots = bins.knots
    cdef Py_ssize_t n_parents = parents.shape[0], n_columns = commonest.shape[0]
    size = (n_parents, n_columns, 3)
    found = np.zeros(size), np.zeros(size, np.int64), np.zeros(size)
    cdef double[:, :, ::1] gain = found[0], knot = found[2]
    cdef int64_t[:, :, ::1] shape = found[1]
    # Bins that start on a cache line are quicker to update.
    buffer = np.empty((means.shape[0] + 1) * LLF_CELLS, np.float32)
    buffer = buffer[-buffer.ctypes.data % 64 // 4:][:means.shape[0] * LLF_CELLS]
    cdef float[:, ::1] histogram = buffer.reshape(-1, LLF_CELLS)
    cdef const Kernels* kernels = active_kernels()
    cdef float[ROWS_AT_ONCE * LLF_CELLS] values
    cdef double[LLF_CELLS] totals
    cdef double rest
    cdef Py_ssize_t group, first, count, start, n_rows, i, k, j, b
    with nogil:
        for group in range((n_parents + ABREAST - 1) // ABREAST):
            first, start = group * ABREAST, 0
            count = min(<Py_ssize_t>ABREAST, n_parents - first)
            memset(&histogram[0, 0], 0, means.shape[0] * LLF_CELLS * sizeof(float))
            memset(values, 0, sizeof(values))
            memset(totals, 0, sizeof(totals))
            while start < residual.shape[0]:
                n_rows = min(<Py_ssize_t>ROWS_AT_ONCE, residual.shape[0] - start)
                for k in range(count):
                    lay_out(&parents[first + k, start], &residual[start], n_rows, &values[k])
                for i in range(n_rows):
                    for k in range(LLF_CELLS):
                        totals[k] += values[i * LLF_CELLS + k]
                kernels.add_to_bins(values, &row_starts[start], n_rows, of_rows, &histogram[0, 0])
                start += n_rows
            for j in range(n_columns):
                for k in range(LLF_CELLS):
                    rest = totals[k]
                    for b in range(starts[j], starts[j + 1]):
                        rest -= histogram[b, k]
                    histogram[commonest[j], k] = <float>rest
                for k in range(count):
                    scan(
                        &histogram[starts[j], k],
                        &means[starts[j]],
                        &knots[starts[j]],
                        starts[j + 1] - starts[j],
                        &gain[first + k, j, 0],
                        &shape[first + k, j, 0],
                        &knot[first + k, j, 0],
                    )
    return found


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
    cdef double mean = w / whole.w
    cdef double spread = ww - mean * w, pull = r - mean * whole.r
    # The histograms have single precision, so a smaller spread may be all rounding.
    return pull * pull / spread if spread > 1e-4 * ww + 1e-5 * whole.w else 0.0


cdef inline double hinge_gain(const Sums* part, double at, const Sums* whole) noexcept nogil:
    cdef double w = part.wx - at * part.w
    return gain_of(part.rx - at * part.r, w, part.wxx - at * (part.wx + w), whole)


cdef void scan(
    const float* cells,
    const double* means,
    const double* knots,
    Py_ssize_t n_bins,
    double* gain,
    int64_t* shape,
    double* knot,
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
        gain[0], shape[0] = gain_of(whole.rx, whole.wx, whole.wxx, &whole), _LINEAR
    for b in range(n_bins - 1):
        add_bin(&below, cells + b * LLF_CELLS, means[b])
        found = gain_of(below.r, below.w, below.w, &whole)
        if found > CLEARLY * gain[2]:
            # The side with fewer rows is the one that stands out, and so the better parent.
            gain[2], knot[2] = found, knots[b]
            shape[2] = _STEP_DOWN if 2 * below.w < whole.w else _STEP_UP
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
        if up > CLEARLY * gain[1]:
            gain[1], shape[1], knot[1] = up, _HINGE_UP, knots[b]
        if down > CLEARLY * gain[1]:
            gain[1], shape[1], knot[1] = down, _HINGE_DOWN, knots[b]
