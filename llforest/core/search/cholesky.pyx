"""Small positive definite systems, solved without the GIL."""

from libc.math cimport sqrt
from libc.string cimport memset

from llforest.core.search.table cimport padded
from llforest.core.simd.kernels cimport LLF_PAD, active_kernels

# The diagonal grows by this share. Without noise, a penalty is too small to outweigh rounding.
cdef double RIDGE = 1e-12


cdef class Cholesky(Workspace):
    def __init__(self, Py_ssize_t capacity):
        capacity, self.kernels = padded(capacity), active_kernels()
        self.matrix = <double*>self.reserve(2 * capacity**2, sizeof(double))
        self.inverse = self.matrix + capacity**2
        self.weights = self.doubles(capacity)
        self.rows = <const double**>self.take(capacity, sizeof(void*))

    cdef void start(self, Py_ssize_t size) noexcept nogil:
        self.size, self.pitch = size, padded(size)
        memset(self.matrix, 0, size * self.pitch * sizeof(double))

    cdef void factor(self) noexcept nogil:
        cdef Py_ssize_t i, k, first, pitch = self.pitch
        cdef double* row
        cdef double least, scale
        for i in range(self.size):
            row, first = self.matrix + i * pitch, i // LLF_PAD * LLF_PAD
            least = RIDGE * row[i] + 1e-300
            for k in range(i):
                self.rows[k] = self.matrix + k * pitch + first
                self.weights[k] = -self.matrix[k * pitch + i]
            self.kernels.add_up(self.rows, self.weights, i, pitch - first, row + first)
            row[i] = max(row[i], 0.0) + least
            scale = 1 / sqrt(row[i])
            for k in range(first, pitch):
                row[k] = row[k] * scale if k >= i else 0

    cdef void solve(self, double* right) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef const double* row
        cdef double value
        for i in range(self.size):
            row = self.matrix + i * self.pitch
            right[i] = value = right[i] / row[i]
            for k in range(i + 1, self.size):
                right[k] -= value * row[k]
        for i in range(self.size - 1, -1, -1):
            right[i] = value = right[i] / self.matrix[i * self.pitch + i]
            for k in range(i):
                right[k] -= value * self.matrix[k * self.pitch + i]

    cdef void variances(self, double* out) noexcept nogil:
        cdef Py_ssize_t i, k, first, count, pitch = self.pitch
        cdef const double* row
        cdef double* own
        memset(self.inverse, 0, self.size * pitch * sizeof(double))
        # The rows of U's inverse, from the last up.
        for i in range(self.size - 1, -1, -1):
            row, first, count = self.matrix + i * pitch, i // LLF_PAD * LLF_PAD, self.size - i - 1
            own = self.inverse + i * pitch + first
            own[i - first] = 1 / row[i]
            for k in range(count):
                self.rows[k] = own + (k + 1) * pitch
                self.weights[k] = -row[i + 1 + k] / row[i]
            self.kernels.add_up(self.rows, self.weights, count, pitch - first, own)
            self.kernels.dot_each(<const double**>&own, own, 1, pitch - first, out + i)
