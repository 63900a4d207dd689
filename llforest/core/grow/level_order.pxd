from libc.stdint cimport int32_t

from llforest.core.grow.node_order cimport NodeOrder, Span
from llforest.core.grow.relabel cimport Relabeller
from llforest.core.workspace cimport Workspace


cdef struct Level:
    double score
    int32_t slot


# Orders a factor's levels within a node, so that the best set of levels is a cut in that order.
#
# Levels are ordered by their mean response, shrunk towards the node's by as much as is noise. With
# many levels, the best cut would gain a great deal by chance. So a split is credited with the gain
# in those shrunken means, plus what a numeric column typically gains by chance, and never with more
# than it did gain. Slots are as in level_sets.pxd.
cdef class LevelOrder(Workspace):
    cdef NodeOrder order
    cdef Relabeller labels
    cdef const int32_t* factor_of  # each column's row of `slots`, or -1
    cdef const int32_t* slots  # factors x rows
    # By slot, `width` apart: the count, the weight, and each output's sum. Zero unless present.
    cdef double* sums
    cdef Py_ssize_t width
    cdef int32_t* slot_of_row  # of the node's rows
    cdef int32_t* places
    cdef int32_t* is_present  # zero between calls
    cdef double* axis
    cdef Level* present
    cdef Py_ssize_t n_present
    # The variances of a row of unit weight, and between the levels' true means.
    cdef double noise, spread

    # At least what `credited` can give.
    cdef double bound(self, Span node, Py_ssize_t column) noexcept nogil
    # Writes the node's ids in the levels' order, and keys that are equal within a level.
    cdef void arrange(
        self, Span node, Py_ssize_t column, int32_t* ids, int32_t* keys
    ) noexcept nogil
    # After `arrange`, for the cut that has `n_levels` on its left.
    cdef double credited(self, double gain, Py_ssize_t n_levels) noexcept nogil
    # Writes that cut's set, and says whether the other levels go right.
    cdef bint write_set(self, Py_ssize_t n_levels, int32_t* out) noexcept nogil
