from llforest.core.search.cholesky cimport Cholesky
from llforest.core.search.table cimport Table


# The best curves along some indices, under a ridge.
#
# The `design` has the regressors without a prior, and then a row for each index, block and term of
# a curve. The coefficients have a direction in place of the block. There may be more directions
# than blocks, so the long sums are taken by block, and then combined.
cdef class IndexCurves(Table):
    cdef Py_ssize_t n_fixed, n_blocks, n_directions, n_terms, n_indices
    cdef Py_ssize_t n_design, n_coefficients
    cdef const double* knots
    cdef double rounding
    cdef const double* directions
    cdef double** roots
    cdef double** design
    cdef double** indices
    cdef double** derivatives  # of each index's terms
    cdef double* target
    cdef double** spare
    cdef const double** listed
    cdef double* sums
    cdef double* by_block
    cdef double* gram  # of the coefficients
    cdef Cholesky system
    # The caller sets this, for each coefficient.
    cdef double* penalty
    cdef double* coefficients
    cdef double* residual
    cdef double** slopes  # the fit's derivative in each index
    cdef double squares

    cdef void set_count(self, Py_ssize_t n_indices) noexcept nogil
    # Fits along the `indices` as they stand.
    cdef void fit(self) noexcept nogil
    # Turns values for each row of the design into values for each coefficient, `step` apart.
    cdef void to_directions(self, const double* values, double* out, Py_ssize_t step) noexcept nogil
