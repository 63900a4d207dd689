from libc.stdint cimport int32_t

from llforest.core.simd.kernels cimport Kernels, Links, Node
from llforest.core.workspace cimport Workspace


# Sends rows of x down one tree.
cdef class Router(Workspace):
    cdef const Kernels* kernels
    cdef const double* x
    cdef Py_ssize_t n_columns
    cdef const Node* nodes
    cdef Py_ssize_t first_steps
    # The tree as links, if `is_linked`.
    cdef bint is_linked
    cdef Py_ssize_t most_nodes
    cdef Links links

    # Chooses the tree. One of at most `most_nodes` nodes is rewritten for quicker steps.
    cdef void enter(self, const Node* nodes, Py_ssize_t n_nodes) noexcept nogil
    # Finds the leaf of each of `rows`.
    cdef void route(self, const int32_t* rows, Py_ssize_t count, int32_t* leaves) noexcept nogil
