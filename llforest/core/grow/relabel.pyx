"""A node's labels for the means of its outcomes, with optional removal of its linear trend."""

from libc.string cimport memcpy

import numpy as np


cdef class Relabeller(Workspace):
    def __init__(self, rule, options, Py_ssize_t capacity, outputs=None):
        equation = rule.equation
        self.capacity, self.n_outcomes = capacity, equation.n_outcomes
        self.outputs = self.n_outcomes if outputs is None else outputs
        self.only_recentres = outputs is None and self.n_outcomes == 1
        self.all_outcomes = <const double*>self.borrow(equation.outcomes, np.float64)
        self.all_weights = <const double*>self.borrow(equation.weight, np.float64)
        self.outcomes = self.doubles(capacity * self.n_outcomes)
        self.weight = NULL if self.all_weights == NULL else self.doubles(capacity)
        self.response = self.doubles(capacity * self.outputs)
        self.node_values = self.doubles(capacity)
        self.detrends = equation.n_terms > 0
        if self.detrends:
            self.ridge = Ridge(equation)
            lambdas = np.full((equation.n_blocks, equation.n_terms), options.ll_split_lambda, float)
            self.ll_split_lambda = <const double*>self.borrow(lambdas, np.float64)
            self.ll_split_weight_penalty = options.ll_split_weight_penalty
            self.ll_split_cutoff = options.ll_split_cutoff
            self.node_rows = self.ints(capacity)
            self.coefficients = self.doubles(self.ridge.n_coefficients)

    cdef void start_tree(self, const int32_t* rows, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t id, m, n_outcomes = self.n_outcomes
        cdef double* outcome
        self.row_of, self.n_sample = rows, count
        for m in range(n_outcomes):
            outcome = self.outcomes + m * self.capacity
            for id in range(count):
                outcome[id] = self.all_outcomes[rows[id] * n_outcomes + m]
        self.load(0, count)

    cdef void renumber(
        self, const int32_t* former, Py_ssize_t first, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t i, m
        cdef double* outcome
        for m in range(self.n_outcomes):
            outcome = self.outcomes + m * self.capacity
            for i in range(count):
                outcome[first + i] = outcome[former[i]]
        self.load(first, count)

    cdef void load(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t id
        if self.weight != NULL:
            for id in range(first, first + count):
                self.weight[id] = self.all_weights[self.row_of[id]]

    cdef bint relabel(self, const int32_t* ids, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t i
        self.total_weight = count
        if self.weight != NULL:
            self.total_weight = 0
            for i in range(count):
                self.total_weight += self.weight[ids[i]]
        # The root always fits its own trend: one from the whole sample would break honesty.
        self.refitted = self.detrends and (count >= self.ll_split_cutoff or count == self.n_sample)
        if self.refitted:
            remove_trend(self, ids, count)
        return self.label(ids, count)

    cdef bint label(self, const int32_t* ids, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t m
        self.sum_of_squares = 0
        for m in range(self.n_outcomes):
            self.sum_of_squares += centre_response(
                self, self.outcomes + m * self.capacity, m, ids, count
            )
        return self.sum_of_squares > 0


cdef void remove_trend(Relabeller node, const int32_t* ids, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i, m, block, stride = node.ridge.stride
    cdef double* centre = node.ridge.centre
    cdef double* gram = node.ridge.grams
    cdef double* shift = node.coefficients
    for i in range(count):
        node.node_rows[i] = node.row_of[ids[i]]
    # Accumulate about one row, then move to the node's mean, on which the penalty is defined.
    memcpy(centre, node.ridge.rows.matrix + node.node_rows[0] * stride, stride * sizeof(double))
    centre[0] = 0
    node.ridge.accumulate(node.node_rows, NULL, count)
    shift[0] = 0
    for i in range(1, stride):
        shift[i] = gram[i] / gram[0]
    node.ridge.move_centre(shift)
    if not node.ridge.factor(node.ll_split_lambda, node.ll_split_weight_penalty):
        return
    for m in range(node.n_outcomes):
        node.ridge.fit(node.ridge.outcome_at + m, node.coefficients)
        # Only the slopes are taken out: each node's labels are centred on its own intercepts.
        for block in range(node.ridge.n_blocks):
            node.coefficients[block * stride] = 0
        node.ridge.project(node.coefficients, False, node.node_values)
        for i in range(count):
            node.outcomes[m * node.capacity + ids[i]] = (
                node.all_outcomes[node.node_rows[i] * node.n_outcomes + m] - node.node_values[i]
            )
