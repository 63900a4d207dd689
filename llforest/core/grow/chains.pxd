from libc.stdint cimport int32_t, int64_t, uint16_t

from llforest.core.grow.node_order cimport NodeOrder, Span
from llforest.core.simd.kernels cimport ChainScan, ScanNode
from llforest.core.workspace cimport Workspace


cdef struct BinList:
    const uint16_t* first
    const uint16_t* end


# Bounds the gains of all few-valued columns at once, from sparse histograms.
#
# Either child's sums give a cut's gain, so a column's commonest value is never counted. Each row
# lists only its other bins: a dummy costs the rows in which it is one, and a factor one bin a row.
# The bins on each side of the commonest form a chain, from the far end inwards, whose running sums
# are the cuts on that side. Chains of like length lie side by side, one to a vector's lane.
#
# A row adds 1 + response / unit to a bin. The unit keeps any sum of responses under a quarter, so
# the nearest whole number is the count. The precision that this costs is added to the bound.
# Further outputs, and then weights, have planes of bins of their own.
cdef class Chains(Workspace):
    cdef NodeOrder order
    cdef const ScanNode* scan
    cdef ChainScan job
    cdef const uint16_t* listed_bins
    cdef const int64_t* list_starts
    cdef BinList* row_lists  # of the node's rows
    cdef const int32_t* of_columns
    cdef double* chain_bounds
    # In rough processor cycles.
    cdef double cost_per_row, cost_per_node

    # Raises `bounds` where `columns` names a few-valued one.
    cdef void bound(
        self, Span node, const int32_t* columns, Py_ssize_t n_columns, double* bounds
    ) noexcept nogil
