from libc.stdint cimport int32_t

from llforest.core.workspace cimport Workspace


cdef class QuantileFinder(Workspace):
    cdef double* values
    cdef double* weights
    cdef int32_t* buckets
    cdef int32_t* wanted
    cdef double* mass

    # For each ascending level, the least value whose cumulative weight reaches that share of
    # the total. NULL weights are equal. Expected time is linear in `count`, which must be
    # positive.
    cdef void find(
        self,
        const double* values,
        const double* weights,
        Py_ssize_t count,
        const double* levels,
        Py_ssize_t n_levels,
        double* out,
    ) noexcept nogil
