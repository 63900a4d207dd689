"""Labels each row with the interval between the node's quantiles that it falls in."""

from libc.stdint cimport int32_t
from libc.string cimport memset

from llforest.core.order_statistics cimport QuantileFinder
from llforest.core.grow.relabel cimport Relabeller, weight_of

import numpy as np


cdef class IntervalRelabeller(Relabeller):
    cdef QuantileFinder finder
    cdef const double* levels
    cdef double* node_weights
    cdef double* cuts
    cdef double* shares

    def __init__(self, rule, options, Py_ssize_t capacity, levels):
        super().__init__(rule, options, capacity, len(levels) + 1)
        self.finder = QuantileFinder(capacity)
        self.levels = <const double*>self.borrow(levels, np.float64)
        self.node_weights = self.doubles(capacity)
        self.cuts = self.doubles(self.outputs)
        self.shares = self.doubles(self.outputs)

    cdef bint label(self, const int32_t* ids, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t i, k, interval, outputs = self.outputs
        cdef double* response
        for i in range(count):
            self.node_values[i] = self.outcomes[ids[i]]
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
