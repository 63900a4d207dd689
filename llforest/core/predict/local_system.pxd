from libc.stdint cimport int32_t

from llforest.core.predict.neighbours cimport Neighbours
from llforest.core.ridge cimport Ridge
from llforest.core.workspace cimport Workspace


# A query's forest weights joined to the ridge.
#
# The targets are the effects' intercepts, or without regressors the level's. Each row of
# `readout` is a combination of them. Output r M + m is row r's combination for outcome m.
#
# Leaves of `large_size` rows or more enter through stored sums (engine/large_leaves.py). That is
# quicker, and tied covariates cannot then make a query's cost grow with the sample.
cdef class LocalSystem(Workspace):
    cdef Neighbours neighbours
    cdef Ridge ridge
    cdef const double* query_terms
    cdef const double* ll_lambda
    cdef const double* readout
    cdef Py_ssize_t n_targets, n_outputs
    cdef Py_ssize_t n_candidates, large_size
    cdef bint ll_weight_penalty
    cdef const double* leaf_sums
    cdef const int32_t* sums_index
    cdef const int32_t* cells
    cdef const double* origin
    cdef Py_ssize_t index_shift, n_cells, sums_length
    # The loaded query's large leaves, which are the last of `neighbours.by_size`: their sums and
    # their shares. `shift` is its centre less the origin of the sums.
    cdef Py_ssize_t n_large_used
    cdef const double** used_sums
    cdef double* shares
    cdef double* shift
    cdef double* total
    cdef double* pooled
    cdef double* fallback_lambda
    # The position of the first target in a coefficient vector.
    cdef Py_ssize_t first_target

    # False if no tree has a leaf for the query.
    cdef bint load(self, Py_ssize_t query) noexcept nogil
    cdef bint factor(self, Py_ssize_t candidate) noexcept nogil
    # Whether the ridge's latest system has at least as many unknowns as the query has neighbours.
    cdef bint would_interpolate(self) noexcept nogil
    # One row of the readout, applied to the targets' coefficients. Term 0 is the intercept.
    cdef double read(self, const double* theta, Py_ssize_t row, Py_ssize_t term) noexcept nogil
    # That row's combination of the rows of the penalised inverse.
    cdef void influence(self, Py_ssize_t row, double* zeta) noexcept nogil
