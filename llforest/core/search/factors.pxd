from libc.stdint cimport int32_t, int64_t

from llforest.core.simd.kernels cimport LLF_CELLS, Kernels
from llforest.core.workspace cimport Workspace

# So many parents share one pass over the rows. A column offers each a line, a hinge and a step.
cdef enum:
    ABREAST = LLF_CELLS // 2
    KINDS = 3


cdef struct Offer:
    double gain
    double knot
    int32_t shape


# Column j has the bins from `starts[j]`. A bin's knot is the greatest value that it holds.
# `of_rows` lists each row's bins from `row_starts`, except those that are their column's
# `commonest`. So a dummy costs only the rows in which it is one.
cdef class Bins(Workspace):
    cdef const Kernels* kernels
    cdef Py_ssize_t n_rows, n_columns
    cdef int32_t* starts
    cdef int32_t* commonest
    cdef int32_t* of_rows
    cdef int64_t* row_starts
    cdef double* knots
    cdef double* means
    cdef float* histogram
    # After `score`: parents x columns x kinds.
    cdef Offer* offers

    # Scores up to ABREAST parents times each column's line, best hinge and best step. A gain is the
    # fall in the sum of squares if the parent alone is refitted with the product, and a column is
    # taken to be constant within its bins.
    cdef void score(
        self, const double** parents, Py_ssize_t count, const double* residual
    ) noexcept nogil


cdef inline bint has_knots(Bins bins, Py_ssize_t column) noexcept nogil:
    return bins.starts[column + 1] - bins.starts[column] > 2
