"""Each forest family's labels for a node, with optional removal of its linear trend."""

from libc.math cimport fabs
from libc.string cimport memcpy, memset

import numpy as np

# Variation below this share of a sum of squares is rounding error.
cdef double ROUNDING = 1e-20


def make_relabeller(rule, capacity):
    """The relabeller for a splitting rule, with room for `capacity` ids."""
    if rule.quantiles is not None:
        return QuantileRelabeller(rule, capacity)
    if rule.equation.treatment is not None:
        return EffectRelabeller(rule, capacity)
    return Relabeller(rule, capacity)


cdef inline double weight_of(const double* weight, Py_ssize_t id) noexcept nogil:
    return 1.0 if weight == NULL else weight[id]


cdef inline double mean_offset(
    Relabeller node, const double* values, const int32_t* ids, Py_ssize_t count
) noexcept nogil:
    # The mean less the first value. Offsets keep their precision however close the values are.
    cdef double first = values[ids[0]], total = 0, other = 0
    cdef const double* weight = node.weight
    cdef Py_ssize_t i
    for i in range(count % 2, count, 2):
        total += weight_of(weight, ids[i]) * (values[ids[i]] - first)
        other += weight_of(weight, ids[i + 1]) * (values[ids[i + 1]] - first)
    return (total + other) / node.total_weight


cdef inline double mean_of(
    Relabeller node, const double* values, const int32_t* ids, Py_ssize_t count
) noexcept nogil:
    return values[ids[0]] + mean_offset(node, values, ids, count)


