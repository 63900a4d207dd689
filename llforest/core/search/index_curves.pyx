"""Penalised curves along given indices."""

from libc.string cimport memcpy, memset

from llforest.core.simd.kernels cimport LLF_LINE

import numpy as np


cdef class IndexCurves(Table):
    def __init__(self, rows, fixed, knots, double rounding, Py_ssize_t most_indices):
        cdef Py_ssize_t k, size
        super().__init__(len(rows.target))
        self.n_fixed, self.n_terms, self.rounding = len(fixed), 1 + len(knots), rounding
        self.n_directions, self.n_blocks = rows.directions.shape
        self.knots = <const double*>self.borrow(knots, np.float64)
        self.directions = <const double*>self.borrow(rows.directions, np.float64)
        self.roots = self.rows_of(rows.roots[:self.n_blocks])
        self.target = self.rows_of(np.atleast_2d(rows.target))[0]
        self.residual = self.new_rows(1)[0]
        self.set_count(most_indices)
        self.design = self.new_rows(self.n_design)
        cdef double** given = self.rows_of(fixed)
        for k in range(self.n_fixed):
            self.design[k] = given[k]
        self.indices, self.slopes = self.new_rows(most_indices), self.new_rows(most_indices)
        self.derivatives, self.spare = self.new_rows(most_indices * self.n_terms), self.new_rows(1)
        size = self.n_coefficients
        self.listed = <const double**>self.take(size + 1, sizeof(void*))
        self.sums, self.by_block = self.doubles((size + 1) ** 2), self.doubles(size**2)
        self.gram, self.system = self.doubles(size**2), Cholesky(size)
        self.penalty, self.coefficients = self.doubles(size), self.doubles(size)

    cdef void set_count(self, Py_ssize_t n_indices) noexcept nogil:
        self.n_indices = n_indices
        self.n_design = self.n_fixed + n_indices * self.n_blocks * self.n_terms
        self.n_coefficients = self.n_fixed + n_indices * self.n_directions * self.n_terms

    cdef void fit(self) noexcept nogil:
        cdef Py_ssize_t i, k, count = self.n_design, size = self.n_coefficients
        cdef double* sums = self.sums
        fill_design(self)
        memcpy(self.listed, self.design, count * sizeof(void*))
        self.listed[count] = self.target
        self.kernels.cross(self.listed, count + 1, self.listed, count, 0, self.length, sums, count)
        for i in range(count):
            for k in range(i):
                sums[k * count + i] = sums[i * count + k]
        for i in range(count):
            self.to_directions(sums + i * count, self.by_block + i, count)
        self.system.start(size)
        for i in range(size):
            self.to_directions(self.by_block + i * count, self.gram + i * size, 1)
            sums = self.system.matrix + i * self.system.pitch
            memcpy(sums + i, self.gram + i * size + i, (size - i) * sizeof(double))
            sums[i] += self.penalty[i]
        self.to_directions(self.sums + count * count, self.coefficients, 1)
        self.system.factor()
        self.system.solve(self.coefficients)
        find_residual_and_slopes(self)

    cdef void to_directions(
        self, const double* values, double* out, Py_ssize_t step
    ) noexcept nogil:
        cdef Py_ssize_t k, d, b, _, n_terms = self.n_terms
        cdef double share
        for k in range(self.n_fixed):
            out[k * step] = values[k]
        values, out = values + self.n_fixed, out + self.n_fixed * step
        for _ in range(self.n_indices):
            for d in range(self.n_directions):
                for k in range(n_terms):
                    out[k * step] = 0
                for b in range(self.n_blocks):
                    share = self.directions[d * self.n_blocks + b]
                    for k in range(n_terms if share else 0):
                        out[k * step] += share * values[b * n_terms + k]
                out += n_terms * step
            values += self.n_blocks * n_terms

    def found(self):
        """Return the indices, the coefficients and the residual."""
        indices = np.empty((self.n_indices, self.n_rows))
        for m in range(self.n_indices):
            indices[m] = <double[:self.n_rows]>self.indices[m]
        coefficients = np.array(<double[:self.n_coefficients]>self.coefficients)
        return indices, coefficients, np.array(<double[:self.n_rows]>self.residual)


cdef void fill_design(IndexCurves self) noexcept nogil:
    cdef Py_ssize_t m, k, b
    cdef const double* term
    for m in range(self.n_indices):
        term = self.indices[m]
        for k in range(self.n_terms):
            if k:
                term = self.spare[0]
                self.kernels.rounded_hinge(
                    self.indices[m], self.knots[k - 1], self.rounding, self.length,
                    self.spare[0], self.derivatives[m * self.n_terms + k],
                )
            for b in range(self.n_blocks):
                self.kernels.times_shape(
                    self.roots[b], term, LLF_LINE, 0, self.length,
                    self.design[self.n_fixed + (m * self.n_blocks + b) * self.n_terms + k],
                )


cdef void find_residual_and_slopes(IndexCurves self) noexcept nogil:
    cdef Py_ssize_t i, m, d, b, k, n_terms = self.n_terms
    cdef double* negated = self.sums  # the coefficients by block
    cdef double* own
    cdef double* slope = self.spare[0]
    cdef const double* coefficients = self.coefficients + self.n_fixed
    memset(negated, 0, self.n_design * sizeof(double))
    for k in range(self.n_fixed):
        negated[k] = -self.coefficients[k]
    for m in range(self.n_indices):
        memset(self.slopes[m], 0, self.length * sizeof(double))
        for b in range(self.n_blocks):
            own = negated + self.n_fixed + (m * self.n_blocks + b) * n_terms
            for d in range(self.n_directions):
                for k in range(n_terms):
                    own[k] -= self.directions[d * self.n_blocks + b] * coefficients[d * n_terms + k]
            for i in range(self.length):
                slope[i] = own[0]
            self.kernels.add_up(
                <const double**>self.derivatives + m * n_terms + 1, own + 1, n_terms - 1,
                self.length, slope,
            )
            for i in range(self.length):
                self.slopes[m][i] -= self.roots[b][i] * slope[i]
        coefficients += self.n_directions * n_terms
    memcpy(self.residual, self.target, self.length * sizeof(double))
    self.kernels.add_up(
        <const double**>self.design, negated, self.n_design, self.length, self.residual
    )
    self.squares = self.dot(self.residual, self.residual)
