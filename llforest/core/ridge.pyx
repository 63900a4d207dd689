"""Weighted Gram matrices and their penalised solution."""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset

from llforest.core.simd.kernels cimport (
    LLF_GRAM_ROWS, LLF_MEANS, LLF_MOMENTS, LLF_PACK_ROWS, LLF_PAD, LLF_WHOLE, active_kernels
)

import numpy as np

cdef enum:
    BATCH = LLF_GRAM_ROWS

# A pivot this small beside its own diagonal entry, or its intercept's, is rounding error.
cdef double COLLINEAR = 1e-10
cdef double CONSTANT = 1e-13


@cython.final
cdef class Ridge(Workspace):
    def __init__(self, equation):
        self.kernels = active_kernels()
        self.rows.matrix = <const double*>self.borrow(equation.matrix, np.float64)
        self.regressors = <const double*>self.borrow(equation.regressors, np.float64)
        self.instruments = <const double*>self.borrow(equation.instruments, np.float64)
        self.weight = <const double*>self.borrow(equation.weight, np.float64)
        self.is_symmetric = equation.instruments is None
        if self.is_symmetric:
            self.instruments = self.regressors
        self.n_terms, self.n_blocks = equation.n_terms, equation.n_blocks
        self.n_outcomes, self.n_grams = equation.n_outcomes, equation.n_grams
        self.stride = self.rows.stride = equation.matrix.shape[1]
        self.rows.n_factors = self.n_blocks - 1
        self.pitch, self.n_coefficients = self.stride * self.stride, self.n_blocks * self.stride
        self.outcome_at = self.n_terms + 1
        self.carried_at = self.outcome_at + self.n_outcomes
        self.padding_at = self.carried_at + self.n_outcomes
        self.centre = self.doubles(self.stride)
        self.rows.centre = self.centre
        self.grams = self.doubles(self.n_grams * self.pitch)
        self.gram_weights = self.doubles(self.n_grams * BATCH)
        self.extent = self.ints(self.n_grams)
        self.job.weights, self.job.grams = self.gram_weights, self.grams
        self.job.packed = self.doubles(LLF_PACK_ROWS * self.stride)
        self.job.extent, self.job.n_grams = self.extent, self.n_grams
        self.job.outcome_at, self.job.n_outcomes = self.outcome_at, self.n_outcomes
        self.restrict_to(True, True)
        cdef Py_ssize_t most = self.n_coefficients
        self.unknowns, self.block_of = self.ints(most), self.ints(most)
        self.sources = <Py_ssize_t*>self.take(self.n_blocks, sizeof(Py_ssize_t))
        self.unpenalised = self.doubles((most + self.n_outcomes + 3) * most)
        self.factors.matrix = self.doubles(most * most)
        self.factors.inverse_pivot = self.doubles(most)
        self.tolerance = self.doubles(most)
        self.scratch, self.solution = self.doubles(most), self.doubles(most)

    cdef Py_ssize_t gram_of(self, Py_ssize_t instrument_block, Py_ssize_t block) noexcept nogil:
        # The upper triangle comes first, column by column. Only instruments need the lower one.
        cdef Py_ssize_t low = min(instrument_block, block), high = max(instrument_block, block)
        if self.is_symmetric or instrument_block <= block:
            return high * (high + 1) // 2 + low
        return self.n_blocks * (self.n_blocks + 1) // 2 + high * (high - 1) // 2 + low

    cdef void restrict_to(self, bint level_slopes, bint effect_slopes) noexcept nogil:
        cdef Py_ssize_t k, instrument, block
        for k in range(self.n_grams):
            self.extent[k] = LLF_WHOLE if level_slopes and effect_slopes else LLF_MEANS
        if level_slopes:
            self.extent[0] = LLF_WHOLE
        elif effect_slopes:
            for instrument in range(1, self.n_blocks):
                self.extent[self.gram_of(instrument, 0)] = LLF_MOMENTS
                for block in range(1, self.n_blocks):
                    self.extent[self.gram_of(instrument, block)] = LLF_WHOLE

    cdef void accumulate(
        self, const int32_t* rows, const double* weights, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t i, k, start = 0
        memset(self.grams, 0, self.n_grams * self.pitch * sizeof(double))
        # Invariant: the Gram matrices hold the first `start` rows.
        while start < count:
            self.rows.rows = rows + start
            self.rows.count = min(count - start, <Py_ssize_t>BATCH)
            if weights != NULL:
                memcpy(self.gram_weights, weights + start, self.rows.count * sizeof(double))
            else:
                for i in range(self.rows.count):
                    self.gram_weights[i] = (
                        1.0 if self.weight == NULL else self.weight[rows[start + i]]
                    )
            weigh_by_regressors(self)
            self.kernels.gram(&self.rows, &self.job)
            start += BATCH
        for k in range(self.n_grams):
            mirror(self, self.grams + k * self.pitch, self.extent[k])
        self.rows.rows, self.rows.count = rows, count
        self.assembled = False

    cdef void absorb(self, double* raw, const double* shift) noexcept nogil:
        cdef Py_ssize_t i
        recentre(self, raw, shift)
        for i in range(self.n_grams * self.pitch):
            self.grams[i] += raw[i]

    cdef void move_centre(self, const double* shift) noexcept nogil:
        cdef Py_ssize_t i
        recentre(self, self.grams, shift)
        for i in range(1, self.padding_at):
            self.centre[i] += shift[i]

    cdef void choose_unknowns(self, const double* ll_lambda) noexcept nogil:
        cdef Py_ssize_t block, term, position, size = self.n_blocks
        # Intercepts come first, so a term that is collinear with them is the one dropped.
        # Invariant: `assembled` says that the first `size` unknowns are those of the last system.
        for block in range(self.n_blocks):
            self.unknowns[block] = <int32_t>(block * self.stride)
            self.block_of[block] = <int32_t>block
            for term in range(self.n_terms):
                if ll_lambda[block * self.n_terms + term] < INFINITY:
                    position = block * self.stride + 1 + term
                    self.assembled = self.assembled and self.unknowns[size] == position
                    self.unknowns[size], self.block_of[size] = <int32_t>position, <int32_t>block
                    size += 1
        if not self.assembled or size != self.size:
            self.size = size
            assemble(self)

    cdef bint factor(self, const double* ll_lambda, bint ll_weight_penalty) noexcept nogil:
        self.choose_unknowns(ll_lambda)
        cdef Py_ssize_t i, block, stride = self.factors.stride
        memcpy(self.factors.matrix, self.unpenalised, self.size * stride * sizeof(double))
        for i in range(self.n_blocks, self.size):
            self.factors.matrix[i * stride + i] += (
                ll_lambda[lambda_at(self, i)] * penalty_scale(self, i, ll_weight_penalty)
            )
        self.kernels.eliminate(&self.factors, self.tolerance)
        for block in range(self.n_blocks > 1, self.n_blocks):
            if self.factors.inverse_pivot[block] == 0:
                return False
        return True

    cdef void solve(self, double* vector, bint transposed) noexcept nogil:
        cdef Py_ssize_t i
        memset(self.scratch, 0, self.factors.stride * sizeof(double))
        for i in range(self.size):
            self.scratch[i] = vector[self.unknowns[i]]
        if transposed and not self.is_symmetric:
            substitute_down_columns(&self.factors, self.scratch, self.solution)
        else:
            self.kernels.substitute(&self.factors, self.scratch, self.solution)
        memset(vector, 0, self.n_coefficients * sizeof(double))
        for i in range(self.size):
            vector[self.unknowns[i]] = self.solution[i]

    cdef void fit(self, Py_ssize_t column, double* coefficients) noexcept nogil:
        cdef Py_ssize_t block
        for block in range(self.n_blocks):
            memcpy(
                coefficients + block * self.stride,
                self.grams + self.gram_of(block, 0) * self.pitch + column * self.stride,
                self.stride * sizeof(double),
            )
        self.solve(coefficients, False)

    cdef void project(
        self, const double* coefficients, bint instruments, double* out
    ) noexcept nogil:
        self.kernels.project(
            &self.rows, coefficients, self.instruments if instruments else self.regressors, out
        )

    cdef void score(self, const double* residual, const double* zeta, double* out) noexcept nogil:
        self.kernels.multiply(&self.rows, residual, self.regressors, zeta, self.instruments, out)


cdef void weigh_by_regressors(Ridge ridge) noexcept nogil:
    # From the batch's weights a, in the first Gram matrix's place: a w_j, and from those a w_j z_i.
    cdef Py_ssize_t instrument, block
    for block in range(1, ridge.n_blocks):
        scale_weights(ridge, 0, ridge.regressors + block - 1, ridge.gram_of(0, block))
    for instrument in range(1, ridge.n_blocks):
        for block in range(instrument if ridge.is_symmetric else 0, ridge.n_blocks):
            scale_weights(
                ridge,
                ridge.gram_of(0, block),
                ridge.instruments + instrument - 1,
                ridge.gram_of(instrument, block),
            )


cdef inline void scale_weights(
    Ridge ridge, Py_ssize_t source, const double* column, Py_ssize_t target
) noexcept nogil:
    cdef const double* weights = ridge.gram_weights + source * BATCH
    cdef double* scaled = ridge.gram_weights + target * BATCH
    cdef const int32_t* rows = ridge.rows.rows
    cdef Py_ssize_t i, n_columns = ridge.n_blocks - 1
    for i in range(ridge.rows.count):
        scaled[i] = weights[i] * column[rows[i] * n_columns]


cdef void mirror(Ridge ridge, double* gram, int extent) noexcept nogil:
    cdef Py_ssize_t i, j, stride = ridge.stride
    for i in range(ridge.outcome_at if extent == LLF_WHOLE else 1):
        for j in range(i + 1, ridge.padding_at):
            gram[j * stride + i] = gram[i * stride + j]


cdef void recentre(Ridge ridge, double* grams, const double* shift) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(ridge.n_grams):
        ridge.kernels.recentre(grams + k * ridge.pitch, ridge.padding_at, ridge.stride, shift)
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
    cdef const int32_t* block_of = ridge.block_of
    cdef Py_ssize_t* sources = ridge.sources
    cdef bint in_order = ridge.n_blocks == 1 and unknowns[size - 1] == size - 1
    cdef double* row
    cdef double total = 0
    ridge.factors.size, ridge.factors.stride = size, padded
    memset(ridge.unpenalised, 0, size * padded * sizeof(double))
    # Invariant: the rows before i are complete. The intercepts' are the first, so each slope's
    # tolerance can read its own block's.
    for i in range(size):
        block = block_of[i]
        position = (unknowns[i] - block * stride) * stride
        # This row's entry for an unknown u of block j is at sources[j] + u in the Gram matrices.
        for j in range(ridge.n_blocks):
            sources[j] = ridge.gram_of(j, block) * ridge.pitch + position - j * stride
        row = ridge.unpenalised + i * padded
        if in_order:
            memcpy(row, ridge.grams + position, size * sizeof(double))
        else:
            for j in range(size):
                row[j] = ridge.grams[sources[block_of[j]] + unknowns[j]]
        total += fabs(row[i])
        ridge.tolerance[i] = (
            COLLINEAR * fabs(row[i]) + CONSTANT * fabs(ridge.unpenalised[block * padded + block])
        )
    ridge.mean_diagonal, ridge.assembled = total / size, True
