from libc.stdint cimport int32_t

from llforest.core.grow.node_order cimport NodeOrder, Span
from llforest.core.simd.kernels cimport CutRows, ScanNode
from llforest.core.workspace cimport Workspace


# The best gain of each few-valued column, in one of two ways. Each row has a bit for every cut of
# every such column, which says on which side it falls, and a vector kernel sums them all at once.
# Where that costs more, as when a node tries few of many columns, each column gets a histogram.
cdef class FewValuedColumns(Workspace):
    cdef NodeOrder order
    cdef const ScanNode* scan
    cdef bint by_sides
    cdef CutRows rows
    cdef const int32_t* cut_starts
    cdef double* cut_gains
    # The columns with more than one cut.
    cdef int32_t* several
    cdef Py_ssize_t n_several
    cdef int32_t* owners
    cdef int32_t* slots
    cdef double** bins_of
    cdef double* histograms

    # Sets `bounds` where `columns` names a few-valued one. Histograms read `scan.size_factor`.
    cdef void bound(
        self, Span node, const int32_t* columns, Py_ssize_t n_columns, double* bounds
    ) noexcept nogil
