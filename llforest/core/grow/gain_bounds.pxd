from libc.stdint cimport int32_t

from llforest.core.grow.chains cimport Chains
from llforest.core.grow.few_valued cimport FewValuedColumns
from llforest.core.grow.node_order cimport NodeOrder, Span
from llforest.core.grow.relabel cimport Relabeller
from llforest.core.simd.kernels cimport ScanNode
from llforest.core.grow.rounded_responses cimport RoundedResponses
from llforest.core.workspace cimport Workspace


# A quick upper bound on each column's gain, so that the exact search visits few columns.
cdef class GainBounds(Workspace):
    cdef NodeOrder order
    cdef Relabeller labels
    cdef RoundedResponses rounded
    cdef FewValuedColumns few_valued
    cdef Chains chains
    cdef ScanNode scan
    cdef bint one_lane_each  # every column is sorted and complete
    cdef bint has_few_valued  # that vary
    cdef double* reciprocal
    cdef double* size_factor
    cdef const int32_t** lanes
    cdef int32_t* lane_owner
    cdef double* lane_bounds
    cdef int32_t* rotated

    # Each child must get at least `min_child` rows. Also prepares `scan` for the node.
    # `bounds` has room for LLF_MAX_LANES more.
    cdef void compute(
        self,
        Span node,
        const int32_t* columns,
        Py_ssize_t n_columns,
        Py_ssize_t min_child,
        double* bounds,
    ) noexcept nogil
