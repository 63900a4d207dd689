"""The weighted ridge system at one query."""

from libc.stdint cimport INT32_MAX, int32_t, uint8_t
from libc.string cimport memcpy, memset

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
        has_slopes = np.isfinite(penalties.ll_lambda).any(axis=(0, 2))
        self.ridge.restrict_to(has_slopes[0], has_slopes[1:].any())
        self.n_candidates = len(penalties.ll_lambda)
        self.ll_weight_penalty = penalties.ll_weight_penalty
        self.readout = <const double*>self.borrow(equation.readout, np.float64)
        self.n_targets = len(equation.readout)
        self.n_outputs = self.n_targets * equation.n_outcomes
        self.first_target = (equation.n_blocks - self.n_targets) * self.ridge.stride
        self.pooled = self.doubles(self.ridge.n_grams * self.ridge.pitch)
        self.fallback_lambda = self.doubles(equation.n_blocks * equation.n_terms)
        self.large_size = INT32_MAX
        if pool_large_leaves and smoother.large_leaves is not None:
            large = smoother.large_leaves
            self.large_size, self.n_large = large.min_size, len(large.starts)
            self.large_starts = <const int64_t*>self.borrow(large.starts, np.int64)
            self.large_grams = <const double*>self.borrow(large.grams, np.float64)

    cdef const double* grams_of(self, Leaf leaf) noexcept nogil:
        cdef Py_ssize_t low = 0, count = self.n_large, half
        # Invariant: the leaf is among the `count` stored ones from `low` on.
        while count > 1:
            half = count // 2
            low += half * (self.large_starts[low + half] <= leaf.start)
            count -= half
        return self.large_grams + low * self.ridge.n_grams * self.ridge.pitch

    cdef bint load(self, Py_ssize_t query) noexcept nogil:
        cdef Py_ssize_t i, j, n_terms = self.ridge.n_terms
        cdef Py_ssize_t cells = self.ridge.n_grams * self.ridge.pitch
        cdef double* pooled = self.pooled
        cdef const double* grams
        cdef double share
        cdef Leaf leaf
        if is_set(self.neighbours.cancelled):
            return False
        self.neighbours.gather(query, self.large_size)
        if self.neighbours.n_leaves == 0:
            return False
        memcpy(self.ridge.centre + 1, self.query_terms + query * n_terms, n_terms * sizeof(double))
        # Centring on a neighbour's outcome keeps precision, and the query's own plays no part.
        i = self.neighbours.forest_rows[self.neighbours.leaves[0].start]
        for j in range(self.ridge.outcome_at, self.ridge.carried_at):
            self.ridge.centre[j] = self.ridge.rows.matrix[i * self.ridge.stride + j]
        self.ridge.accumulate(self.neighbours.rows, self.neighbours.weights, self.neighbours.count)
        self.n_large_used = 0
        if self.n_large == 0:
            return True
        memset(pooled, 0, cells * sizeof(double))
        for i in range(self.neighbours.n_leaves):
            leaf = self.neighbours.leaves[i]
            if leaf.size >= self.large_size:
                grams, share = self.grams_of(leaf), 1.0 / leaf.size
                for j in range(cells):
                    pooled[j] += share * grams[j]
                self.n_large_used += 1
        if self.n_large_used:
            self.ridge.absorb(pooled)
        return True

    cdef bint factor(self, Py_ssize_t candidate) noexcept nogil:
        cdef Py_ssize_t i, n_slopes = self.ridge.n_blocks * self.ridge.n_terms
        cdef const double* ll_lambda = self.ll_lambda + candidate * n_slopes
        cdef bint identified = self.ridge.factor(ll_lambda, self.ll_weight_penalty)
        if self.n_large_used or self.neighbours.count > self.ridge.size:
            return identified
        for i in range(n_slopes):
            self.fallback_lambda[i] = ll_lambda[i] if ll_lambda[i] > 0 else INTERPOLATION_LAMBDA
        return self.ridge.factor(self.fallback_lambda, self.ll_weight_penalty)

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


def leaf_grams(
    equation,
    const int32_t[::1] rows,
    const int64_t[::1] starts,
    const int32_t[::1] sizes,
    const uint8_t[::1] cancelled,
):
    """The Gram matrices, about zero, of the leaves at the given ranges of `rows`."""
    cdef Ridge ridge = Ridge(equation)
    cdef double[:, ::1] grams = np.empty((starts.shape[0], ridge.n_grams * ridge.pitch))
    cdef Py_ssize_t leaf
    with nogil:
        for leaf in range(starts.shape[0]):
            if is_set(&cancelled[0]):
                break
            ridge.accumulate(&rows[starts[leaf]], NULL, sizes[leaf])
            memcpy(&grams[leaf, 0], ridge.grams, grams.shape[1] * sizeof(double))
    return np.asarray(grams)
