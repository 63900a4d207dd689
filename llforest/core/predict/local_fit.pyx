"""Local means and effects for a block of queries. A query without a fit gets NaN.

See local_system.pxd for how the outputs are numbered.
"""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from llforest.core.predict.local_system cimport LocalSystem
from llforest.core.predict.penalty_runs cimport PenaltyRuns
from llforest.core.predict.variance cimport LittleBags

import numpy as np

cdef Py_ssize_t STAND_INS = 64


cdef inline void estimate(
    LocalSystem system, Py_ssize_t first_column, Py_ssize_t outcome, double* theta, double* outputs
) noexcept nogil:
    # Fits one of the outcomes, or of the carried residuals, and writes the outputs that it has.
    cdef Py_ssize_t row, column = first_column + outcome
    system.ridge.fit(column, theta)
    for row in range(system.n_targets):
        outputs[row * system.ridge.n_outcomes + outcome] = system.read(theta, row, 0)
    if system.first_target == 0:
        # Centring moved the level, though no effect.
        outputs[outcome] += system.ridge.centre[column]


cdef inline void estimate_all(LocalSystem system, double* theta, double* outputs) noexcept nogil:
    cdef Py_ssize_t outcome
    for outcome in range(system.ridge.n_outcomes):
        estimate(system, system.ridge.outcome_at, outcome, theta, outputs)


def estimate_path(smoother, queries, penalties, cancelled):
    """Queries x candidate penalties x outputs, from one Gram matrix per query."""
    cdef LocalSystem system = LocalSystem(smoother, queries, penalties, cancelled, True)
    cdef double[:, :, ::1] out = np.full(
        (len(queries.x), system.n_candidates, system.n_outputs), np.nan
    )
    cdef double* theta = system.doubles(system.ridge.n_coefficients)
    cdef PenaltyRuns runs = PenaltyRuns(system, penalties.ll_lambda)
    cdef Py_ssize_t query, candidate, n_solved
    with nogil:
        system.neighbours.locate()
        for query in range(out.shape[0]):
            if not system.load(query):
                continue
            candidate = 0
            while candidate < system.n_candidates:
                n_solved = runs.estimate(candidate, &out[query, candidate, 0])
                if n_solved == 0 and system.factor(candidate):
                    estimate_all(system, theta, &out[query, candidate, 0])
                candidate += max(1, n_solved)
    return np.asarray(out)


def estimate_slopes(smoother, queries, penalties, cancelled):
    """The slope of each output in each term, as queries x outputs x terms."""
    cdef LocalSystem system = LocalSystem(smoother, queries, penalties, cancelled, True)
    cdef double[:, :, ::1] out = np.full(
        (len(queries.x), system.n_outputs, system.ridge.n_terms), np.nan
    )
    cdef double* theta = system.doubles(system.ridge.n_coefficients)
    cdef Py_ssize_t query, outcome, row, term, n_outcomes = system.ridge.n_outcomes
    with nogil:
        system.neighbours.locate()
        for query in range(out.shape[0]):
            if not (system.load(query) and system.factor(0)):
                continue
            for outcome in range(n_outcomes):
                system.ridge.fit(system.ridge.outcome_at + outcome, theta)
                for row in range(system.n_targets):
                    for term in range(out.shape[2]):
                        out[query, row * n_outcomes + outcome, term] = system.read(
                            theta, row, 1 + term
                        )
    return np.asarray(out)


def estimate_with_variance(smoother, queries, penalties, cancelled):
    """Queries x parts x outputs.

    The parts are the first penalty's delta-method variance, its fit to the carried residuals, and
    then each penalty's estimate.
    """
    cdef LocalSystem system = LocalSystem(smoother, queries, penalties, cancelled, True)
    cdef LittleBags bags = LittleBags(system)
    cdef double[:, :, ::1] out = np.full(
        (len(queries.x), 2 + system.n_candidates, system.n_outputs), np.nan
    )
    cdef double* theta = system.doubles(system.ridge.n_coefficients)
    cdef double* zeta = system.doubles(system.ridge.n_coefficients)
    cdef Py_ssize_t query, candidate, outcome, row, n_outcomes = system.ridge.n_outcomes
    with nogil:
        system.neighbours.locate()
        for query in range(out.shape[0]):
            if not (system.load(query) and system.factor(0)):
                continue
            for outcome in range(n_outcomes):
                estimate(system, system.ridge.outcome_at, outcome, theta, &out[query, 2, 0])
                for row in range(system.n_targets):
                    system.influence(row, zeta)
                    out[query, 0, row * n_outcomes + outcome] = bags.variance(theta, zeta, outcome)
                estimate(system, system.ridge.carried_at, outcome, theta, &out[query, 1, 0])
            for candidate in range(1, system.n_candidates):
                if system.factor(candidate):
                    estimate_all(system, theta, &out[query, 2 + candidate, 0])
    return np.asarray(out)


def outcome_weights(smoother, queries, penalties, cancelled, Py_ssize_t readout_row):
    """The weight of each row's outcome in each estimate, as CSR data, indices and index pointer."""
    cdef LocalSystem system = LocalSystem(smoother, queries, penalties, cancelled, False)
    cdef double* zeta = system.doubles(system.ridge.n_coefficients)
    cdef int64_t[::1] starts = np.zeros(len(queries.x) + 1, np.int64)
    cdef Py_ssize_t query, i, count
    with nogil:
        system.neighbours.locate()
        for query in range(system.neighbours.n_queries):
            count = system.neighbours.count if system.load(query) and system.factor(0) else 0
            starts[query + 1] = starts[query] + count
    cdef Py_ssize_t total = starts[system.neighbours.n_queries]
    cdef double[::1] weights = np.empty(total)
    cdef int32_t[::1] rows = np.empty(total, np.int32)
    with nogil:
        for query in range(system.neighbours.n_queries):
            count = starts[query + 1] - starts[query]
            if count and system.load(query) and system.factor(0):
                system.influence(readout_row, zeta)
                system.ridge.project(zeta, True, &weights[starts[query]])
                memcpy(&rows[starts[query]], system.neighbours.rows, count * sizeof(int32_t))
                for i in range(count):
                    weights[starts[query] + i] *= system.neighbours.weights[i]
    return np.asarray(weights), np.asarray(rows), np.asarray(starts)


def squared_weights(smoother, queries, penalties, cancelled):
    """The sum of the squared weights of the outcomes in each estimate of the first output."""
    cdef LocalSystem system = LocalSystem(smoother, queries, penalties, cancelled, True)
    cdef double[::1] out = np.full(len(queries.x), np.nan)
    cdef double* zeta = system.doubles(system.ridge.n_coefficients)
    cdef double* projected = system.doubles(system.neighbours.n_rows)
    cdef double total
    cdef Py_ssize_t query, i
    with nogil:
        system.neighbours.locate()
        for query in range(out.shape[0]):
            if not (system.load(query) and system.factor(0)):
                continue
            system.influence(0, zeta)
            if system.n_large_used:
                # Large leaves entered through their sums, so their rows are not listed. A few
                # stand for each of the very large, which overstates the sum slightly.
                system.neighbours.stand_ins = STAND_INS
                system.neighbours.gather(query, system.ridge.n_grams * system.ridge.pitch)
                system.neighbours.stand_ins = 0
                system.ridge.rows.count = system.neighbours.count
            system.ridge.project(zeta, True, projected)
            total = 0
            for i in range(system.neighbours.count):
                total += (projected[i] * system.neighbours.weights[i]) ** 2
            out[query] = total
    return np.asarray(out)
