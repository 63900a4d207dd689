"""The presorted columns of one tree."""

from libc.math cimport INFINITY
from libc.stdint cimport UINT16_MAX, uint16_t
from libc.string cimport memcpy, memset

from llforest.core.simd.kernels cimport (
    LLF_MANY_IDS, LLF_SLACK, LLF_VACANT, Partition, active_kernels
)

import numpy as np

RECORD_LEAD = LEAD

ctypedef fused position_t:
    uint16_t
    uint32_t


cdef class NodeOrder(Workspace):
    def __init__(self, columns, Py_ssize_t capacity):
        self.kernels = active_kernels()
        self.n_sorted, self.n_rows = columns.positions.shape
        self.n_columns = len(columns.slot)
        self.n_few_valued = self.n_columns - self.n_sorted
        self.capacity = capacity + LLF_SLACK
        self.slot = <const int32_t*>self.borrow(columns.slot, np.int32)
        self.n_values = <const int32_t*>self.borrow(columns.n_values, np.int32)
        self.has_missing = <const uint8_t*>self.borrow(columns.has_missing, np.bool_)
        self.has_short_positions = columns.positions.dtype == np.uint16
        self.positions = self.borrow(
            columns.positions, np.uint16 if self.has_short_positions else np.uint32
        )
        self.records = <const uint8_t*>self.borrow(columns.records, np.uint8)
        self.codes, self.record_bytes = self.records + LEAD, columns.records.shape[1]
        self.fields = <const Field*>self.borrow(columns.rank_fields, np.int32)
        self.n_ids = self.capacity + self.kernels.few_ids + LLF_MANY_IDS * (capacity > LLF_MANY_IDS)
        # Ids of 16 bits are the quickest to read, and the partition needs at least 12.
        self.id_bits = max(16, int(self.n_ids).bit_length())
        self.id_mask = <int32_t>((<Py_ssize_t>1 << self.id_bits) - 1)
        self.row_of, self.entry_of = self.ints(self.n_ids), self.ints(self.n_ids)
        self.former = self.ints(self.capacity)
        self.places = self.ints(self.n_rows)
        memset(self.places, LLF_VACANT, self.n_rows * sizeof(int32_t))
        # Each smaller child is at most half its parent, and is moved on by a padded parent.
        self.pitch = self.capacity + min(capacity, <Py_ssize_t>LLF_MANY_IDS) + 16 * LLF_SLACK
        # An odd number of cache lines spreads the lists over the cache's sets.
        self.pitch = (self.pitch // LLF_SLACK | 1) * LLF_SLACK
        self.lists = self.ints((self.n_sorted + 1) * self.pitch)
        self.marks = <uint32_t*>self.ints(self.id_mask // 4 + 1)
        self.spill = self.ints(self.capacity)
        self.offsets = self.ints(258)

    cdef Span start_tree(self, const int32_t* rows, Py_ssize_t count) noexcept nogil:
        cdef Span root = Span(0, count, count, INFINITY)
        cdef int32_t* ids = node_ids(self, root)
        cdef Py_ssize_t i
        memcpy(self.row_of, rows, count * sizeof(int32_t))
        for i in range(count):
            ids[i] = <int32_t>i
        self.is_sorted = False
        return root

    cdef bint renumber(self, Span* node) noexcept nogil:
        cdef int32_t* ids = node_ids(self, node[0])
        cdef Py_ssize_t i, first = self.capacity
        # The last node may have turned out a leaf before its lists were rewritten.
        self.is_stale = not self.is_sorted
        # One subtree is finished before the next begins, so each size needs only one range.
        if not node.count <= self.kernels.few_ids < node.id_range:
            if not node.count <= LLF_MANY_IDS < node.id_range:
                return False
            first += self.kernels.few_ids
        for i in range(node.count):
            self.former[i] = ids[i]
            self.row_of[first + i] = self.row_of[ids[i]]
            ids[i] = <int32_t>(first + i)
        node.id_range, self.is_stale = node.count, True
        return True

    cdef void rewrite(self, Span node, const int32_t* entries) noexcept nogil:
        cdef const int32_t* former = self.former if self.is_stale else node_ids(self, node)
        cdef int32_t* entry_of = self.entry_of
        cdef Py_ssize_t slot, i
        self.is_stale = False
        if not self.is_sorted:
            if self.has_short_positions:
                sort_root(self, node, entries, <const uint16_t*>self.positions)
            else:
                sort_root(self, node, entries, <const uint32_t*>self.positions)
            return
        for i in range(node.count):
            entry_of[former[i]] = entries[i]
        for slot in range(self.n_sorted):
            # As a constant, the usual mask costs no instruction.
            if self.id_mask == UINT16_MAX:
                replace_entries(sorted_ids(self, node, slot), node.count, entry_of, UINT16_MAX)
            else:
                replace_entries(sorted_ids(self, node, slot), node.count, entry_of, self.id_mask)

    cdef Py_ssize_t count_missing(
        self, Py_ssize_t column, const int32_t* ids, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t row, present = count
        while present and self.has_missing[column]:
            row = self.row_of[ids[present - 1] & self.id_mask]
            if rank_of(self, column, row) < self.n_values[column]:
                break
            present -= 1
        return count - present

    cdef bint arrange(
        self, Span node, Py_ssize_t column, int32_t* ids, int32_t* keys
    ) noexcept nogil:
        cdef Py_ssize_t i, slot = self.slot[column]
        cdef const int32_t* source
        cdef Field field = self.fields[2 * column + 1]
        cdef int32_t id_mask = self.id_mask
        if slot >= 0:
            source = sorted_ids(self, node, slot)
            for i in range(node.count):
                ids[i] = source[i] & id_mask
            if self.n_values[column] == self.n_rows:
                return False
            for i in range(node.count):
                keys[i] = read_field(self.records + self.row_of[ids[i]] * self.record_bytes, field)
            return True
        sort_by_codes(self, node, column, ids, keys)
        return True

    cdef void partition(
        self, Span node, const int32_t* smaller, Py_ssize_t n_smaller, bint keep_smaller
    ) noexcept nogil:
        cdef Partition job = Partition(
            lists=sorted_ids(self, node, 0),
            smaller=smaller,
            marks=self.marks,
            spill=self.spill,
            n_lists=self.n_sorted + 1,
            pitch=self.pitch,
            count=node.count,
            n_smaller=n_smaller,
            smaller_at=smaller_at(node, n_smaller),
            id_range=node.id_range,
            id_mask=self.id_mask,
            keep_smaller=keep_smaller,
        )
        if job.smaller_at >= node.count:
            job.spill = NULL
        self.kernels.partition(&job)


cdef void sort_by_codes(
    NodeOrder order, Span node, Py_ssize_t column, int32_t* ids, int32_t* keys
) noexcept nogil:
    cdef const int32_t* source = node_ids(order, node)
    cdef const int32_t* row_of = order.row_of
    cdef const uint8_t* codes = order.codes + ~order.slot[column]
    cdef int32_t* own = order.spill
    cdef int32_t* offsets = order.offsets
    cdef Py_ssize_t i, place, ones = 0, zeros = 0, width = order.record_bytes
    for i in range(node.count):
        own[i] = codes[row_of[source[i]] * width]
        ones += own[i]
    if order.n_values[column] + order.has_missing[column] == 2:
        # A dummy's two counters fit in registers, where they are far quicker to update.
        ones = node.count - ones
        for i in range(node.count):
            place = zeros + ((ones - zeros) & -own[i])
            ids[place], keys[place] = source[i], own[i]
            ones, zeros = ones + own[i], zeros + 1 - own[i]
        return
    memset(offsets, 0, (order.n_values[column] + 2) * sizeof(int32_t))
    for i in range(node.count):
        offsets[own[i] + 1] += 1
    for i in range(order.n_values[column]):
        offsets[i + 1] += offsets[i]
    # A counting sort. Invariant: offsets[code] is the next free place for that code.
    for i in range(node.count):
        place = offsets[own[i]]
        offsets[own[i]] += 1
        ids[place], keys[place] = source[i], own[i]


cdef inline void replace_entries(
    int32_t* entries, Py_ssize_t count, const int32_t* entry_of, uint32_t id_mask
) noexcept nogil:
    # Four at a time, so that they are written with one store.
    cdef int32_t[4] found
    cdef Py_ssize_t i, k
    for i in range(0, count - 3, 4):
        for k in range(4):
            found[k] = entry_of[<uint32_t>entries[i + k] & id_mask]
        memcpy(entries + i, found, sizeof(found))
    for i in range(count - count % 4, count):
        entries[i] = entry_of[<uint32_t>entries[i] & id_mask]


cdef void sort_root(
    NodeOrder order, Span root, const int32_t* entries, const position_t* positions
) noexcept nogil:
    cdef const int32_t* rows = order.row_of
    cdef int32_t* places = order.places
    cdef Py_ssize_t slot, i
    for slot in range(order.n_sorted):
        for i in range(root.count):
            places[positions[rows[i]]] = entries[i]
        order.kernels.collect(places, order.n_rows, sorted_ids(order, root, slot))
        positions += order.n_rows
    order.is_sorted = True
