"""Subsampling by cluster, with honesty."""

from libc.string cimport memcpy

from llforest.core.grow.rng cimport shuffle_front
from llforest.core.simd.kernels cimport lowest_bit

import numpy as np


cdef class Sampler(Workspace):
    def __init__(self, plan, weight):
        self.n_rows = len(plan.cluster_rows)
        self.n_clusters = len(plan.cluster_starts) - 1
        self.bag_clusters = plan.bag_clusters
        self.tree_clusters = plan.tree_clusters
        self.split_clusters = plan.split_clusters
        self.rows_per_cluster = plan.rows_per_cluster
        self.honest = plan.honest
        self.rows_are_clusters = self.n_clusters == self.n_rows and (
            np.diff(plan.cluster_rows) > 0
        ).all()
        self.cluster_starts = <const int32_t*>self.borrow(plan.cluster_starts, np.int32)
        self.cluster_rows = <const int32_t*>self.borrow(plan.cluster_rows, np.int32)
        self.weight = <const double*>self.borrow(weight, np.float64)
        self.clusters = self.ints(self.n_clusters)
        self.members = self.ints(self.n_rows)
        self.splits = <uint64_t*>self.take(self.n_rows // 64 + 1, sizeof(uint64_t))
        self.fills = <uint64_t*>self.take(self.n_rows // 64 + 1, sizeof(uint64_t))
        self.split_rows = self.ints(plan.max_split_rows + 1)
        self.fill_rows = self.ints(plan.max_fill_rows + 1)

    cdef void draw_bag(self, uint64_t* state) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_clusters):
            self.clusters[i] = <int32_t>i
        if self.bag_clusters < self.n_clusters:
            shuffle_front(state, self.clusters, self.n_clusters, self.bag_clusters)

    cdef void draw_tree(self, uint64_t* state, uint8_t* drawn) noexcept nogil:
        cdef Py_ssize_t i, n_split = self.split_clusters if self.honest else self.tree_clusters
        cdef const int32_t* clusters = self.clusters
        shuffle_front(state, self.clusters, self.bag_clusters, self.tree_clusters)
        add_clusters(self, state, clusters, n_split, self.splits)
        add_clusters(self, state, clusters + n_split, self.tree_clusters - n_split, self.fills)
        if self.rows_are_clusters:
            for i in range((self.n_clusters + 7) // 8):
                drawn[i] = <uint8_t>((self.splits[i >> 3] | self.fills[i >> 3]) >> 8 * (i & 7))
        else:
            for i in range(self.tree_clusters):
                drawn[clusters[i] >> 3] |= 1 << (clusters[i] & 7)
        if not self.honest:
            memcpy(self.fills, self.splits, (self.n_rows // 64 + 1) * sizeof(uint64_t))
        self.n_split = drain(self, self.splits, self.split_rows)
        self.n_fill = drain(self, self.fills, self.fill_rows)


cdef inline void add_row(uint64_t* chosen, int32_t row) noexcept nogil:
    chosen[row >> 6] |= <uint64_t>1 << (row & 63)


cdef void add_clusters(
    Sampler sampler, uint64_t* state, const int32_t* clusters, Py_ssize_t count, uint64_t* chosen
) noexcept nogil:
    cdef Py_ssize_t i, k, size
    cdef const int32_t* rows
    if sampler.rows_are_clusters:
        for i in range(count):
            add_row(chosen, clusters[i])
        return
    for i in range(count):
        rows = sampler.cluster_rows + sampler.cluster_starts[clusters[i]]
        size = sampler.cluster_starts[clusters[i] + 1] - sampler.cluster_starts[clusters[i]]
        if size > sampler.rows_per_cluster:
            memcpy(sampler.members, rows, size * sizeof(int32_t))
            shuffle_front(state, sampler.members, size, sampler.rows_per_cluster)
            rows, size = sampler.members, sampler.rows_per_cluster
        for k in range(size):
            add_row(chosen, rows[k])


cdef Py_ssize_t drain(Sampler sampler, uint64_t* chosen, int32_t* rows) noexcept nogil:
    # Empties a set of rows into an ascending list, without those of no weight.
    cdef const double* weight = sampler.weight
    cdef Py_ssize_t word, row, count = 0
    cdef uint64_t bits
    for word in range(sampler.n_rows // 64 + 1):
        bits, chosen[word] = chosen[word], 0
        while bits:
            row = 64 * word + lowest_bit(bits)
            rows[count] = <int32_t>row
            count += weight == NULL or weight[row] > 0
            bits &= bits - 1
    return count
