"""Finds each query's leaves, and the weights that they give to training rows."""

from libc.string cimport memcpy

from .simd cimport is_set, prefetch

import numpy as np

from .routing import NODE


cdef class Neighbours(Workspace):
    def __init__(self, forest, weight, queries, cancelled):
        self.n_queries = len(queries.x)
        self.n_trees, self.drawn_bytes = forest.drawn.shape
        self.n_rows, self.group_size = forest.n_rows, forest.group_size
        self.router = Router(queries.x, np.isnan(queries.x).any(), self.n_queries)
        self.nodes = <const Node*>self.borrow(forest.nodes, NODE)
        self.node_starts = <const int64_t*>self.borrow(forest.node_starts, np.int64)
        self.forest_rows = <const int32_t*>self.borrow(forest.rows, np.int32)
        self.row_starts = <const int64_t*>self.borrow(forest.row_starts, np.int64)
        self.drawn = <const uint8_t*>self.borrow(forest.drawn, np.uint8)
        self.clusters = <const int32_t*>self.borrow(queries.clusters, np.int32)
        self.sample_weight = <const double*>self.borrow(weight, np.float64)
        self.cancelled = <const uint8_t*>self.borrow(cancelled, np.uint8)
        self.table = <LeafSpan*>self.take(self.n_queries * self.n_trees, sizeof(LeafSpan))
        self.leaves = <Leaf*>self.take(self.n_trees + LEAVES_AHEAD + 1, sizeof(Leaf))
        self.dense = self.doubles(self.n_rows)
        self.rows = self.ints(self.n_rows + 1)
        self.weights = self.doubles(self.n_rows)

    cdef void locate(self) noexcept nogil:
        cdef Py_ssize_t tree, i, count
        cdef const Node* nodes
        cdef const Node* leaf
        cdef const uint8_t* drawn
        cdef const int32_t* clusters = self.clusters
        for tree in range(self.n_trees):
            if is_set(self.cancelled):
                return
            nodes, drawn = self.nodes + self.node_starts[tree], self.drawn + tree * self.drawn_bytes
            count = self.node_starts[tree + 1] - self.node_starts[tree]
            # A block that will visit most of the tree is better off streaming it in.
            if count <= 4 * self.n_queries:
                for i in range(0, count, 4):
                    prefetch(nodes + i)
            count = 0
            for i in range(self.n_queries):
                self.router.walking[count].query = <int32_t>i
                count += clusters == NULL or not (drawn[clusters[i] >> 3] >> (clusters[i] & 7)) & 1
            self.router.route(nodes, count)
            for i in range(count):
                leaf = nodes + self.router.arrived[i].node
                self.table[self.router.arrived[i].query * self.n_trees + tree] = LeafSpan(
                    leaf.child, ~leaf.feature
                )

    cdef void gather(self, Py_ssize_t query, Py_ssize_t large_size) noexcept nogil:
        cdef const LeafSpan* spans = self.table + query * self.n_trees
        cdef Leaf* leaves = self.leaves
        cdef Py_ssize_t tree, i, size, n_leaves = 0, n_entries = 0
        for tree in range(self.n_trees):
            size = spans[tree].size
            leaves[n_leaves] = Leaf(
                self.row_starts[tree] + spans[tree].start, <int32_t>size, <int32_t>tree
            )
            n_leaves += size > 0
            n_entries += size * (size < large_size)
        self.n_leaves = n_leaves
        # With more entries than rows, one sweep finds the neighbours sooner than tracking them.
        if n_entries > self.n_rows:
            add_shares(self, large_size, False)
            sweep(self)
        else:
            add_shares(self, large_size, True)
        for i in range(self.count):
            self.weights[i] = self.dense[self.rows[i]]
            self.dense[self.rows[i]] = 0
        if self.sample_weight != NULL:
            for i in range(self.count):
                self.weights[i] *= self.sample_weight[self.rows[i]]


cdef inline bint is_zero(const double* cell) noexcept nogil:
    cdef int64_t bits
    memcpy(&bits, cell, sizeof(double))
    return bits == 0


cdef inline void add_shares(Neighbours self, Py_ssize_t large_size, bint track) noexcept nogil:
    cdef const Leaf* leaves = self.leaves
    cdef const int32_t* members
    cdef double* dense = self.dense
    cdef int32_t* touched = self.rows
    cdef Py_ssize_t i, k, row, count = 0
    cdef double share
    for i in range(self.n_leaves):
        members = self.forest_rows + leaves[i + LEAVES_AHEAD].start
        prefetch(members)
        prefetch(members + leaves[i + LEAVES_AHEAD].size)
        if leaves[i].size >= large_size:
            continue
        members, share = self.forest_rows + leaves[i].start, 1.0 / leaves[i].size
        for k in range(leaves[i].size):
            row = members[k]
            if track:
                touched[count] = <int32_t>row
                count += is_zero(dense + row)
            dense[row] += share
    self.count = count


cdef void sweep(Neighbours self) noexcept nogil:
    cdef const double* dense = self.dense
    cdef int32_t* touched = self.rows
    cdef Py_ssize_t row, count = 0
    for row in range(self.n_rows):
        touched[count] = <int32_t>row
        count += 1 - is_zero(dense + row)
    self.count = count


def first_tree_positions(forest, queries, cancelled):
    """Where each query's leaf starts in the first tree: nearby queries get nearby numbers."""
    cdef Neighbours neighbours = Neighbours(forest.trees(0, 1), None, queries, cancelled)
    cdef int32_t[::1] positions = np.empty(neighbours.n_queries, np.int32)
    cdef Py_ssize_t query
    with nogil:
        neighbours.locate()
        for query in range(neighbours.n_queries):
            positions[query] = neighbours.table[query].start
    return np.asarray(positions)
