from libc.stdint cimport int32_t, int64_t, uint8_t

from .routing cimport Router
from .simd cimport Kernels, Node
from .workspace cimport Workspace

# Leaves with fewer rows are small. They are sorted by size, and their rows copied.
cdef enum:
    SMALL_LEAF = 63


cdef struct Leaf:
    int64_t start  # into the forest's rows
    int32_t size
    int32_t tree


# The forest weights of a block of queries, one query at a time.
cdef class Neighbours(Workspace):
    cdef const Kernels* kernels
    cdef Router router
    cdef const Node* nodes
    cdef const int64_t* node_starts
    cdef const int32_t* forest_rows
    cdef const int64_t* row_starts
    cdef const uint8_t* drawn
    cdef const int32_t* clusters  # of each query, for out-of-bag weights; otherwise NULL
    cdef const double* sample_weight
    cdef const uint8_t* cancelled
    cdef Py_ssize_t n_queries, n_trees, n_rows, drawn_bytes, group_size
    cdef int32_t* routed
    cdef int32_t* reached
    # Each query's leaf in each tree, in tiles: a cache line of trees for every query in turn.
    # An entry is size << start_bits | start, or ~node where that does not fit, or zero for none.
    cdef int32_t* table
    cdef Py_ssize_t tile_size, start_bits
    # One cell per training row, all zero between calls.
    cdef double* dense
    # Results of `gather`: the query's non-empty leaves in tree order, and the distinct rows
    # of those below `large_size`. A row's weight is its sample weight times the sum of
    # 1 / size over its leaves.
    cdef Leaf* leaves
    # The same leaves by size. The processor then foresees where each one's loop will end.
    cdef Leaf* by_size
    # The rows of the small ones, end to end.
    cdef int32_t* members
    cdef Py_ssize_t n_leaves, count
    cdef int32_t* rows
    cdef double* weights
    # If not zero, a large leaf is not left out: so many evenly spaced rows stand for it.
    cdef Py_ssize_t stand_ins

    cdef void locate(self) noexcept nogil
    # `large_size` must exceed SMALL_LEAF.
    cdef void gather(self, Py_ssize_t query, Py_ssize_t large_size) noexcept nogil
