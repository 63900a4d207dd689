from libc.stdint cimport int32_t, int64_t, uint8_t

from llforest.core.routing cimport Router
from llforest.core.simd.kernels cimport Node
from llforest.core.workspace cimport Workspace


cdef struct Leaf:
    int64_t start  # into the forest's rows
    int32_t size
    int32_t tree


# Sends a whole block of queries down one tree at a time, and then lists each query's leaves.
cdef class LeafTable(Workspace):
    cdef Router router
    cdef const Node* nodes
    cdef const int64_t* node_starts
    cdef const int64_t* row_starts
    cdef const int32_t* sets
    cdef const int64_t* set_starts
    cdef const uint8_t* drawn
    cdef const int32_t* clusters  # of each query, for out-of-bag weights; otherwise NULL
    cdef const int32_t* known  # trees x queries, if the forest was cut down to them; otherwise NULL
    cdef const uint8_t* cancelled
    cdef Py_ssize_t n_queries, n_trees, drawn_bytes
    cdef int32_t* routed
    cdef int32_t* reached
    # Each query's leaf in each tree, in tiles: a cache line of trees for every query in turn.
    # An entry is size << start_bits | start, or ~node where that does not fit, or zero for none.
    cdef int32_t* table
    cdef Py_ssize_t tile_size, start_bits
    # Results of `list_leaves`: the query's non-empty leaves, in tree order.
    cdef Leaf* leaves
    cdef Py_ssize_t n_leaves

    # Lists the queries that use a tree in `routed`, and their nodes in `reached`, and counts them.
    cdef Py_ssize_t find(self, Py_ssize_t tree) noexcept nogil
    cdef void locate(self) noexcept nogil
    cdef void list_leaves(self, Py_ssize_t query) noexcept nogil
