from libc.stdint cimport int64_t

from .leaf_table cimport Leaf
from .neighbours cimport Neighbours
from .ridge cimport Ridge
from .workspace cimport Workspace


# A query's forest weights joined to the ridge.
#
# Leaves of `large_size` rows or more enter through stored Gram matrices, so that tied
# covariates or a constant outcome cannot make a query's cost grow with the sample.
cdef class LocalSystem(Workspace):
    cdef Neighbours neighbours
    cdef Ridge ridge
    cdef const double* query_terms
    cdef const double* penalties
    cdef Py_ssize_t n_candidates, large_size, n_large, n_large_used
    cdef bint by_term
    cdef const int64_t* large_starts
    cdef const double* large_grams
    cdef double* pooled
    cdef double* fallback_penalty
    # The position of the level, or of the effect, in a coefficient vector.
    cdef Py_ssize_t target

    # False if no tree has a leaf for the query.
    cdef bint load(self, Py_ssize_t query) noexcept nogil
    cdef bint factor(self, Py_ssize_t candidate) noexcept nogil
    cdef const double* grams_of(self, Leaf leaf) noexcept nogil
    # The target's row of the penalised inverse.
    cdef void influence(self, double* zeta) noexcept nogil
