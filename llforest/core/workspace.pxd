from libc.stdint cimport int32_t


# Base of every kernel object. Scratch memory is taken once, zeroed and aligned to a cache
# line, and lives as long as the object.
cdef class Workspace:
    cdef list buffers
    cdef void* take(self, Py_ssize_t count, Py_ssize_t itemsize) except NULL
    # The same, for memory that is written before it is read, and so need not be cleared.
    cdef void* reserve(self, Py_ssize_t count, Py_ssize_t itemsize) except NULL
    cdef double* doubles(self, Py_ssize_t count) except NULL
    cdef int32_t* ints(self, Py_ssize_t count) except NULL
    # The data of a C-contiguous array of the given dtype, kept alive; NULL for None.
    cdef const void* borrow(self, array, dtype) except? NULL