cdef class Relabeller(Workspace):
    def __init__(self, rule, Py_ssize_t capacity):
        equation = rule.equation
        self.outputs = 1 if rule.quantiles is None else len(rule.quantiles) + 1
        self.only_recentres = rule.quantiles is None and equation.treatment is None
        self.all_outcomes = <const double*>self.borrow(equation.outcome, np.float64)
        self.all_weights = <const double*>self.borrow(equation.weight, np.float64)
        self.outcome = self.doubles(capacity)
        self.weight = NULL if self.all_weights == NULL else self.doubles(capacity)
        self.response = self.doubles(capacity * self.outputs)
        self.node_values = self.doubles(capacity)
        self.detrends = equation.n_terms > 0
        if self.detrends:
            self.ridge = Ridge(equation)
            self.trend_penalty = <const double*>self.borrow(rule.trend_penalty, np.float64)
            self.penalty_by_term = rule.penalty_by_term
            self.trend_cutoff = rule.trend_cutoff
            self.node_rows = self.ints(capacity)
            self.coefficients = self.doubles(2 * self.ridge.stride)

    cdef void start_tree(self, const int32_t* rows, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t id
        self.row_of, self.n_sample = rows, count
        for id in range(count):
            self.outcome[id] = self.all_outcomes[rows[id]]
        self.load(0, count)

    cdef void renumber(
        self, const int32_t* former, Py_ssize_t first, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            self.outcome[first + i] = self.outcome[former[i]]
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
        self.refitted = self.detrends and (count >= self.trend_cutoff or count == self.n_sample)
        if self.refitted:
            remove_trend(self, ids, count)
        return self.label(ids, count)

    cdef bint label(self, const int32_t* ids, Py_ssize_t count) noexcept nogil:
        return centre_response(self, self.outcome, ids, count)


cdef bint centre_response(
    Relabeller node, const double* values, const int32_t* ids, Py_ssize_t count
) noexcept nogil:
    cdef double first = values[ids[0]], offset = mean_offset(node, values, ids, count)
    cdef double squares = 0, centred, weighted
    cdef Py_ssize_t i
    for i in range(count):
        centred = values[ids[i]] - first - offset
        weighted = weight_of(node.weight, ids[i]) * centred
        node.response[ids[i]] = weighted
        squares += weighted * centred
    node.sum_of_squares = squares
    return squares > 0


cdef void remove_trend(Relabeller node, const int32_t* ids, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i, stride = node.ridge.stride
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
    if not node.ridge.factor(node.trend_penalty, node.penalty_by_term):
        return
    node.ridge.fit(node.coefficients)
    node.coefficients[0] = node.coefficients[stride] = 0
    node.ridge.project(node.coefficients, False, node.node_values)
    for i in range(count):
        node.outcome[ids[i]] = node.all_outcomes[node.node_rows[i]] - node.node_values[i]


cdef class EffectRelabeller(Relabeller):
    """Labels rows by their influence on the node's effect. A treatment is its own instrument."""

    def __init__(self, rule, Py_ssize_t capacity):
        super().__init__(rule, capacity)
        self.all_treatments = <const double*>self.borrow(rule.equation.treatment, np.float64)
        self.all_instruments = <const double*>self.borrow(rule.equation.instrument, np.float64)
        if self.all_instruments == NULL:
            self.all_instruments = self.all_treatments
        self.treatment = self.doubles(capacity)
        self.instrument = self.doubles(capacity)
        self.balance = self.doubles(capacity) if rule.stabilize else NULL

    cdef void load(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t id
        Relabeller.load(self, first, count)
        for id in range(first, first + count):
            self.treatment[id] = self.all_treatments[self.row_of[id]]
            self.instrument[id] = self.all_instruments[self.row_of[id]]

    cdef bint label(self, const int32_t* ids, Py_ssize_t count) noexcept nogil:
        cdef double mean_y = mean_of(self, self.outcome, ids, count)
        cdef double mean_w = mean_of(self, self.treatment, ids, count)
        cdef double mean_z = mean_of(self, self.instrument, ids, count)
        cdef double reduced_form = 0, first_stage = 0, spread = 0, squares = 0, a, y, w, z, effect
        cdef Py_ssize_t i, id
        for i in range(count):
            id = ids[i]
            a, z = weight_of(self.weight, id), self.instrument[id] - mean_z
            y, w = self.outcome[id] - mean_y, self.treatment[id] - mean_w
            reduced_form += a * z * y
            first_stage += a * z * w
            spread += a * fabs(z * w)
            squares += a * z * y * z * y
        if fabs(first_stage) <= 1e-10 * spread:
            return False
        effect = reduced_form / first_stage
        for i in range(count):
            id = ids[i]
            z = self.instrument[id] - mean_z
            self.response[id] = z * (
                self.outcome[id] - mean_y - effect * (self.treatment[id] - mean_w)
            )
            if self.balance != NULL:
                self.balance[id] = z
        centre_response(self, self.response, ids, count)
        return self.sum_of_squares > ROUNDING * squares


cdef class QuantileRelabeller(Relabeller):
    """Labels each row with the interval between the node's quantiles that it falls in."""

    def __init__(self, rule, Py_ssize_t capacity):
        super().__init__(rule, capacity)
        self.finder = QuantileFinder(capacity)
        self.levels = <const double*>self.borrow(rule.quantiles, np.float64)
        self.node_weights = self.doubles(capacity)
        self.cuts = self.doubles(self.outputs)
        self.shares = self.doubles(self.outputs)

    cdef bint label(self, const int32_t* ids, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t i, k, interval, outputs = self.outputs
        cdef double* response
        for i in range(count):
            self.node_values[i] = self.outcome[ids[i]]
            self.node_weights[i] = weight_of(self.weight, ids[i])
        self.finder.find(
            self.node_values, self.node_weights, count, self.levels, outputs - 1, self.cuts
        )
        memset(self.shares, 0, outputs * sizeof(double))
        for i in range(count):
            interval = 0
            for k in range(outputs - 1):
                interval += self.node_values[i] > self.cuts[k]
            self.node_values[i] = interval
            self.shares[interval] += self.node_weights[i]
        self.sum_of_squares = 0
        for k in range(outputs):
            self.shares[k] /= self.total_weight
            self.sum_of_squares += self.total_weight * self.shares[k] * (1 - self.shares[k])
        for i in range(count):
            response = self.response + ids[i] * outputs
            for k in range(outputs):
                response[k] = -self.node_weights[i] * self.shares[k]
            response[<Py_ssize_t>self.node_values[i]] += self.node_weights[i]
        return self.sum_of_squares > 0
