from .local_system cimport LocalSystem
from .workspace cimport Workspace


# The delta-method variance, by the bootstrap of little bags.
cdef class LittleBags(Workspace):
    cdef LocalSystem system
    cdef double* psi
    cdef double* contrast
    cdef double* raw_coefficients

    # For the system's loaded query. NaN with fewer than two complete bags.
    cdef double variance(self, const double* theta, const double* zeta) noexcept nogil
