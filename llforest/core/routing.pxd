from libc.stdint cimport int32_t

from .workspace cimport Workspace


# In a split, `feature` is 2 * column + (1 if missing values go right), rows with
# x <= threshold go to node `child`, and the others to `child + 1`.
# In a leaf, `feature` is ~size, and `child` is where its rows start among the tree's.
cdef struct Node:
    double threshold
    int32_t feature
    int32_t child


cdef struct Visit:
    int32_t query
    int32_t node


# Sends a block of queries down one tree.
cdef class Router(Workspace):
    cdef const double* x
    cdef Py_ssize_t n_columns
    cdef bint any_missing
    cdef Visit* walking
    cdef Visit* arrived

    # The caller lists `count` rows of x in `walking[].query`. Afterwards `arrived` pairs each
    # with its leaf, in some order.
    cdef void route(self, const Node* nodes, Py_ssize_t count) noexcept nogil
