"""Tree traversal."""

import numpy as np

cdef enum:
    ABREAST = 4
    STEPS = 6

NODE = np.dtype([("threshold", "f8"), ("feature", "i4"), ("child", "i4")])


cdef class Router(Workspace):
    def __init__(self, x, bint any_missing, Py_ssize_t capacity):
        self.x = <const double*>self.borrow(x, np.float64)
        self.n_columns = x.shape[1]
        self.any_missing = any_missing
        self.walking = <Visit*>self.take(capacity + ABREAST, sizeof(Visit))
        self.arrived = <Visit*>self.take(capacity + 1, sizeof(Visit))

    cdef void route(self, const Node* nodes, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            self.walking[i].node = 0
        if self.any_missing:
            descend(self, nodes, count, True)
        else:
            descend(self, nodes, count, False)


cdef inline Py_ssize_t step(
    const Node* nodes, Py_ssize_t at, const double* row, bint any_missing
) noexcept nogil:
    # A query at a leaf stays there.
    cdef Py_ssize_t feature = nodes[at].feature, right
    cdef Py_ssize_t at_leaf = feature >> (8 * sizeof(Py_ssize_t) - 1)
    cdef double value = row[(feature >> 1) & ~at_leaf]
    right = value > nodes[at].threshold
    if any_missing:
        right |= (value != value) & feature
    return at + ((nodes[at].child + right - at) & ~at_leaf)


cdef inline void descend(
    Router router, const Node* nodes, Py_ssize_t count, bint any_missing
) noexcept nogil:
    # Groups of queries take a few steps abreast, without branches, so that their cache misses
    # overlap. Then those at a leaf drop out.
    cdef Visit* walking = router.walking
    cdef Visit* arrived = router.arrived
    cdef Py_ssize_t first, k, _, still, at_leaf
    cdef const double* rows[ABREAST]
    cdef Py_ssize_t[ABREAST] at
    cdef Visit visit
    while count:
        for k in range(count, count + ABREAST):
            walking[k] = walking[0]
        first = 0
        while first < count:
            for k in range(ABREAST):
                rows[k] = router.x + walking[first + k].query * router.n_columns
                at[k] = walking[first + k].node
            for _ in range(STEPS):
                for k in range(ABREAST):
                    at[k] = step(nodes, at[k], rows[k], any_missing)
            for k in range(ABREAST):
                walking[first + k].node = <int32_t>at[k]
            first += ABREAST
        still = 0
        for k in range(count):
            visit = walking[k]
            at_leaf = nodes[visit.node].feature < 0
            arrived[0] = walking[still] = visit
            arrived += at_leaf
            still += 1 - at_leaf
        count = still
