"""The presorted columns of one tree."""

from libc.string cimport memcpy, memset

from .simd cimport LLF_REGISTER_IDS, LLF_SLACK, Partition, active_kernels

import numpy as np


cdef class NodeOrder(Workspace):
    def __init__(self, columns, Py_ssize_t capacity):
        self.kernels = active_kernels()
        self.n_sorted, self.n_rows = columns.order.shape
        self.n_counted = columns.codes.shape[1]
        self.n_columns = len(columns.slot)
        self.capacity = capacity + LLF_SLACK
        self.slot = <const int32_t*>self.borrow(columns.slot, np.int32)
        self.n_values = <const int32_t*>self.borrow(columns.n_values, np.int32)
        self.has_missing = <const uint8_t*>self.borrow(columns.has_missing, np.bool_)
        self.order = <const int32_t*>self.borrow(columns.order, np.int32)
        self.ranks = <const int32_t*>self.borrow(columns.ranks, np.int32)
        self.codes = <const uint8_t*>self.borrow(columns.codes, np.uint8)
        self.id_of = self.ints(self.n_rows)
        self.lists = self.ints((self.n_sorted + 1) * self.capacity)
        self.marks = <uint32_t*>self.ints(self.capacity // 4 + LLF_REGISTER_IDS // 32)
        self.spill = self.ints(self.capacity)
        self.offsets = self.ints(258)

    cdef void start_tree(self, const int32_t* rows, Py_ssize_t count) noexcept nogil:
        cdef Span root = Span(0, count)
        cdef int32_t* ids = node_ids(self, root)
        cdef Py_ssize_t i
        self.row_of = rows
        memset(self.id_of, 0xFF, self.n_rows * sizeof(int32_t))
        for i in range(count):
            self.id_of[rows[i]] = ids[i] = <int32_t>i
        for i in range(self.n_sorted):
            self.kernels.select(
                self.order + i * self.n_rows, self.n_rows, self.id_of, sorted_ids(self, root, i)
            )

    cdef int32_t rank(self, Py_ssize_t column, int32_t id) noexcept nogil:
        cdef Py_ssize_t slot = self.slot[column]
        if slot < 0:
            return self.codes[self.row_of[id] * self.n_counted + ~slot]
        return self.ranks[slot * self.n_rows + self.row_of[id]]

    cdef Py_ssize_t count_missing(
        self, Py_ssize_t column, const int32_t* ids, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t present = count
        if self.has_missing[column]:
            while present and self.rank(column, ids[present - 1]) == self.n_values[column]:
                present -= 1
        return count - present

    cdef void arrange(
        self, Span node, Py_ssize_t column, int32_t* ids, int32_t* keys
    ) noexcept nogil:
        cdef Py_ssize_t i, place, slot = self.slot[column]
        cdef const int32_t* source
        cdef const int32_t* ranks
        cdef const uint8_t* codes
        cdef int32_t code
        if slot >= 0:
            memcpy(ids, sorted_ids(self, node, slot), node.count * sizeof(int32_t))
            if self.n_values[column] == self.n_rows:
                memcpy(keys, ids, node.count * sizeof(int32_t))
                return
            ranks = self.ranks + slot * self.n_rows
            for i in range(node.count):
                keys[i] = ranks[self.row_of[ids[i]]]
            return
        source, codes = node_ids(self, node), self.codes + ~slot
        memset(self.offsets, 0, (self.n_values[column] + 2) * sizeof(int32_t))
        for i in range(node.count):
            self.offsets[codes[self.row_of[source[i]] * self.n_counted] + 1] += 1
        for i in range(self.n_values[column]):
            self.offsets[i + 1] += self.offsets[i]
        for i in range(node.count):
            code = codes[self.row_of[source[i]] * self.n_counted]
            place = self.offsets[code]
            self.offsets[code] += 1
            ids[place], keys[place] = source[i], code

    cdef void partition(
        self, Span node, const int32_t* smaller, Py_ssize_t n_smaller, bint keep_smaller
    ) noexcept nogil:
        cdef Partition job = Partition(
            lists=sorted_ids(self, node, 0),
            smaller=smaller,
            marks=self.marks,
            spill=self.spill,
            n_lists=self.n_sorted + 1,
            pitch=self.capacity,
            count=node.count,
            n_smaller=n_smaller,
            keep_smaller=keep_smaller,
        )
        self.kernels.partition(&job)
