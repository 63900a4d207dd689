from libc.stdint cimport int32_t

from .simd cimport Factors, GramJob, Kernels, RowSet
from .workspace cimport Workspace


# The weighted ridge behind splitting, tuning, prediction and variance.
#
# A row of the equation's matrix is (1, terms, outcome, carried residual, zero padding), and r
# is that row less `centre`. With d = r[:1 + n_terms], the regressors are d, or (d, w d) given
# a treatment w. The instruments are the same with z for w; without an instrument, z is w.
# Coefficient vectors are laid out like two rows: the level block, then the effect block.
cdef class Ridge(Workspace):
    cdef const Kernels* kernels
    cdef const double* treatment
    cdef const double* instrument
    cdef const double* weight
    cdef Py_ssize_t n_terms, stride, n_blocks, outcome_at, carried_at, pitch
    cdef int n_grams
    cdef RowSet rows
    cdef double* centre
    # Sums of r r' weighted by a, a w, a z w and a z, as far as they differ. Each is
    # stride x stride.
    cdef double* grams
    cdef double* gram_weights
    cdef GramJob job
    # The latest system: `size` unknowns, at positions `unknowns` of a coefficient vector. Its
    # matrix is held transposed, which makes a fit the quicker of the two solves.
    cdef Py_ssize_t size
    cdef bint assembled
    cdef int32_t* unknowns
    cdef double* unpenalised
    cdef double* tolerance
    cdef double mean_diagonal
    cdef Factors factors
    cdef double* scratch
    cdef double* solution

    # Spares `accumulate` the entries that only the slopes of a block would need, if it has none.
    cdef void restrict_to(self, bint level_slopes, bint effect_slopes) noexcept nogil
    # Replaces the Gram matrices. `weights` follows `rows`; NULL means the sample weights.
    cdef void accumulate(
        self, const int32_t* rows, const double* weights, Py_ssize_t count
    ) noexcept nogil
    # Adds Gram matrices that were taken about zero. They are overwritten.
    cdef void absorb(self, double* raw) noexcept nogil
    cdef void move_centre(self, const double* shift) noexcept nogil
    # `penalty` is n_blocks x n_terms; infinity leaves a term out. Each lambda is scaled by the
    # term's own diagonal entry if `by_term`, or else by their mean. False if the target (the
    # level, or the effect) is not identified.
    cdef bint factor(self, const double* penalty, bint by_term) noexcept nogil
    # Solves in place. The transposed system gives a row of the inverse.
    cdef void solve(self, double* vector, bint transposed) noexcept nogil
    # The instruments' cross moments with one column of r.
    cdef void moments_with(self, Py_ssize_t column, double* out) noexcept nogil
    cdef void fit(self, double* coefficients) noexcept nogil
    # out = the regressors, or the instruments, of the accumulated rows times `coefficients`.
    cdef void project(
        self, const double* coefficients, bint instruments, double* out
    ) noexcept nogil
    # out[row] = (regressors . residual) (instruments . zeta), for each accumulated row.
    cdef void score(self, const double* residual, const double* zeta, double* out) noexcept nogil
    cdef Py_ssize_t gram_of(self, Py_ssize_t instrument_block, Py_ssize_t block) noexcept nogil
