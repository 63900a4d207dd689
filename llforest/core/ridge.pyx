"""Weighted Gram matrices and their penalised solution."""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset

from .simd cimport (
    LLF_GRAM_ROWS, LLF_MEANS, LLF_MOMENTS, LLF_PACK_ROWS, LLF_PAD, LLF_WHOLE, active_kernels
)

import numpy as np

cdef enum:
    BATCH = LLF_GRAM_ROWS

# A pivot this small beside its own diagonal entry, or its intercept's, is rounding error.
cdef double COLLINEAR = 1e-10
cdef double CONSTANT = 1e-13


cdef class Ridge(Workspace):
    def __init__(self, equation):
        self.kernels = active_kernels()
        self.rows.matrix = <const double*>self.borrow(equation.matrix, np.float64)
        self.treatment = <const double*>self.borrow(equation.treatment, np.float64)
        self.instrument = <const double*>self.borrow(equation.instrument, np.float64)
        self.weight = <const double*>self.borrow(equation.weight, np.float64)
        self.n_terms = equation.n_terms
        self.n_blocks = equation.n_blocks
        self.n_grams = equation.n_grams
        if self.instrument == NULL:
            self.instrument = self.treatment
        self.stride = self.rows.stride = equation.matrix.shape[1]
        self.outcome_at, self.carried_at = self.n_terms + 1, self.n_terms + 2
        self.pitch = self.stride * self.stride
        self.centre = self.doubles(self.stride)
        self.rows.centre = self.centre
        self.grams = self.doubles(self.n_grams * self.pitch)
        self.gram_weights = self.doubles(self.n_grams * BATCH)
        self.job.weights, self.job.grams = self.gram_weights, self.grams
        self.job.packed = self.doubles(LLF_PACK_ROWS * self.stride)
        self.job.outcome_at, self.job.n_grams = self.outcome_at, self.n_grams
        self.restrict_to(True, True)
        cdef Py_ssize_t most = self.n_blocks * self.stride
        self.unknowns = self.ints(most)
        self.unpenalised = self.doubles(most * most)
        self.factors.matrix = self.doubles(most * most)
        self.factors.inverse_pivot = self.doubles(most)
        self.tolerance = self.doubles(most)
        self.scratch, self.solution = self.doubles(most), self.doubles(most)

    cdef Py_ssize_t gram_of(self, Py_ssize_t instrument_block, Py_ssize_t block) noexcept nogil:
        if self.n_grams == 4 and instrument_block > block:
            return 3 * self.pitch
        return (instrument_block + block) * self.pitch

    cdef void restrict_to(self, bint level_slopes, bint effect_slopes) noexcept nogil:
        cdef int k
        for k in range(self.n_grams):
            self.job.extent[k] = LLF_WHOLE if level_slopes and effect_slopes else LLF_MEANS
        if level_slopes:
            self.job.extent[0] = LLF_WHOLE
        elif effect_slopes and self.n_blocks == 2:
            self.job.extent[self.gram_of(1, 0) // self.pitch] = LLF_MOMENTS
            self.job.extent[2] = LLF_WHOLE

    cdef void accumulate(
        self, const int32_t* rows, const double* weights, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t i, k, row, start = 0
        cdef double* batch = self.gram_weights
        cdef double a
        memset(self.grams, 0, self.n_grams * self.pitch * sizeof(double))
        while start < count:
            self.rows.rows = rows + start
            self.rows.count = min(count - start, <Py_ssize_t>BATCH)
            for i in range(self.rows.count):
                row = rows[start + i]
                if weights != NULL:
                    a = weights[start + i]
                else:
                    a = 1.0 if self.weight == NULL else self.weight[row]
                batch[i] = a
                if self.n_grams > 1:
                    batch[BATCH + i] = a * self.treatment[row]
                    batch[2 * BATCH + i] = a * self.treatment[row] * self.instrument[row]
                if self.n_grams > 3:
                    batch[3 * BATCH + i] = a * self.instrument[row]
            self.kernels.gram(&self.rows, &self.job)
            start += BATCH
        for k in range(self.n_grams):
            mirror(self, self.grams + k * self.pitch, self.job.extent[k])
        self.rows.rows, self.rows.count = rows, count
        self.assembled = False

    cdef void absorb(self, double* raw) noexcept nogil:
        cdef Py_ssize_t i
        recentre(self, raw, self.centre)
        for i in range(self.n_grams * self.pitch):
            self.grams[i] += raw[i]

    cdef void move_centre(self, const double* shift) noexcept nogil:
        cdef Py_ssize_t i
        recentre(self, self.grams, shift)
        for i in range(1, self.carried_at + 1):
            self.centre[i] += shift[i]

    cdef bint factor(self, const double* penalty, bint by_term) noexcept nogil:
        cdef Py_ssize_t block, term, i, position, stride, size = self.n_blocks
        cdef double lam
        cdef double* diagonal
        # Intercepts come first, so a term that is collinear with them is the one dropped.
        for block in range(self.n_blocks):
            self.unknowns[block] = <int32_t>(block * self.stride)
            for term in range(self.n_terms):
                if penalty[block * self.n_terms + term] < INFINITY:
                    position = block * self.stride + 1 + term
                    self.assembled = self.assembled and self.unknowns[size] == position
                    self.unknowns[size] = <int32_t>position
                    size += 1
        if not self.assembled or size != self.size:
            self.size = size
            assemble(self)
        stride = self.factors.stride
        memcpy(self.factors.matrix, self.unpenalised, size * stride * sizeof(double))
        for i in range(self.n_blocks, size):
            block = self.unknowns[i] >= self.stride
            lam = penalty[self.unknowns[i] - 1 + block * (self.n_terms - self.stride)]
            diagonal = self.factors.matrix + i * stride + i
            diagonal[0] += lam * (fabs(diagonal[0]) if by_term else self.mean_diagonal)
        self.kernels.eliminate(&self.factors, self.tolerance)
        return self.factors.inverse_pivot[self.n_blocks - 1] != 0

    cdef void solve(self, double* vector, bint transposed) noexcept nogil:
        cdef Py_ssize_t i
        memset(self.scratch, 0, self.factors.stride * sizeof(double))
        for i in range(self.size):
            self.scratch[i] = vector[self.unknowns[i]]
        if transposed and self.n_grams == 4:
            substitute_down_columns(&self.factors, self.scratch, self.solution)
        else:
            # Without an instrument, the matrix is symmetric.
            self.kernels.substitute(&self.factors, self.scratch, self.solution)
        memset(vector, 0, 2 * self.stride * sizeof(double))
        for i in range(self.size):
            vector[self.unknowns[i]] = self.solution[i]

    cdef void moments_with(self, Py_ssize_t column, double* out) noexcept nogil:
        cdef Py_ssize_t block
        for block in range(self.n_blocks):
            memcpy(
                out + block * self.stride,
                self.grams + self.gram_of(block, 0) + column * self.stride,
                self.stride * sizeof(double),
            )

    cdef void fit(self, double* coefficients) noexcept nogil:
        self.moments_with(self.outcome_at, coefficients)
        self.solve(coefficients, False)

    cdef void project(
        self, const double* coefficients, bint instruments, double* out
    ) noexcept nogil:
        self.kernels.project(
            &self.rows, coefficients, self.instrument if instruments else self.treatment, out
        )

    cdef void score(self, const double* residual, const double* zeta, double* out) noexcept nogil:
        self.kernels.multiply(&self.rows, residual, self.treatment, zeta, self.instrument, out)


cdef void mirror(Ridge ridge, double* gram, int extent) noexcept nogil:
    cdef Py_ssize_t i, j, stride = ridge.stride
    for i in range(ridge.outcome_at if extent == LLF_WHOLE else 1):
        for j in range(i + 1, ridge.carried_at + 1):
            gram[j * stride + i] = gram[i * stride + j]


cdef void recentre(Ridge ridge, double* grams, const double* shift) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(ridge.n_grams):
        ridge.kernels.recentre(grams + k * ridge.pitch, ridge.carried_at + 1, ridge.stride, shift)
    ridge.assembled = False


cdef void substitute_down_columns(
    const Factors* factors, double* right, double* solution
) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef double step
    for k in range(factors.size):
        step = right[k] * factors.inverse_pivot[k]
        for i in range(k + 1, factors.size):
            right[i] -= factors.matrix[i * factors.stride + k] * step
    for k in range(factors.size - 1, -1, -1):
        solution[k] = step = right[k] * factors.inverse_pivot[k]
        for i in range(k):
            right[i] -= factors.matrix[i * factors.stride + k] * step


cdef void assemble(Ridge ridge) noexcept nogil:
    cdef Py_ssize_t i, j, block, position, size = ridge.size, stride = ridge.stride
    cdef Py_ssize_t padded = (size + LLF_PAD - 1) // LLF_PAD * LLF_PAD
    cdef const int32_t* unknowns = ridge.unknowns
    cdef bint in_order = ridge.n_blocks == 1 and unknowns[size - 1] == size - 1
    cdef const double* level_row
    cdef const double* effect_row
    cdef double* row
    cdef double total = 0
    ridge.factors.size, ridge.factors.stride = size, padded
    memset(ridge.unpenalised, 0, size * padded * sizeof(double))
    for i in range(size):
        block = unknowns[i] >= stride
        position = (unknowns[i] - block * stride) * stride
        level_row = ridge.grams + ridge.gram_of(0, block) + position
        effect_row = ridge.grams + ridge.gram_of(ridge.n_blocks - 1, block) + position
        row = ridge.unpenalised + i * padded
        if in_order:
            memcpy(row, level_row, size * sizeof(double))
        else:
            for j in range(size):
                row[j] = (level_row if unknowns[j] < stride else effect_row - stride)[unknowns[j]]
        total += fabs(row[i])
        ridge.tolerance[i] = (
            COLLINEAR * fabs(row[i]) + CONSTANT * fabs(ridge.unpenalised[block * padded + block])
        )
    ridge.mean_diagonal, ridge.assembled = total / size, True
