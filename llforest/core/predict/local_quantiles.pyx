"""Weighted quantiles of neighbours' outcomes, after moving each neighbour to the query.

A robust local line gives the shift in location, and a line through the absolute residuals
the change in scale. All levels come from one adjusted sample, so they cannot cross.
"""

cimport cython
from libc.math cimport fabs
from libc.string cimport memcpy

from llforest.core.predict.local_system cimport LocalSystem
from llforest.core.order_statistics cimport QuantileFinder
from llforest.core.workspace cimport Workspace

import numpy as np

cdef enum:
    HUBER_STEPS = 2
    # A leaf with more rows than this is represented by some of them: its tree's share of
    # STAND_INS, within these limits. So ties cannot make a query's cost grow with the sample.
    MOST_ROWS = 256
    FEWEST_ROWS = 8
    STAND_INS = 16384

LARGEST_WHOLE_LEAF = MOST_ROWS

# Residuals are clipped at this many mean absolute (clipped) residuals.
cdef double CLIP = 2.5
# A neighbour's residual is stretched or shrunk by at most this factor.
cdef double MAX_STRETCH = 3


@cython.final
cdef class Adjuster(Workspace):
    cdef LocalSystem system
    cdef QuantileFinder finder
    cdef double* outcome
    cdef double* residual
    cdef double* fitted
    cdef double* step
    cdef double median, first_limit

    def __init__(self, LocalSystem system):
        cdef Py_ssize_t n_rows = system.neighbours.n_rows
        self.system = system
        self.finder = QuantileFinder(n_rows)
        self.outcome = self.doubles(n_rows)
        self.residual = self.doubles(n_rows)
        self.fitted = self.doubles(n_rows)
        self.step = self.doubles(system.ridge.n_coefficients)

    cdef void read_outcomes(self) noexcept nogil:
        cdef const double* column = self.system.ridge.rows.matrix + self.system.ridge.outcome_at
        cdef const double* weights = self.system.neighbours.weights
        cdef Py_ssize_t i, count = self.system.neighbours.count
        cdef double[3] levels = [0.1, 0.5, 0.9]
        cdef double[3] found
        for i in range(count):
            self.outcome[i] = column[self.system.neighbours.rows[i] * self.system.ridge.stride]
        if self.system.ridge.n_terms:
            self.finder.find(self.outcome, weights, count, levels, 3, found)
            self.median, self.first_limit = found[1], found[2] - found[0]

    cdef double regress(self) noexcept nogil:
        # Replaces `fitted` by its local linear fit, and returns that fit at the query.
        cdef const double* weights = self.system.neighbours.weights
        cdef Py_ssize_t i
        for i in range(self.system.neighbours.count):
            self.fitted[i] *= weights[i]
        self.system.ridge.kernels.combine(&self.system.ridge.rows, self.fitted, self.step)
        self.system.ridge.solve(self.step, False)
        self.system.ridge.project(self.step, False, self.fitted)
        return self.step[0]

    cdef void adjust(self) noexcept nogil:
        # Leaves the adjusted outcomes in `residual`.
        cdef const double* weights = self.system.neighbours.weights
        cdef double* residual = self.residual
        cdef double* fitted = self.fitted
        cdef Py_ssize_t i, _, count = self.system.neighbours.count
        cdef double limit = self.first_limit, level = 0, absolute, scale
        if self.system.ridge.size == 1 or limit == 0:
            memcpy(residual, self.outcome, count * sizeof(double))
            return
        for i in range(count):
            residual[i] = self.outcome[i] - self.median
        for _ in range(HUBER_STEPS):
            # The line so far, plus the clipped residual.
            for i in range(count):
                fitted[i] = (
                    self.outcome[i] - self.median - residual[i]
                    + max(-limit, min(limit, residual[i]))
                )
            level, absolute = self.regress(), 0
            for i in range(count):
                residual[i] = self.outcome[i] - self.median - fitted[i]
                absolute += weights[i] * min(limit, fabs(residual[i]))
            limit = CLIP * absolute / self.system.ridge.grams[0]
        for i in range(count):
            fitted[i] = min(2 * limit, fabs(residual[i]))
        scale = max(self.regress(), limit / (CLIP * MAX_STRETCH))
        level += self.median
        if not scale > 0:
            for i in range(count):
                residual[i] += level
            return
        for i in range(count):
            residual[i] = level + residual[i] * scale / max(
                scale / MAX_STRETCH, min(scale * MAX_STRETCH, fitted[i])
            )


def quantile_path(smoother, queries, penalties, cancelled, const double[::1] levels):
    """Quantiles at ascending `levels`, as queries x candidate penalties x levels."""
    cdef LocalSystem system = LocalSystem(smoother, queries, penalties, cancelled, False)
    cdef Adjuster adjuster = Adjuster(system)
    cdef double[:, :, ::1] out = np.full(
        (len(queries.x), system.n_candidates, levels.shape[0]), np.nan
    )
    cdef Py_ssize_t query, candidate
    system.large_size = MOST_ROWS + 1
    system.neighbours.stand_ins = np.clip(
        STAND_INS // smoother.forest.n_trees, FEWEST_ROWS, MOST_ROWS
    )
    with nogil:
        system.neighbours.locate()
        for query in range(out.shape[0]):
            if not system.load(query):
                continue
            adjuster.read_outcomes()
            for candidate in range(system.n_candidates):
                system.factor(candidate)
                adjuster.adjust()
                adjuster.finder.find(
                    adjuster.residual,
                    system.neighbours.weights,
                    system.neighbours.count,
                    &levels[0],
                    levels.shape[0],
                    &out[query, candidate, 0],
                )
    return np.asarray(out)
