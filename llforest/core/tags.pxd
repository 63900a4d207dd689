from libc.stdint cimport int32_t

from .node_order cimport NodeOrder, Span
from .relabel cimport Relabeller
from .simd cimport TagNode
from .workspace cimport Workspace


# Looking up each id's response is the slow part of a scan. So where a child's responses are its
# parent's less a constant, each entry of a sorted list carries its response, rounded to an
# integer, in the bits above the id. Tags only bound the gains: they never decide a split.
cdef class Tags(Workspace):
    cdef NodeOrder order
    cdef Relabeller labels
    cdef bint in_use
    cdef TagNode scan
    cdef double largest_tag
    # Tags are scanned in nodes up to this size, beyond which their rounding errors add up.
    cdef Py_ssize_t largest_node
    cdef int32_t* entries

    # Brings the sorted lists of a labelled node up to date, with new tags if it needs them.
    cdef void refresh(self, Span* node) noexcept nogil
    # Bounds the gain of each list from above, or returns False if tags do not suit the node.
    cdef bint bound(
        self,
        Span node,
        Py_ssize_t min_child,
        const int32_t** lists,
        Py_ssize_t n_lists,
        double* bounds,
    ) noexcept nogil
