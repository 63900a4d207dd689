from libc.stdint cimport int32_t, uint8_t, uint32_t
from libc.string cimport memcpy

from .simd cimport Kernels
from .workspace cimport Workspace


# A node is the same range of every list.
cdef struct Span:
    Py_ssize_t start
    Py_ssize_t count


# Keeps every node's ids sorted by every many-valued column, through stable partition.
# Few-valued columns keep no order: they are counted from their codes.
#
# A rank is a value's position among its column's distinct values. Missing values have the
# rank after the last, so they sort to the end.
cdef class NodeOrder(Workspace):
    cdef const Kernels* kernels
    cdef Py_ssize_t n_rows, n_columns, n_sorted, n_counted, capacity
    cdef const int32_t* slot  # a sorted column's index, or ~index of a counted one
    cdef const int32_t* n_values
    cdef const uint8_t* has_missing
    cdef const int32_t* order
    cdef const int32_t* ranks
    cdef const uint8_t* codes
    cdef const int32_t* row_of
    cdef int32_t* id_of
    cdef int32_t* lists
    cdef uint32_t* marks
    cdef int32_t* spill
    cdef int32_t* offsets

    cdef void start_tree(self, const int32_t* rows, Py_ssize_t count) noexcept nogil
    # Of ids in the column's order.
    cdef Py_ssize_t count_missing(
        self, Py_ssize_t column, const int32_t* ids, Py_ssize_t count
    ) noexcept nogil
    cdef int32_t rank(self, Py_ssize_t column, int32_t id) noexcept nogil
    # Writes the node's ids in the column's order, and keys that are equal where values tie.
    cdef void arrange(
        self, Span node, Py_ssize_t column, int32_t* ids, int32_t* keys
    ) noexcept nogil
    # Puts the larger child at the front of the node's range and, if kept, the smaller behind.
    cdef void partition(
        self, Span node, const int32_t* smaller, Py_ssize_t n_smaller, bint keep_smaller
    ) noexcept nogil


cdef inline int32_t* sorted_ids(NodeOrder order, Span node, Py_ssize_t slot) noexcept nogil:
    return order.lists + slot * order.capacity + node.start


cdef inline int32_t* node_ids(NodeOrder order, Span node) noexcept nogil:
    return sorted_ids(order, node, order.n_sorted)


# Copies a list with its last `tail` items moved to the front.
cdef inline void rotate(
    const int32_t* source, int32_t* out, Py_ssize_t count, Py_ssize_t tail
) noexcept nogil:
    memcpy(out, source + count - tail, tail * sizeof(int32_t))
    memcpy(out + tail, source, (count - tail) * sizeof(int32_t))
