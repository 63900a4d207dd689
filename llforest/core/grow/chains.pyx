"""Sparse histograms of the few-valued columns."""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from llforest.core.grow.node_order cimport node_ids
from llforest.core.simd.kernels cimport LLF_MAX_LANES, prefetch

import numpy as np

cdef enum:
    PADDING = 4
    # A column has two chains, and two more if its missing values can go left.
    PER_COLUMN = 4

CHAINS_ABREAST, LIST_PADDING, CHAINS_PER_COLUMN = LLF_MAX_LANES, PADDING, PER_COLUMN


cdef class Chains(Workspace):
    def __init__(self, NodeOrder order, Py_ssize_t n_planes, layout):
        self.order = order
        self.listed_bins = <const uint16_t*>self.borrow(layout.listed_bins, np.uint16)
        self.list_starts = <const int64_t*>self.borrow(layout.list_starts, np.int64)
        self.of_columns = <const int32_t*>self.borrow(layout.of_columns, np.int32)
        self.job.lengths = <const int32_t*>self.borrow(layout.lengths, np.int32)
        self.job.n_groups = len(layout.lengths)
        self.job.pitch = LLF_MAX_LANES * layout.lengths.sum() + PADDING
        self.job.bins = self.doubles(n_planes * self.job.pitch)
        self.chain_bounds = self.doubles(LLF_MAX_LANES * self.job.n_groups + 1)
        self.row_lists = <BinList*>self.take(order.capacity, sizeof(BinList))
        self.cost_per_row = 10 + 2.0 * len(layout.listed_bins) / order.n_rows
        self.cost_per_node = 1.5 * self.job.pitch

    cdef void bound(
        self, Span node, const int32_t* columns, Py_ssize_t n_columns, double* bounds
    ) noexcept nogil:
        cdef const double* response = self.scan.response
        cdef const double* found = self.chain_bounds
        cdef const int32_t* own
        cdef double* bins = self.job.bins
        cdef Py_ssize_t i, k, outputs = self.scan.outputs
        cdef double best, unit = list_rows(self, node)
        self.job.count, self.job.unit = node.count, 4 * unit
        # There are about `count` additions, and each errs by a share of at most `count`.
        self.job.slack = (node.count + 2.0) * (node.count + 2.0) * DBL_EPSILON * self.job.unit
        unit = 1 / self.job.unit if unit > 0 else 0
        if self.scan.weight == NULL:
            fill(self, node, bins, response, outputs, unit, 1)
        else:
            fill_with_weights(self, node, bins, bins + outputs * self.job.pitch, unit)
        for k in range(1, outputs):
            fill(self, node, bins + k * self.job.pitch, response + k, outputs, 1, 0)
        self.order.kernels.scan_chains(self.scan, &self.job, self.chain_bounds)
        for i in range(n_columns):
            own, best = self.of_columns + columns[i] * PER_COLUMN, bounds[i]
            for k in range(PER_COLUMN):
                best = max(best, found[own[k]])
            bounds[i] = best


cdef double list_rows(Chains self, Span node) noexcept nogil:
    # In a pass of its own, so that its cache misses overlap. Returns the sum of absolute responses.
    cdef const int32_t* ids = node_ids(self.order, node)
    cdef const int32_t* row_of = self.order.row_of
    cdef const int64_t* starts = self.list_starts
    cdef const uint16_t* listed = self.listed_bins
    cdef const double* response = self.scan.response
    cdef BinList* lists = self.row_lists
    cdef Py_ssize_t i, row, outputs = self.scan.outputs
    cdef double total = 0
    for i in range(node.count):
        row = row_of[ids[i]]
        lists[i] = BinList(listed + starts[row], listed + starts[row + 1])
        prefetch(lists[i].first)
        total += fabs(response[ids[i] * outputs])
    return total


cdef void fill(
    Chains self,
    Span node,
    double* bins,
    const double* values,
    Py_ssize_t step,
    double scale,
    double offset,
) noexcept nogil:
    cdef const int32_t* ids = node_ids(self.order, node)
    cdef const BinList* lists = self.row_lists
    cdef const uint16_t* own
    cdef const uint16_t* end
    cdef Py_ssize_t i, k
    cdef double value
    for i in range(node.count):
        own, end = lists[i].first, lists[i].end
        value = offset + scale * values[ids[i] * step]
        while own < end:
            for k in range(PADDING):
                bins[own[k]] += value
            own += PADDING


cdef void fill_with_weights(
    Chains self, Span node, double* bins, double* weights, double scale
) noexcept nogil:
    # The first output and the weights share one walk over the lists.
    cdef const int32_t* ids = node_ids(self.order, node)
    cdef const BinList* lists = self.row_lists
    cdef const uint16_t* own
    cdef const uint16_t* end
    cdef Py_ssize_t i, k, at, outputs = self.scan.outputs
    cdef double value, weight
    for i in range(node.count):
        own, end = lists[i].first, lists[i].end
        value, weight = 1 + scale * self.scan.response[ids[i] * outputs], self.scan.weight[ids[i]]
        while own < end:
            for k in range(PADDING):
                at = own[k]
                bins[at] += value
                weights[at] += weight
            own += PADDING
