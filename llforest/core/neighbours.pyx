"""Finds each query's leaves, and the weights that they give to training rows."""

from libc.stdint cimport INT32_MAX
from libc.string cimport memcpy, memset

from .simd cimport LLF_SLACK, active_kernels, is_set, prefetch, prefetch_far

import numpy as np

from .routing import NODE

cdef enum:
    # A tree up to this size repays reading it whole.
    NODES_PER_QUERY = 6
    ROWS_PER_ENTRY = 3
    TILE_TREES = 16
    # How far ahead a loop over leaves prefetches. Their list has this much slack.
    AHEAD = 24

cdef double GOLDEN_RATIO = 1.618033988749895


cdef class Neighbours(Workspace):
    def __init__(self, forest, weight, queries, cancelled):
        self.kernels = active_kernels()
        self.n_queries = len(queries.x)
        self.n_trees, self.drawn_bytes = forest.drawn.shape
        self.n_rows, self.group_size = forest.n_rows, forest.group_size
        self.router = Router(queries.x, np.isnan(queries.x).any(), NODES_PER_QUERY * self.n_queries)
        self.routed, self.reached = self.ints(self.n_queries), self.ints(self.n_queries)
        self.nodes = <const Node*>self.borrow(forest.nodes, NODE)
        self.node_starts = <const int64_t*>self.borrow(forest.node_starts, np.int64)
        self.forest_rows = <const int32_t*>self.borrow(forest.rows, np.int32)
        self.row_starts = <const int64_t*>self.borrow(forest.row_starts, np.int64)
        self.drawn = <const uint8_t*>self.borrow(forest.drawn, np.uint8)
        self.clusters = <const int32_t*>self.borrow(queries.clusters, np.int32)
        self.sample_weight = <const double*>self.borrow(weight, np.float64)
        self.cancelled = <const uint8_t*>self.borrow(cancelled, np.uint8)
        # An odd number of cache lines spreads a query's entries over the cache's sets.
        self.tile_size = (self.n_queries | 1) * TILE_TREES
        self.table = self.ints((self.n_trees // TILE_TREES + 1) * self.tile_size)
        self.start_bits = int(np.diff(forest.row_starts).max()).bit_length()
        self.leaves = <Leaf*>self.take(self.n_trees + 1, sizeof(Leaf))
        self.by_size = <Leaf*>self.take(self.n_trees + AHEAD, sizeof(Leaf))
        self.members = self.ints(self.n_trees * SMALL_LEAF)
        self.dense = self.doubles(self.n_rows)
        self.rows = self.ints(self.n_rows + LLF_SLACK)
        self.weights = self.doubles(self.n_rows)

    cdef void locate(self) noexcept nogil:
        cdef Py_ssize_t tree, i, count, n_queries = self.n_queries
        cdef const Node* nodes
        cdef const Node* leaf
        cdef const uint8_t* drawn
        cdef const int32_t* clusters = self.clusters
        cdef int32_t* routed = self.routed
        cdef int32_t* column
        cdef int64_t entry
        for tree in range(self.n_trees):
            if is_set(self.cancelled):
                return
            nodes, drawn = self.nodes + self.node_starts[tree], self.drawn + tree * self.drawn_bytes
            count = 0
            for i in range(n_queries):
                routed[count] = <int32_t>i
                count += clusters == NULL or not (drawn[clusters[i] >> 3] >> (clusters[i] & 7)) & 1
            if clusters != NULL and self.drawn_bytes <= 16 * n_queries:
                for i in range(0, self.drawn_bytes, 64):
                    prefetch(drawn + self.drawn_bytes + i)
            self.router.enter(nodes, self.node_starts[tree + 1] - self.node_starts[tree])
            self.router.route(routed, count, self.reached)
            column = self.table + tree // TILE_TREES * self.tile_size + tree % TILE_TREES
            for i in range(count):
                leaf = nodes + self.reached[i]
                entry = <int64_t>~leaf.feature << self.start_bits | leaf.child
                column[routed[i] * TILE_TREES] = (
                    <int32_t>entry if entry <= INT32_MAX else ~self.reached[i]
                )

    cdef void gather(self, Py_ssize_t query, Py_ssize_t large_size) noexcept nogil:
        cdef int32_t[SMALL_LEAF + 1] ends
        cdef Py_ssize_t i
        list_leaves(self, query)
        cdef Py_ssize_t n_entries = sort_leaves(self, large_size, ends)
        copy_members(self, ends[SMALL_LEAF - 1])
        # Unless entries are few beside rows, a sweep finds the neighbours sooner than tracking.
        if ROWS_PER_ENTRY * n_entries > self.n_rows:
            add_shares(self, large_size, ends, False)
            self.count = self.kernels.positive(self.dense, self.n_rows, self.rows)
        else:
            add_shares(self, large_size, ends, True)
        for i in range(self.count):
            self.weights[i] = self.dense[self.rows[i]]
            self.dense[self.rows[i]] = 0
        if self.sample_weight != NULL:
            for i in range(self.count):
                self.weights[i] *= self.sample_weight[self.rows[i]]


cdef void list_leaves(Neighbours self, Py_ssize_t query) noexcept nogil:
    cdef const int32_t* entries = self.table + query * TILE_TREES
    cdef const int64_t* row_starts = self.row_starts
    cdef const Node* node
    cdef Leaf* leaf = self.leaves
    cdef Py_ssize_t tree, start, size, first = 0, start_bits = self.start_bits
    cdef Py_ssize_t start_mask = (<Py_ssize_t>1 << start_bits) - 1
    while first < self.n_trees:
        prefetch_far(entries + TILE_TREES)
        for tree in range(first, min(self.n_trees, first + TILE_TREES)):
            start, size = entries[tree - first] & start_mask, entries[tree - first] >> start_bits
            if size < 0:
                node = self.nodes + self.node_starts[tree] + ~entries[tree - first]
                start, size = node.child, ~node.feature
            leaf.start, leaf.size, leaf.tree = row_starts[tree] + start, <int32_t>size, <int32_t>tree
            leaf += size != 0
        first += TILE_TREES
        entries += self.tile_size
    self.n_leaves = leaf - self.leaves


cdef Py_ssize_t sort_leaves(Neighbours self, Py_ssize_t large_size, int32_t* ends) noexcept nogil:
    # Sets where each size ends. Returns the number of rows that will get a share, with repeats.
    cdef const Leaf* leaves = self.leaves
    cdef Leaf* by_size = self.by_size
    cdef Py_ssize_t i, size, n_entries = 0
    cdef int32_t before = 0
    memset(ends, 0, (SMALL_LEAF + 1) * sizeof(int32_t))
    for i in range(self.n_leaves):
        size = leaves[i].size
        ends[min(size, <Py_ssize_t>SMALL_LEAF)] += 1
        n_entries += size if size < large_size else self.stand_ins
    for i in range(SMALL_LEAF + 1):
        ends[i], before = before, before + ends[i]
    for i in range(self.n_leaves):
        size = min(leaves[i].size, <Py_ssize_t>SMALL_LEAF)
        by_size[ends[size]] = leaves[i]
        ends[size] += 1
    return n_entries


cdef void copy_members(Neighbours self, Py_ssize_t n_small) noexcept nogil:
    cdef const Leaf* leaves = self.by_size
    cdef const int32_t* rows = self.forest_rows
    cdef int32_t* members = self.members
    cdef Py_ssize_t i
    for i in range(n_small):
        prefetch_far(rows + leaves[i + AHEAD].start)
        prefetch_far(rows + leaves[i + AHEAD].start + leaves[i + AHEAD].size - 1)
        memcpy(members, rows + leaves[i].start, leaves[i].size * sizeof(int32_t))
        members += leaves[i].size


cdef inline bint is_zero(const double* cell) noexcept nogil:
    cdef int64_t bits
    memcpy(&bits, cell, sizeof(double))
    return bits == 0


cdef inline void add_share(
    Neighbours self, const int32_t* members, Py_ssize_t count, double share, bint track
) noexcept nogil:
    cdef double* dense = self.dense
    cdef int32_t* touched = self.rows
    cdef Py_ssize_t i, row, n_touched = self.count
    for i in range(count):
        row = members[i]
        if track:
            touched[n_touched] = <int32_t>row
            n_touched += is_zero(dense + row)
        dense[row] += share
    self.count = n_touched


cdef void add_stand_ins(Neighbours self, Leaf leaf, bint track) noexcept nogil:
    # Successive multiples of the golden ratio spread the trees' starting points evenly.
    cdef double start = (leaf.tree + 1) * GOLDEN_RATIO % 1, gap = <double>leaf.size / self.stand_ins
    cdef Py_ssize_t k, place
    for k in range(self.stand_ins):
        place = min(<Py_ssize_t>((start + k) * gap), <Py_ssize_t>leaf.size - 1)
        add_share(self, self.forest_rows + leaf.start + place, 1, 1.0 / self.stand_ins, track)


cdef inline void add_shares(
    Neighbours self, Py_ssize_t large_size, const int32_t* ends, bint track
) noexcept nogil:
    cdef const int32_t* members = self.members
    cdef Py_ssize_t i, size, count
    cdef Leaf leaf
    self.count = 0
    for size in range(1, SMALL_LEAF):
        count = size * (ends[size] - ends[size - 1])
        add_share(self, members, count, 1.0 / size, track)
        members += count
    for i in range(ends[SMALL_LEAF - 1], self.n_leaves):
        leaf = self.by_size[i]
        prefetch(self.forest_rows + self.by_size[i + 2].start)
        if leaf.size < large_size:
            add_share(self, self.forest_rows + leaf.start, leaf.size, 1.0 / leaf.size, track)
        elif self.stand_ins:
            add_stand_ins(self, leaf, track)


def first_tree_positions(forest, queries, cancelled):
    """Where each query's leaf starts in the first tree: nearby queries get nearby numbers."""
    cdef Neighbours neighbours = Neighbours(forest.trees(0, 1), None, queries, cancelled)
    cdef int32_t[::1] positions = np.empty(neighbours.n_queries, np.int32)
    cdef Py_ssize_t query
    with nogil:
        neighbours.locate()
        for query in range(neighbours.n_queries):
            list_leaves(neighbours, query)
            positions[query] = <int32_t>(neighbours.leaves[0].start - neighbours.row_starts[0])
    return np.asarray(positions)
