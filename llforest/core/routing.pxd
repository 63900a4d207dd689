from libc.stdint cimport int32_t, uint8_t

from llforest.core.simd.kernels cimport Kernels, Links, Node
from llforest.core.workspace cimport Workspace

# Rows take a few steps abreast, without branches, so that their waits for memory overlap. Then
# those at a leaf drop out.
cdef enum:
    ABREAST = 8


cdef struct Walker:
    const uint8_t* row
    int32_t node
    int32_t place


# Sends rows of a matrix down one tree. The rows hold values, unless a subclass reads them.
cdef class Router(Workspace):
    cdef const uint8_t* matrix
    cdef Py_ssize_t row_bytes
    cdef const Node* nodes
    cdef const int32_t* sets  # the tree's sets of levels, or NULL if it has none
    cdef Py_ssize_t first_steps

    cdef void enter(self, const Node* nodes, Py_ssize_t n_nodes) noexcept nogil
    # Moves ABREAST walkers some steps down. One at a leaf, or a factor's split, stays there.
    cdef void follow(self, Walker* walkers, Py_ssize_t steps) noexcept nogil
    # A row's slot in a factor's column; see level_sets.pxd.
    cdef int32_t slot(self, Py_ssize_t row, Py_ssize_t column) noexcept nogil
    # Finds the leaf of each of `rows`.
    cdef void route(self, const int32_t* rows, Py_ssize_t count, int32_t* leaves) noexcept nogil


# Rewrites a tree of at most `most_nodes` nodes as links, for quicker steps.
cdef class LinkRouter(Router):
    cdef const Kernels* kernels
    cdef bint is_linked
    cdef Py_ssize_t most_nodes
    cdef Links links
