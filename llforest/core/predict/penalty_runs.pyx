"""Several penalties' estimates at once."""

from llforest.core.ridge cimport Ridge, lambda_at, penalty_scale
from llforest.core.simd.kernels cimport LLF_PAD

import numpy as np

# A larger system fills vectors by itself, and several of them would not stay in the cache.
cdef Py_ssize_t MOST_UNKNOWNS = 64


cdef class PenaltyRuns(Workspace):
    def __init__(self, LocalSystem system, ll_lambda):
        cdef Py_ssize_t k, most = min(MOST_UNKNOWNS, system.ridge.n_coefficients)
        self.system, self.lengths = system, self.ints(len(ll_lambda))
        self.job.matrix, self.job.tolerance = system.ridge.unpenalised, system.ridge.tolerance
        self.job.n_sides = system.ridge.n_outcomes
        self.job.scratch = self.doubles(LLF_PAD * most * (most + self.job.n_sides + 5))
        self.job.penalties = self.doubles(LLF_PAD * most)
        self.job.inverse_pivots = self.doubles(LLF_PAD * most)
        self.job.solutions = self.doubles(LLF_PAD * most * self.job.n_sides)
        is_used = np.isfinite(ll_lambda)
        has_room = system.ridge.n_blocks + is_used.sum(axis=(1, 2)) <= most
        is_like_next = (is_used[1:] == is_used[:len(is_used) - 1]).all(axis=(1, 2))
        for k in range(len(is_like_next) - 1, -1, -1):
            if is_like_next[k] and has_room[k] and system.ridge.is_symmetric:
                self.lengths[k] = min(<int32_t>LLF_PAD, max(2, self.lengths[k + 1] + 1))

    cdef Py_ssize_t estimate(self, Py_ssize_t first, double* outputs) noexcept nogil:
        cdef Py_ssize_t lane, n_slopes = self.system.ridge.n_blocks * self.system.ridge.n_terms
        cdef const double* ll_lambda = self.system.ll_lambda + first * n_slopes
        if self.lengths[first] == 0:
            return 0
        self.system.ridge.choose_unknowns(ll_lambda)
        if self.system.would_interpolate():
            return 0
        self.job.n_lanes = self.lengths[first]
        lay_out(&self.job, self.system.ridge, ll_lambda, self.system.ll_weight_penalty)
        self.system.ridge.kernels.solve_abreast(&self.job)
        for lane in range(self.job.n_lanes):
            read_lane(&self.job, self.system, lane, outputs + lane * self.system.n_outputs)
        return self.job.n_lanes


cdef void lay_out(
    Abreast* job, Ridge ridge, const double* ll_lambda, bint ll_weight_penalty
) noexcept nogil:
    cdef Py_ssize_t i, lane, block, side, n_slopes = ridge.n_blocks * ridge.n_terms
    cdef const double* moments
    cdef const double* own
    cdef double scale
    job.size, job.stride = ridge.size, ridge.factors.stride
    for i in range(ridge.size):
        block = ridge.block_of[i]
        moments = ridge.grams + ridge.gram_of(block, 0) * ridge.pitch + ridge.unknowns[i]
        for side in range(job.n_sides):
            ridge.unpenalised[(job.size + side) * job.stride + i] = (
                moments[(ridge.outcome_at + side - block) * ridge.stride]
            )
    for i in range(ridge.n_blocks, ridge.size):
        own, scale = ll_lambda + lambda_at(ridge, i), penalty_scale(ridge, i, ll_weight_penalty)
        for lane in range(job.n_lanes):
            job.penalties[i * LLF_PAD + lane] = own[lane * n_slopes] * scale


cdef void read_lane(
    const Abreast* job, LocalSystem system, Py_ssize_t lane, double* outputs
) noexcept nogil:
    # The targets are the last of the intercepts, which are the first unknowns.
    cdef Py_ssize_t k, row, side, n_targets = system.n_targets, n_blocks = system.ridge.n_blocks
    cdef const double* targets
    cdef double total
    for k in range(n_blocks > 1, n_blocks):
        if job.inverse_pivots[k * LLF_PAD + lane] == 0:
            return
    for side in range(job.n_sides):
        targets = job.solutions + (side * job.size + n_blocks - n_targets) * LLF_PAD + lane
        for row in range(n_targets):
            total = 0
            for k in range(n_targets):
                total += system.readout[row * n_targets + k] * targets[k * LLF_PAD]
            outputs[row * job.n_sides + side] = total
        if system.first_target == 0:
            outputs[side] += system.ridge.centre[system.ridge.outcome_at + side]
