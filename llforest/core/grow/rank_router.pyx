"""Tree traversal by ranks."""

from libc.stdint cimport UINT32_MAX

from llforest.core.grow.node_order cimport LEAD, word_before
from llforest.core.routing cimport ABREAST, Walker
from llforest.core.simd.kernels cimport Node

import numpy as np


cdef class RankRouter(Router):
    def __init__(self, columns, Py_ssize_t most_nodes):
        super().__init__(columns.records, np.uint8)
        self.factor_of = <const int32_t*>self.borrow(columns.factor_of, np.int32)
        self.slots = <const int32_t*>self.borrow(columns.slots, np.int32)
        self.n_rows = len(columns.records)
        self.children, self.ends = self.ints(most_nodes), self.ints(most_nodes)
        self.limits = <uint32_t*>self.ints(most_nodes)

    cdef void enter(self, const Node* nodes, Py_ssize_t n_nodes) noexcept nogil:
        cdef Py_ssize_t i
        Router.enter(self, nodes, n_nodes)
        # A leaf is a split that leads to itself.
        for i in range(n_nodes):
            self.children[i], self.ends[i], self.limits[i] = <int32_t>i, LEAD + 1, UINT32_MAX

    cdef void set_split(self, Py_ssize_t node, Field field, uint32_t rank) noexcept nogil:
        self.children[node], self.ends[node] = self.nodes[node].child, field.end
        # The word's low bits belong to other fields, and must not matter.
        self.limits[node] = ((rank + 1) << 8 * (4 - field.length)) - 1

    cdef int32_t slot(self, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
        return self.slots[self.factor_of[column] * self.n_rows + row]

    cdef void follow(self, Walker* walkers, Py_ssize_t steps) noexcept nogil:
        cdef const int32_t* children = self.children
        cdef const int32_t* ends = self.ends
        cdef const uint32_t* limits = self.limits
        cdef Py_ssize_t[ABREAST] at
        cdef Py_ssize_t k, _
        for k in range(ABREAST):
            at[k] = walkers[k].node
        for _ in range(steps):
            for k in range(ABREAST):
                at[k] = children[at[k]] + <Py_ssize_t>(
                    word_before(walkers[k].row, ends[at[k]]) > limits[at[k]]
                )
        for k in range(ABREAST):
            walkers[k].node = <int32_t>at[k]
