"""Subsampling by cluster, with honesty."""

from libc.string cimport memcpy, memset

from .rng cimport shuffle_front

import numpy as np

cdef enum:
    SPLITS = 1
    FILLS = 2


cdef class Sampler(Workspace):
    def __init__(self, plan, weight):
        self.n_rows = len(plan.cluster_rows)
        self.n_clusters = len(plan.cluster_starts) - 1
        self.bag_clusters = plan.bag_clusters
        self.tree_clusters = plan.tree_clusters
        self.split_clusters = plan.split_clusters
        self.rows_per_cluster = plan.rows_per_cluster
        self.honest = plan.honest
        self.cluster_starts = <const int32_t*>self.borrow(plan.cluster_starts, np.int32)
        self.cluster_rows = <const int32_t*>self.borrow(plan.cluster_rows, np.int32)
        self.weight = <const double*>self.borrow(weight, np.float64)
        self.clusters = self.ints(self.n_clusters)
        self.members = self.ints(self.n_rows)
        self.role = <uint8_t*>self.take(self.n_rows, 1)
        self.split_rows = self.ints(plan.max_split_rows + 1)
        self.fill_rows = self.ints(plan.max_fill_rows + 1)

    cdef void draw_bag(self, uint64_t* state) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_clusters):
            self.clusters[i] = <int32_t>i
        if self.bag_clusters < self.n_clusters:
            shuffle_front(state, self.clusters, self.n_clusters, self.bag_clusters)

    cdef void draw_tree(self, uint64_t* state, uint8_t* drawn) noexcept nogil:
        cdef Py_ssize_t i, k, cluster, size, n_split = 0, n_fill = 0
        cdef const int32_t* rows
        cdef uint8_t role
        cdef uint8_t* roles = self.role
        shuffle_front(state, self.clusters, self.bag_clusters, self.tree_clusters)
        memset(roles, 0, self.n_rows)
        for i in range(self.tree_clusters):
            cluster = self.clusters[i]
            drawn[cluster >> 3] |= 1 << (cluster & 7)
            role = SPLITS if i < self.split_clusters else FILLS
            if not self.honest:
                role = SPLITS | FILLS
            if self.n_clusters == self.n_rows:
                roles[self.cluster_rows[cluster]] = role
                continue
            rows = self.cluster_rows + self.cluster_starts[cluster]
            size = self.cluster_starts[cluster + 1] - self.cluster_starts[cluster]
            if size > self.rows_per_cluster:
                memcpy(self.members, rows, size * sizeof(int32_t))
                shuffle_front(state, self.members, size, self.rows_per_cluster)
                rows, size = self.members, self.rows_per_cluster
            for k in range(size):
                roles[rows[k]] = role
        for i in range(self.n_rows):
            role = roles[i] if self.weight == NULL or self.weight[i] > 0 else 0
            self.split_rows[n_split] = <int32_t>i
            self.fill_rows[n_fill] = <int32_t>i
            n_split += role & SPLITS
            n_fill += role >> 1
        self.n_split, self.n_fill = n_split, n_fill
