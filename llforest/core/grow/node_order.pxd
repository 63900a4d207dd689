from libc.stdint cimport int32_t, uint8_t, uint32_t
from libc.string cimport memcpy

from llforest.core.simd.kernels cimport LLF_MANY_IDS, LLF_SLACK, Kernels
from llforest.core.workspace cimport Workspace


# A node is the same range of every list. Its children inherit the last two fields.
cdef struct Span:
    Py_ssize_t start
    Py_ssize_t count
    Py_ssize_t id_range  # its ids lie among this many consecutive ones
    double rounding_step  # see rounded_responses.pxd; infinite if the lists carry none


# Where a rank ends in a row's record, and its length, both in bytes.
cdef struct Field:
    int32_t end
    int32_t length


cdef enum:
    LEAD = 3


# Keeps every node's ids sorted by every many-valued column, through stable partition.
# Few-valued columns keep no order: they are counted from their codes.
#
# An id stands for a row of the splitting sample. A subtree that has become small takes fresh,
# consecutive ids, so that its data stay in the cache and a set of its ids fits in registers.
# An entry of a sorted list is an id, and may have a rounded response outside `id_mask`.
#
# A rank is a value's position among its column's distinct values. Missing values have the
# rank after the last, so they sort to the end.
#
# A row's ranks are packed in a record, little-endian, which stays in the cache far better than its
# values. After LEAD spare bytes come the few-valued columns' codes, a byte each, and then the
# others' ranks. Last, each column with missing values comes again, with those at rank zero. So
# each `feature` of a split (see simd.h) has a field that is above the cut if the row goes right.
cdef class NodeOrder(Workspace):
    cdef const Kernels* kernels
    cdef Py_ssize_t n_rows, n_columns, n_sorted, n_few_valued, capacity
    cdef const int32_t* slot  # a sorted column's index, or ~index of a few-valued one
    cdef const int32_t* n_values
    cdef const uint8_t* has_missing
    cdef const void* positions  # of each row in each sorted column, in 16 bits or 32
    cdef bint has_short_positions
    cdef const uint8_t* records
    cdef const uint8_t* codes  # the first row's
    cdef Py_ssize_t record_bytes
    cdef const Field* fields
    cdef Py_ssize_t n_ids
    cdef int id_bits
    cdef int32_t id_mask
    cdef int32_t* row_of
    cdef int32_t* lists
    cdef Py_ssize_t pitch
    # The ids that the sorted lists hold for the node's rows, if `is_stale`.
    cdef int32_t* former
    cdef bint is_stale, is_sorted
    cdef int32_t* entry_of
    cdef int32_t* places
    cdef uint32_t* marks
    cdef int32_t* spill
    cdef int32_t* offsets

    # Returns the root, whose lists are not yet sorted.
    cdef Span start_tree(self, const int32_t* rows, Py_ssize_t count) noexcept nogil
    # Begins a node. True if it took fresh ids, which leaves its lists stale, as the root's are.
    cdef bint renumber(self, Span* node) noexcept nogil
    # Brings the sorted lists up to date. `entries` follows the node's ids.
    cdef void rewrite(self, Span node, const int32_t* entries) noexcept nogil
    # Of entries in the column's order.
    cdef Py_ssize_t count_missing(
        self, Py_ssize_t column, const int32_t* ids, Py_ssize_t count
    ) noexcept nogil
    # Writes the node's ids in the column's order. If values can tie, it also writes keys that
    # are equal where they do, and returns True.
    cdef bint arrange(
        self, Span node, Py_ssize_t column, int32_t* ids, int32_t* keys
    ) noexcept nogil
    # Puts the larger child at the front of the node's range and, if kept, the smaller behind.
    # No node behind this one may be waiting to be split.
    cdef void partition(
        self, Span node, const int32_t* smaller, Py_ssize_t n_smaller, bint keep_smaller
    ) noexcept nogil


cdef inline int32_t* sorted_ids(NodeOrder order, Span node, Py_ssize_t slot) noexcept nogil:
    return order.lists + slot * order.pitch + node.start


cdef inline int32_t* node_ids(NodeOrder order, Span node) noexcept nogil:
    return sorted_ids(order, node, order.n_sorted)


# Where the smaller child begins, from its parent's start. Beyond the parent, it can be written
# there directly. Only a large one is copied into the gap, to save memory.
cdef inline Py_ssize_t smaller_at(Span parent, Py_ssize_t n_smaller) noexcept nogil:
    if parent.count > LLF_MANY_IDS:
        return parent.count - n_smaller
    return <size_t>(parent.count + LLF_SLACK - 1) // LLF_SLACK * LLF_SLACK


# The four bytes up to the end of a field, which put it in the high bits. Compilers make one load.
cdef inline uint32_t word_before(const uint8_t* record, Py_ssize_t end) noexcept nogil:
    cdef const uint8_t* at = record + end - 4
    return at[0] | <uint32_t>at[1] << 8 | <uint32_t>at[2] << 16 | <uint32_t>at[3] << 24


cdef inline int32_t read_field(const uint8_t* record, Field field) noexcept nogil:
    return word_before(record, field.end) >> 8 * (4 - field.length)


cdef inline int32_t rank_of(NodeOrder order, Py_ssize_t column, Py_ssize_t row) noexcept nogil:
    return read_field(order.records + row * order.record_bytes, order.fields[2 * column + 1])


# Copies a list with its last `tail` items moved to the front.
cdef inline void rotate(
    const int32_t* source, int32_t* out, Py_ssize_t count, Py_ssize_t tail
) noexcept nogil:
    memcpy(out, source + count - tail, tail * sizeof(int32_t))
    memcpy(out + tail, source, (count - tail) * sizeof(int32_t))
