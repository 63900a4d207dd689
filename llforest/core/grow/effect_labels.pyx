"""Labels each row by its influence on the node's effects."""

from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t

from llforest.core.grow.relabel cimport Relabeller, centre_response, mean_offset, weight_of

import numpy as np

# Variation below this share of a sum of squares is rounding error.
cdef double ROUNDING = 1e-20
# A first stage below this share of the absolute products that it sums has cancelled to nothing.
cdef double NO_FIRST_STAGE = 1e-10


# With variables centred in the node, the label is z (y - w . effects): one for each instrument z
# and outcome y. The instruments are first made uncorrelated and of equal size, so that a split's
# gain does not depend on how the regressors were coded.
#
# `variables` has a column for each regressor, then any instruments, and then any variables that
# stand in for the instruments in `stabilize_splits`. So the last `n_balanced` are those to balance.
cdef class EffectRelabeller(Relabeller):
    cdef const double* all_variables
    cdef Py_ssize_t n_variables, n_regressors
    cdef double* variables
    # The variables, less their means in the node. The next two point into it.
    cdef double* centred
    cdef const double* regressors
    cdef const double* instruments
    # Sums of a z w', and then their LU factors, with the multipliers below the diagonal.
    cdef double* moments
    cdef double* tolerance
    cdef double* effects
    cdef double* residual
    cdef double* labels

    def __init__(self, rule, options, Py_ssize_t capacity, variables, Py_ssize_t n_balanced):
        cdef Py_ssize_t n_regressors = rule.equation.n_blocks - 1
        super().__init__(rule, options, capacity, n_regressors * rule.equation.n_outcomes)
        self.all_variables = <const double*>self.borrow(variables, np.float64)
        self.n_variables, self.n_regressors = variables.shape[1], n_regressors
        self.variables = self.doubles(capacity * self.n_variables)
        self.centred = self.doubles(capacity * self.n_variables)
        self.regressors = self.instruments = self.centred
        if rule.equation.instruments is not None:
            self.instruments += capacity * n_regressors
        self.n_balanced = n_balanced if options.stabilize_splits else 0
        self.balanced = self.centred + capacity * (self.n_variables - n_balanced)
        self.moments = self.doubles(n_regressors * n_regressors)
        self.tolerance, self.effects = self.doubles(n_regressors), self.doubles(n_regressors)
        self.residual, self.labels = self.doubles(capacity), self.doubles(capacity * n_regressors)

    cdef void load(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t id, k, n_variables = self.n_variables
        Relabeller.load(self, first, count)
        for k in range(n_variables):
            for id in range(first, first + count):
                self.variables[k * self.capacity + id] = self.all_variables[
                    self.row_of[id] * n_variables + k
                ]

    cdef bint label(self, const int32_t* ids, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t k, m, capacity = self.capacity
        cdef double squares = 0
        if self.outputs == 1:
            return label_one_effect(self, ids, count)
        for k in range(self.n_variables):
            centre(self, self.variables + k * capacity, self.centred + k * capacity, ids, count)
        if not factor_moments(self, ids, count):
            return False
        self.sum_of_squares = 0
        for m in range(self.n_outcomes):
            centre(self, self.outcomes + m * capacity, self.residual, ids, count)
            squares += remove_effects(self, ids, count)
            fill_labels(self, ids, count)
            for k in range(self.n_regressors):
                self.sum_of_squares += centre_response(
                    self, self.labels + k * capacity, k * self.n_outcomes + m, ids, count
                )
        return self.sum_of_squares > ROUNDING * squares


cdef bint label_one_effect(
    EffectRelabeller node, const int32_t* ids, Py_ssize_t count
) noexcept nogil:
    # The usual case of `label`, in half the passes over the rows.
    cdef const double* z = node.instruments
    cdef const double* w = node.regressors
    cdef const double* y = node.outcomes
    cdef const double* weight = node.weight
    cdef double* labels = node.labels
    cdef double mean = y[ids[0]] + mean_offset(node, y, ids, count)
    cdef double a, moment = 0, absolute = 0, total = 0, squares = 0, product, effect
    cdef Py_ssize_t i, k, id, capacity = node.capacity
    for k in range(node.n_variables):
        centre(node, node.variables + k * capacity, node.centred + k * capacity, ids, count)
    for i in range(count):
        id = ids[i]
        a, product = weight_of(weight, id), z[id] * (y[id] - mean)
        moment += a * z[id] * w[id]
        absolute += fabs(a * z[id] * w[id])
        total += a * product
        squares += a * product * product
    if fabs(moment) <= NO_FIRST_STAGE * absolute:
        return False
    effect = total / moment
    for i in range(count):
        id = ids[i]
        labels[id] = z[id] * (y[id] - mean - effect * w[id])
    node.sum_of_squares = centre_response(node, labels, 0, ids, count)
    return node.sum_of_squares > ROUNDING * squares


cdef inline void centre(
    Relabeller node, const double* values, double* out, const int32_t* ids, Py_ssize_t count
) noexcept nogil:
    cdef double mean = values[ids[0]] + mean_offset(node, values, ids, count)
    cdef Py_ssize_t i
    for i in range(count):
        out[ids[i]] = values[ids[i]] - mean


cdef bint factor_moments(
    EffectRelabeller node, const int32_t* ids, Py_ssize_t count
) noexcept nogil:
    # False if some effect is not identified in the node.
    cdef Py_ssize_t i, j, k, pivot, size = node.n_regressors
    cdef double* moments = node.moments
    cdef const double* z
    cdef const double* w
    cdef double a, total, absolute
    for j in range(size):
        for k in range(size):
            z, w = node.instruments + j * node.capacity, node.regressors + k * node.capacity
            total = absolute = 0
            for i in range(count):
                a = weight_of(node.weight, ids[i])
                total += a * z[ids[i]] * w[ids[i]]
                absolute += a * fabs(z[ids[i]] * w[ids[i]])
            moments[j * size + k] = total
            if j == k:
                node.tolerance[j] = NO_FIRST_STAGE * absolute
    # Invariant: from `pivot` on, these are the moments with the earlier variables partialled out.
    for pivot in range(size):
        if fabs(moments[pivot * size + pivot]) <= node.tolerance[pivot]:
            return False
        for j in range(pivot + 1, size):
            moments[j * size + pivot] /= moments[pivot * size + pivot]
            for k in range(pivot + 1, size):
                moments[j * size + k] -= moments[j * size + pivot] * moments[pivot * size + k]
    return True


cdef double remove_effects(
    EffectRelabeller node, const int32_t* ids, Py_ssize_t count
) noexcept nogil:
    # Takes the node's effects out of `residual`. Returns the labels' sum of squares before that.
    cdef Py_ssize_t i, j, k, size = node.n_regressors
    cdef double* effects = node.effects
    cdef double* y = node.residual
    cdef const double* column
    cdef double product, total, effect, squares = 0
    for j in range(size):
        column, total = node.instruments + j * node.capacity, 0
        for i in range(count):
            product = weight_of(node.weight, ids[i]) * column[ids[i]] * y[ids[i]]
            total += product
            squares += product * column[ids[i]] * y[ids[i]]
        for k in range(j):
            total -= node.moments[j * size + k] * effects[k]
        effects[j] = total
    # Invariant: the effects after j are final, and are out of the residual.
    for j in range(size - 1, -1, -1):
        for k in range(j + 1, size):
            effects[j] -= node.moments[j * size + k] * effects[k]
        effects[j] = effect = effects[j] / node.moments[j * size + j]
        column = node.regressors + j * node.capacity
        for i in range(count):
            y[ids[i]] -= effect * column[ids[i]]
    return squares


cdef void fill_labels(EffectRelabeller node, const int32_t* ids, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i, j, k, size = node.n_regressors
    cdef double* label
    cdef const double* other
    cdef double factor, mean_pivot = 0
    # Invariant: the labels before j are of instruments that are uncorrelated with each other.
    for j in range(size):
        label, other = node.labels + j * node.capacity, node.instruments + j * node.capacity
        for i in range(count):
            label[ids[i]] = other[ids[i]] * node.residual[ids[i]]
        for k in range(j):
            factor, other = node.moments[j * size + k], node.labels + k * node.capacity
            for i in range(count):
                label[ids[i]] -= factor * other[ids[i]]
        mean_pivot += fabs(node.moments[j * size + j]) / size
    for j in range(size):
        label = node.labels + j * node.capacity
        factor = sqrt(mean_pivot / fabs(node.moments[j * size + j]))
        if factor != 1:
            for i in range(count):
                label[ids[i]] *= factor
