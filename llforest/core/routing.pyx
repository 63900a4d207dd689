"""Tree traversal."""

from libc.math cimport log2
from libc.stdint cimport INT32_MAX

from llforest.core.level_sets cimport child_of_slot, splits_levels
from llforest.core.simd.kernels cimport LLF_SET_UNIT, active_kernels, add_if_above, prefetch

import numpy as np

cdef enum:
    LATER_STEPS = 4
    BATCH = 20 * ABREAST
    AHEAD = 2 * ABREAST
    FETCHED_BYTES = 320

NODE = np.dtype([("threshold", "f8"), ("feature", "i4"), ("child", "i4")])
SET_UNIT = LLF_SET_UNIT


cdef class Router(Workspace):
    def __init__(self, matrix, dtype):
        self.matrix = <const uint8_t*>self.borrow(matrix, dtype)
        self.row_bytes = matrix.shape[1] * matrix.itemsize

    cdef void enter(self, const Node* nodes, Py_ssize_t n_nodes) noexcept nogil:
        # About the depth of a typical row.
        self.nodes, self.first_steps = nodes, <Py_ssize_t>log2(n_nodes) + 2

    cdef void follow(self, Walker* walkers, Py_ssize_t steps) noexcept nogil:
        follow_nodes(self.nodes, walkers, steps)

    cdef int32_t slot(self, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
        cdef double code = (<const double*>(self.matrix + row * self.row_bytes))[column]
        return <int32_t>code + 1 if 0 <= code < INT32_MAX else 0

    cdef void route(self, const int32_t* rows, Py_ssize_t count, int32_t* leaves) noexcept nogil:
        cdef Py_ssize_t start = 0
        while start < count:
            route_batch(self, rows + start, count - start, leaves + start)
            start += BATCH


cdef class LinkRouter(Router):
    def __init__(self, x, Py_ssize_t most_nodes):
        super().__init__(x, np.float64)
        self.kernels = active_kernels()
        self.most_nodes = 0 if np.isnan(x).any() else most_nodes
        self.links.thresholds = self.doubles(self.most_nodes)
        self.links.columns = self.ints(self.most_nodes)
        self.links.children = self.ints(self.most_nodes)

    cdef void enter(self, const Node* nodes, Py_ssize_t n_nodes) noexcept nogil:
        Router.enter(self, nodes, n_nodes)
        self.is_linked = n_nodes <= self.most_nodes
        if self.is_linked:
            self.kernels.link(nodes, <int32_t>n_nodes, &self.links)

    cdef void follow(self, Walker* walkers, Py_ssize_t steps) noexcept nogil:
        if self.is_linked:
            follow_links(self.links, walkers, steps)
        else:
            Router.follow(self, walkers, steps)


cdef void route_batch(
    Router router, const int32_t* rows, Py_ssize_t remaining, int32_t* leaves
) noexcept nogil:
    cdef Walker[BATCH + ABREAST] walkers
    cdef Walker walker
    cdef const Node* nodes = router.nodes
    cdef Py_ssize_t i, still, steps = router.first_steps, count = min(remaining, <Py_ssize_t>BATCH)
    for i in range(count):
        walkers[i] = Walker(router.matrix + rows[i] * router.row_bytes, 0, <int32_t>i)
    while count:
        for i in range(ABREAST):
            walkers[count + i] = walkers[0]
        i = 0
        while i < count:
            if i + AHEAD + ABREAST <= remaining:
                fetch_rows(router, rows + i + AHEAD)
            router.follow(walkers + i, steps)
            i += ABREAST
        if router.sets != NULL:
            follow_sets(router, rows, walkers, count)
        still = 0
        for i in range(count):
            walker = walkers[i]
            leaves[walker.place], walkers[still] = walker.node, walker
            still += nodes[walker.node].feature >= 0
        count, steps, remaining = still, LATER_STEPS, 0


cdef void follow_sets(
    Router router, const int32_t* rows, Walker* walkers, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t[BATCH] waiting
    cdef Py_ssize_t i, n_waiting = 0
    cdef const Node* node
    cdef Walker* walker
    for i in range(count):
        waiting[n_waiting] = i
        n_waiting += splits_levels(router.nodes + walkers[i].node)
    while n_waiting:
        count, n_waiting = n_waiting, 0
        for i in range(count):
            walker = walkers + waiting[i]
            node = router.nodes + walker.node
            walker.node = child_of_slot(
                node, router.sets, router.slot(rows[walker.place], node.feature >> 1)
            )
            waiting[n_waiting] = waiting[i]
            n_waiting += splits_levels(router.nodes + walker.node)


cdef inline void fetch_rows(Router router, const int32_t* rows) noexcept nogil:
    cdef Py_ssize_t k, line
    for line in range(0, min(router.row_bytes + 32, <Py_ssize_t>FETCHED_BYTES), 64):
        for k in range(ABREAST):
            prefetch(router.matrix + rows[k] * router.row_bytes + line)


cdef inline void follow_links(Links links, Walker* walkers, Py_ssize_t steps) noexcept nogil:
    cdef Py_ssize_t[ABREAST] at
    cdef Py_ssize_t k, _
    for k in range(ABREAST):
        at[k] = walkers[k].node
    for _ in range(steps):
        for k in range(ABREAST):
            at[k] = add_if_above(
                links.children[at[k]],
                <const double*>walkers[k].row,
                links.columns[at[k]],
                links.thresholds[at[k]],
            )
    for k in range(ABREAST):
        walkers[k].node = <int32_t>at[k]


cdef inline Py_ssize_t step(const Node* nodes, Py_ssize_t at, const double* row) noexcept nogil:
    cdef Py_ssize_t feature = nodes[at].feature
    cdef Py_ssize_t at_leaf = feature >> (8 * sizeof(Py_ssize_t) - 1)
    cdef double value = row[(feature >> 1) & ~at_leaf]
    cdef Py_ssize_t right = (value > nodes[at].threshold) | ((value != value) & feature)
    cdef Py_ssize_t moves = ~at_leaf & (<Py_ssize_t>splits_levels(nodes + at) - 1)
    return at + ((nodes[at].child + right - at) & moves)


cdef inline void follow_nodes(const Node* nodes, Walker* walkers, Py_ssize_t steps) noexcept nogil:
    cdef Py_ssize_t[ABREAST] at
    cdef Py_ssize_t k, _
    for k in range(ABREAST):
        at[k] = walkers[k].node
    for _ in range(steps):
        for k in range(ABREAST):
            at[k] = step(nodes, at[k], <const double*>walkers[k].row)
    for k in range(ABREAST):
        walkers[k].node = <int32_t>at[k]


def leaf_starts(nodes, sets, x):
    """Where each row's leaf starts in one tree: nearby rows get nearby numbers."""
    cdef Py_ssize_t n_nodes = len(nodes), n_rows = len(x)
    cdef Router router = LinkRouter(x, n_nodes)
    leaves = np.empty(n_rows, np.int32)
    cdef const Node* tree = <const Node*>router.borrow(nodes, NODE)
    cdef const int32_t* rows = <const int32_t*>router.borrow(np.arange(n_rows, dtype="i4"), "i4")
    cdef int32_t* reached = <int32_t*>router.borrow(leaves, np.int32)
    router.sets = <const int32_t*>router.borrow(sets if len(sets) else None, np.int32)
    with nogil:
        router.enter(tree, n_nodes)
        router.route(rows, n_rows, reached)
    return nodes["child"][leaves]
