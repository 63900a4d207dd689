cimport cython
from libc.math cimport fabs
from libc.stdint cimport int32_t

from llforest.core.simd.kernels cimport Factors, GramJob, Kernels, RowSet
from llforest.core.workspace cimport Workspace


# The weighted ridge behind splitting, tuning, prediction and variance. It has K regressors and
# M outcomes. A mean has no regressor, and a treatment's effect has one.
#
# A row of the equation's matrix is (1, terms, M outcomes, M carried residuals, zero padding), and
# r is that row less `centre`. With d = r[:1 + n_terms] and regressors w_1 to w_K, each outcome is
# fitted on (d, w_1 d, ..., w_K d). The instruments are the same with z for w; if none are given,
# z is w. A vector of coefficients is laid out like 1 + K rows, called blocks: the level's first.
@cython.final
cdef class Ridge(Workspace):
    cdef const Kernels* kernels
    # Both are row-major, with K columns.
    cdef const double* regressors
    cdef const double* instruments
    cdef const double* weight
    cdef bint is_symmetric
    cdef Py_ssize_t n_terms, n_blocks, n_outcomes, n_grams
    # The sizes of a row, of a Gram matrix and of a vector of coefficients.
    cdef Py_ssize_t stride, pitch, n_coefficients
    # Where a row's outcomes and carried residuals begin, and where its padding does.
    cdef Py_ssize_t outcome_at, carried_at, padding_at
    cdef RowSet rows
    cdef double* centre
    # Sums of r r' weighted by a z_i w_j, with z_0 = w_0 = 1, as far as they differ. Each is
    # stride x stride; `gram_of` finds it.
    cdef double* grams
    cdef double* gram_weights
    cdef int32_t* extent
    cdef GramJob job
    # The latest system: `size` unknowns, at positions `unknowns` of a coefficient vector. Its
    # matrix is held transposed, which makes a fit the quicker of the two solves.
    cdef Py_ssize_t size
    cdef bint assembled
    cdef int32_t* unknowns
    cdef int32_t* block_of
    cdef Py_ssize_t* sources
    cdef double* unpenalised  # with room for the further rows of an `Abreast`
    cdef double* tolerance
    cdef double mean_diagonal
    cdef Factors factors
    cdef double* scratch
    cdef double* solution

    # Spares `accumulate` the entries that only some slopes would need, if there are none of them.
    cdef void restrict_to(self, bint level_slopes, bint effect_slopes) noexcept nogil
    # Replaces the Gram matrices. `weights` follows `rows`; NULL means the sample weights.
    cdef void accumulate(
        self, const int32_t* rows, const double* weights, Py_ssize_t count
    ) noexcept nogil
    # Adds Gram matrices that were taken about the centre less `shift`. They are overwritten.
    cdef void absorb(self, double* raw, const double* shift) noexcept nogil
    cdef void move_centre(self, const double* shift) noexcept nogil
    # Lays out the unpenalised system. `ll_lambda` is n_blocks x n_terms, and infinity leaves a
    # term out.
    cdef void choose_unknowns(self, const double* ll_lambda) noexcept nogil
    # Does that, and factors the penalised one. False if an effect is not identified, or without
    # regressors the level.
    cdef bint factor(self, const double* ll_lambda, bint ll_weight_penalty) noexcept nogil
    # Solves in place. The transposed system gives a combination of the rows of the inverse.
    cdef void solve(self, double* vector, bint transposed) noexcept nogil
    # The coefficients for one column of r: an outcome, or a carried residual.
    cdef void fit(self, Py_ssize_t column, double* coefficients) noexcept nogil
    # out = the regressors, or the instruments, of the accumulated rows times `coefficients`.
    cdef void project(
        self, const double* coefficients, bint instruments, double* out
    ) noexcept nogil
    # out[row] = (regressors . residual) (instruments . zeta), for each accumulated row.
    cdef void score(self, const double* residual, const double* zeta, double* out) noexcept nogil
    # The number of the Gram matrix that is weighted by one instrument and one regressor.
    cdef Py_ssize_t gram_of(self, Py_ssize_t instrument_block, Py_ssize_t block) noexcept nogil


# Where a slope, given by its place among the unknowns, is in `ll_lambda`.
cdef inline Py_ssize_t lambda_at(Ridge ridge, Py_ssize_t unknown) noexcept nogil:
    return ridge.unknowns[unknown] - 1 + ridge.block_of[unknown] * (ridge.n_terms - ridge.stride)


# What its lambda is multiplied by: its own diagonal entry, or their mean.
cdef inline double penalty_scale(
    Ridge ridge, Py_ssize_t unknown, bint ll_weight_penalty
) noexcept nogil:
    if ll_weight_penalty:
        return fabs(ridge.unpenalised[unknown * (ridge.factors.stride + 1)])
    return ridge.mean_diagonal
