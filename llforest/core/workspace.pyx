"""NumPy-owned scratch memory for the kernels."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer

import numpy as np

cdef enum:
    CACHE_LINE = 64


cdef class Workspace:
    def __cinit__(self):
        self.buffers = []

    cdef void* take(self, Py_ssize_t count, Py_ssize_t itemsize) except NULL:
        return aligned(self, np.zeros(count * itemsize + CACHE_LINE, np.uint8))

    cdef void* reserve(self, Py_ssize_t count, Py_ssize_t itemsize) except NULL:
        return aligned(self, np.empty(count * itemsize + CACHE_LINE, np.uint8))

    cdef double* doubles(self, Py_ssize_t count) except NULL:
        return <double*>self.take(count, sizeof(double))

    cdef int32_t* ints(self, Py_ssize_t count) except NULL:
        return <int32_t*>self.take(count, sizeof(int32_t))

    cdef const void* borrow(self, array, dtype) except? NULL:
        if array is None:
            return NULL
        if array.dtype != dtype or not array.flags.c_contiguous:
            raise TypeError(f"A kernel needs a C-contiguous array of {np.dtype(dtype)}.")
        return keep(self, array)


cdef void* aligned(Workspace owner, buffer) except NULL:
    cdef size_t address = <size_t>keep(owner, buffer)
    return <void*>(address + (CACHE_LINE - address % CACHE_LINE) % CACHE_LINE)


cdef const void* keep(Workspace owner, array) except? NULL:
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    cdef const void* data = view.buf
    PyBuffer_Release(&view)
    owner.buffers.append(array)
    return data
