from llforest.core.simd.kernels cimport Kernels
from llforest.core.workspace cimport Workspace


# A positive definite system of up to `capacity` unknowns. `matrix` has its upper triangle, and
# then the factor U, for which the system is U'U.
cdef class Cholesky(Workspace):
    cdef const Kernels* kernels
    cdef Py_ssize_t size, pitch
    cdef double* matrix
    cdef double* inverse
    cdef double* weights
    cdef const double** rows

    # Begins a system, whose matrix is zero.
    cdef void start(self, Py_ssize_t size) noexcept nogil
    cdef void factor(self) noexcept nogil
    # In place.
    cdef void solve(self, double* right) noexcept nogil
    # Writes the diagonal of the system's inverse.
    cdef void variances(self, double* out) noexcept nogil
