"""The long rows that the global search works on."""

from libc.string cimport memcpy, memset

from llforest.core.simd.kernels cimport active_kernels

import numpy as np


cdef class Table(Workspace):
    def __init__(self, Py_ssize_t n_rows):
        self.kernels, self.n_rows, self.length = active_kernels(), n_rows, padded(n_rows)

    cdef double** new_rows(self, Py_ssize_t count) except NULL:
        # An odd number of cache lines spreads the rows over the cache's sets.
        cdef Py_ssize_t k, pitch = self.length | LLF_PAD
        cdef double* values = <double*>self.reserve(count * pitch, sizeof(double))
        cdef double** rows = <double**>self.take(count, sizeof(void*))
        for k in range(count):
            rows[k] = values + k * pitch
            memset(rows[k] + self.n_rows, 0, (self.length - self.n_rows) * sizeof(double))
        return rows

    cdef double** rows_of(self, matrix) except NULL:
        cdef const double[:, ::1] source = np.ascontiguousarray(matrix, np.float64)
        cdef double** rows = self.new_rows(source.shape[0])
        cdef Py_ssize_t k
        if source.shape[1] != self.n_rows:
            raise ValueError("The rows differ in length.")
        with nogil:
            for k in range(source.shape[0]):
                memcpy(rows[k], &source[k, 0], self.n_rows * sizeof(double))
        return rows

    cdef double dot(self, const double* one, const double* other) noexcept nogil:
        cdef double found
        self.kernels.dot_each(&one, other, 1, self.length, &found)
        return found
