from libc.stdint cimport int32_t

from llforest.core.grow.node_order cimport NodeOrder, Span
from llforest.core.grow.relabel cimport Relabeller
from llforest.core.simd.kernels cimport RoundedScan
from llforest.core.workspace cimport Workspace


# Looking up each id's response is the slow part of a scan. So where a child's responses are its
# parent's less a constant, each entry of a sorted list carries its response, rounded to whole
# steps, in the bits above the id. These only bound the gains: they never decide a split.
cdef class RoundedResponses(Workspace):
    cdef NodeOrder order
    cdef Relabeller labels
    cdef bint in_use
    cdef RoundedScan scan
    cdef double most_steps
    # They are scanned in nodes up to this size, beyond which their rounding errors add up.
    cdef Py_ssize_t largest_node
    cdef int32_t* entries

    # Brings the sorted lists of a labelled node up to date, rounding afresh if it needs to.
    cdef void refresh(self, Span* node) noexcept nogil
    # Bounds the gain of each list from above, or returns False if rounding does not suit the node.
    cdef bint bound(
        self,
        Span node,
        Py_ssize_t min_child,
        const int32_t** lists,
        Py_ssize_t n_lists,
        double* bounds,
    ) noexcept nogil
