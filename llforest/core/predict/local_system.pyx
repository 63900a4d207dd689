"""The weighted ridge system at one query."""

from libc.stdint cimport INT32_MAX
from libc.string cimport memcpy, memset

from llforest.core.predict.leaf_table cimport Leaf
from llforest.core.simd.kernels cimport is_set

import numpy as np

# Stands in for lambda = 0 when there are too few neighbours to do more than interpolate.
cdef double INTERPOLATION_LAMBDA = 0.1


cdef class LocalSystem(Workspace):
    def __init__(self, smoother, queries, penalties, cancelled, bint pool_large_leaves):
        equation = smoother.equation
        self.neighbours = Neighbours(smoother.forest, equation.weight, queries, cancelled)
        self.ridge = Ridge(equation)
        if queries.terms.shape != (len(queries.x), equation.n_terms):
            raise ValueError("The queries' terms do not match the equation's.")
        if penalties.ll_lambda.shape[1:] != (equation.n_blocks, equation.n_terms):
            raise ValueError("The penalties do not match the equation's terms.")
        self.query_terms = <const double*>self.borrow(queries.terms, np.float64)
        self.ll_lambda = <const double*>self.borrow(penalties.ll_lambda, np.float64)
        self.ridge.restrict_to(penalties.has_slopes[0], penalties.has_slopes[1])
        self.n_candidates = len(penalties.ll_lambda)
        self.ll_weight_penalty = penalties.ll_weight_penalty
        self.readout = <const double*>self.borrow(equation.readout, np.float64)
        self.n_targets = len(equation.readout)
        self.n_outputs = self.n_targets * equation.n_outcomes
        self.first_target = (equation.n_blocks - self.n_targets) * self.ridge.stride
        self.fallback_lambda = self.doubles(equation.n_blocks * equation.n_terms)
        self.large_size = INT32_MAX
        if not pool_large_leaves or smoother.large_leaves is None:
            return
        plan, large = smoother.plan, smoother.large_leaves
        if np.greater(penalties.has_slopes, plan.has_slopes).any():
            raise ValueError("The leaves were summed for other penalties.")
        self.large_size, self.index_shift = plan.min_size, large.shift
        self.n_cells, self.sums_length = len(plan.cells), plan.length
        self.leaf_sums = <const double*>self.borrow(large.sums, np.float64)
        self.sums_index = <const int32_t*>self.borrow(large.index, np.int32)
        self.cells = <const int32_t*>self.borrow(plan.cells, np.int32)
        self.origin = <const double*>self.borrow(plan.origin, np.float64)
        self.used_sums = <const double**>self.take(smoother.forest.n_trees, sizeof(void*))
        self.shares = self.doubles(smoother.forest.n_trees)
        self.shift, self.total = self.doubles(self.ridge.stride), self.doubles(plan.length)
        self.pooled = self.doubles(self.ridge.n_grams * self.ridge.pitch)

    cdef bint load(self, Py_ssize_t query) noexcept nogil:
        cdef Py_ssize_t i, j, n_terms = self.ridge.n_terms
        if is_set(self.neighbours.cancelled):
            return False
        self.neighbours.gather(query, self.large_size)
        if self.neighbours.n_leaves == 0:
            return False
        if self.leaf_sums != NULL and not list_large_leaves(self):
            # So few rows may need `factor`'s fallback, which must know how many there are.
            self.neighbours.gather(query, INT32_MAX)
            self.n_large_used = 0
        memcpy(self.ridge.centre + 1, self.query_terms + query * n_terms, n_terms * sizeof(double))
        # Centring on a neighbour's outcome keeps precision, and the query's own plays no part.
        i = self.neighbours.forest_rows[self.neighbours.leaves[0].start]
        for j in range(self.ridge.outcome_at, self.ridge.carried_at):
            self.ridge.centre[j] = self.ridge.rows.matrix[i * self.ridge.stride + j]
        self.ridge.accumulate(self.neighbours.rows, self.neighbours.weights, self.neighbours.count)
        if self.n_large_used:
            absorb_large_leaves(self)
        return True

    cdef bint factor(self, Py_ssize_t candidate) noexcept nogil:
        cdef Py_ssize_t i, n_slopes = self.ridge.n_blocks * self.ridge.n_terms
        cdef const double* ll_lambda = self.ll_lambda + candidate * n_slopes
        cdef bint identified = self.ridge.factor(ll_lambda, self.ll_weight_penalty)
        if not self.would_interpolate():
            return identified
        for i in range(n_slopes):
            self.fallback_lambda[i] = ll_lambda[i] if ll_lambda[i] > 0 else INTERPOLATION_LAMBDA
        return self.ridge.factor(self.fallback_lambda, self.ll_weight_penalty)

    cdef bint would_interpolate(self) noexcept nogil:
        return not self.n_large_used and self.neighbours.count <= self.ridge.size

    cdef double read(self, const double* theta, Py_ssize_t row, Py_ssize_t term) noexcept nogil:
        cdef Py_ssize_t k
        cdef double total = 0
        theta += self.first_target + term
        for k in range(self.n_targets):
            total += self.readout[row * self.n_targets + k] * theta[k * self.ridge.stride]
        return total

    cdef void influence(self, Py_ssize_t row, double* zeta) noexcept nogil:
        cdef Py_ssize_t k
        memset(zeta, 0, self.ridge.n_coefficients * sizeof(double))
        for k in range(self.n_targets):
            zeta[self.first_target + k * self.ridge.stride] = self.readout[row * self.n_targets + k]
        self.ridge.solve(zeta, True)


cdef bint list_large_leaves(LocalSystem self) noexcept nogil:
    # False if some are large, and yet the query may have no more neighbours than unknowns.
    cdef Py_ssize_t i, n_leaves = self.neighbours.n_leaves, count = self.neighbours.n_large
    cdef Py_ssize_t least_rows = self.neighbours.count
    cdef const Leaf* leaves = self.neighbours.by_size + n_leaves - count
    for i in range(count):
        self.used_sums[i] = self.leaf_sums + (
            self.sums_index[leaves[i].start >> self.index_shift] * self.sums_length
        )
        self.shares[i] = 1.0 / leaves[i].size
        least_rows = max(least_rows, <Py_ssize_t>leaves[i].size)
    self.n_large_used = count
    return count == 0 or least_rows > self.ridge.n_blocks * (1 + self.ridge.n_terms)


cdef void absorb_large_leaves(LocalSystem self) noexcept nogil:
    cdef Py_ssize_t k
    memset(self.total, 0, self.sums_length * sizeof(double))
    self.ridge.kernels.add_up(
        self.used_sums, self.shares, self.n_large_used, self.sums_length, self.total
    )
    memset(self.pooled, 0, self.ridge.n_grams * self.ridge.pitch * sizeof(double))
    for k in range(self.n_cells):
        self.pooled[self.cells[2 * k]] = self.pooled[self.cells[2 * k + 1]] = self.total[k]
    for k in range(self.ridge.padding_at):
        self.shift[k] = self.ridge.centre[k] - self.origin[k]
    self.ridge.absorb(self.pooled, self.shift)
