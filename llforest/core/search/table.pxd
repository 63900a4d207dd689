from llforest.core.simd.kernels cimport LLF_PAD, Kernels
from llforest.core.workspace cimport Workspace


# Rows with a value for each of `n_rows` observations, padded with zeros to `length`.
cdef class Table(Workspace):
    cdef const Kernels* kernels
    cdef Py_ssize_t n_rows, length

    # Returns rows of which only the padding is set.
    cdef double** new_rows(self, Py_ssize_t count) except NULL
    # Returns copies of a matrix's rows.
    cdef double** rows_of(self, matrix) except NULL
    cdef double dot(self, const double* one, const double* other) noexcept nogil


cdef inline Py_ssize_t padded(Py_ssize_t count) noexcept nogil:
    return (count + LLF_PAD - 1) // LLF_PAD * LLF_PAD
