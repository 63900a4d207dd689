"""Finds the leaves of a block of queries."""

from libc.stdint cimport INT32_MAX

from llforest.core.routing cimport LinkRouter
from llforest.core.simd.kernels cimport is_set, prefetch, prefetch_far

import numpy as np

from llforest.core.routing import NODE

cdef enum:
    # A tree up to this size repays reading it whole.
    NODES_PER_QUERY = 6
    TILE_TREES = 16


cdef class LeafTable(Workspace):
    def __init__(self, forest, queries, cancelled):
        self.n_queries = len(queries.x)
        self.n_trees, self.drawn_bytes = forest.drawn.shape
        self.router = LinkRouter(queries.x, NODES_PER_QUERY * self.n_queries)
        self.routed, self.reached = self.ints(self.n_queries), self.ints(self.n_queries)
        self.nodes = <const Node*>self.borrow(forest.nodes, NODE)
        self.node_starts = <const int64_t*>self.borrow(forest.node_starts, np.int64)
        self.row_starts = <const int64_t*>self.borrow(forest.row_starts, np.int64)
        self.sets = <const int32_t*>self.borrow(forest.sets, np.int32)
        self.set_starts = <const int64_t*>self.borrow(forest.set_starts, np.int64)
        self.drawn = <const uint8_t*>self.borrow(forest.drawn, np.uint8)
        self.clusters = <const int32_t*>self.borrow(queries.clusters, np.int32)
        self.known = <const int32_t*>self.borrow(forest.reached, np.int32)
        self.cancelled = <const uint8_t*>self.borrow(cancelled, np.uint8)
        # An odd number of cache lines spreads a query's entries over the cache's sets.
        self.tile_size = (self.n_queries | 1) * TILE_TREES
        self.table = self.ints((self.n_trees // TILE_TREES + 1) * self.tile_size)
        self.start_bits = int(np.diff(forest.row_starts).max()).bit_length()
        self.leaves = <Leaf*>self.take(self.n_trees + 1, sizeof(Leaf))

    cdef Py_ssize_t find(self, Py_ssize_t tree) noexcept nogil:
        cdef Py_ssize_t i, count = 0, n_queries = self.n_queries
        cdef const uint8_t* drawn = self.drawn + tree * self.drawn_bytes
        cdef const int32_t* clusters = self.clusters
        cdef int32_t* routed = self.routed
        if self.known != NULL:
            for i in range(n_queries):
                routed[count], self.reached[count] = <int32_t>i, self.known[tree * n_queries + i]
                count += self.reached[count] >= 0
            return count
        for i in range(n_queries):
            routed[count] = <int32_t>i
            count += clusters == NULL or not (drawn[clusters[i] >> 3] >> (clusters[i] & 7)) & 1
        if clusters != NULL and self.drawn_bytes <= 16 * n_queries:
            for i in range(0, self.drawn_bytes, 64):
                prefetch(drawn + self.drawn_bytes + i)
        self.router.sets = NULL
        if self.set_starts[tree + 1] > self.set_starts[tree]:
            self.router.sets = self.sets + self.set_starts[tree]
        self.router.enter(
            self.nodes + self.node_starts[tree], self.node_starts[tree + 1] - self.node_starts[tree]
        )
        self.router.route(routed, count, self.reached)
        return count

    cdef void locate(self) noexcept nogil:
        cdef Py_ssize_t tree, i, count
        cdef const Node* nodes
        cdef const Node* leaf
        cdef int32_t* routed = self.routed
        cdef int32_t* column
        cdef int64_t entry
        for tree in range(self.n_trees):
            if is_set(self.cancelled):
                return
            nodes, count = self.nodes + self.node_starts[tree], self.find(tree)
            column = self.table + tree // TILE_TREES * self.tile_size + tree % TILE_TREES
            for i in range(count):
                leaf = nodes + self.reached[i]
                entry = <int64_t>~leaf.feature << self.start_bits | leaf.child
                column[routed[i] * TILE_TREES] = (
                    <int32_t>entry if entry <= INT32_MAX else ~self.reached[i]
                )

    cdef void list_leaves(self, Py_ssize_t query) noexcept nogil:
        cdef const int32_t* entries = self.table + query * TILE_TREES
        cdef const int64_t* row_starts = self.row_starts
        cdef const Node* node
        cdef Leaf* leaf = self.leaves
        cdef Py_ssize_t tree, entry, start, size, first = 0, start_bits = self.start_bits
        cdef Py_ssize_t start_mask = (<Py_ssize_t>1 << start_bits) - 1
        while first < self.n_trees:
            prefetch_far(entries + TILE_TREES)
            for tree in range(first, min(self.n_trees, first + TILE_TREES)):
                entry = entries[tree - first]
                start, size = entry & start_mask, entry >> start_bits
                if size < 0:
                    node = self.nodes + self.node_starts[tree] + ~entry
                    start, size = node.child, ~node.feature
                leaf[0] = Leaf(row_starts[tree] + start, <int32_t>size, <int32_t>tree)
                leaf += size != 0
            first += TILE_TREES
            entries += self.tile_size
        self.n_leaves = leaf - self.leaves
