"""Rounded responses that travel in the sorted lists."""

from libc.math cimport INFINITY, fabs, sqrt

from llforest.core.grow.node_order cimport node_ids
from llforest.core.simd.kernels cimport LLF_SLACK

cdef enum:
    # Smaller nodes often tie between columns, which only an exact scan can settle.
    SMALLEST_NODE = 17
    # Responses are rounded afresh once a node's standard deviation is this share of their range.
    COARSEST = 64
    # Longer ids leave too few bits for a useful response.
    MOST_ID_BITS = 22

# Cover the kernel's approximate root, and its few roundings to single precision.
cdef double ROOT_ERROR = 1 + 5e-4
cdef double FLOAT_ERROR = 4e-7


cdef class RoundedResponses(Workspace):
    def __init__(self, NodeOrder order, Relabeller labels, double penalty):
        self.order, self.labels = order, labels
        self.in_use = (
            order.kernels.scan_rounded != NULL
            and labels.only_recentres
            and labels.weight == NULL
            and penalty == 0
            and order.n_sorted > 0
            and order.id_bits <= MOST_ID_BITS
        )
        if not self.in_use:
            return
        # With this range, the sum of a node's steps fits in 32 bits.
        self.most_steps = (1 << (31 - order.id_bits)) - 2
        self.largest_node = <Py_ssize_t>min((self.most_steps / 16) ** 2, order.capacity)
        self.scan.id_bits = order.id_bits
        # A column with missing values can be scanned in two orders.
        self.scan.scratch = <float*>self.take(LLF_SLACK * (order.n_sorted + 2), sizeof(float))
        self.entries = self.ints(order.capacity)

    cdef void refresh(self, Span* node) noexcept nogil:
        cdef double least_spread = node.rounding_step * self.most_steps / COARSEST
        # A node that fitted a trend is scanned exactly, as its children may soon fit another.
        if self.order.is_stale or self.labels.refitted:
            node.rounding_step = least_spread = INFINITY
        if (
            self.in_use
            and node.count >= SMALLEST_NODE
            and not self.labels.refitted
            and self.labels.sum_of_squares < node.count * least_spread * least_spread
        ):
            round_responses(self, node)
        elif self.order.is_stale:
            self.order.rewrite(node[0], node_ids(self.order, node[0]))

    cdef bint bound(
        self,
        Span node,
        Py_ssize_t min_child,
        const int32_t** lists,
        Py_ssize_t n_lists,
        double* bounds,
    ) noexcept nogil:
        cdef double slack
        if node.rounding_step == INFINITY or not SMALLEST_NODE <= node.count <= self.largest_node:
            return False
        # A gain's root is sqrt(k (n - k) / n) times the difference of the children's means,
        # which rounding moves by at most one step. Single precision errs by a share of the sums.
        slack = sqrt(node.count) / 2
        slack += FLOAT_ERROR * node.count * self.most_steps * sqrt(2.0 / min_child)
        self.scan.count, self.scan.first = node.count, min_child
        self.scan.scale = ROOT_ERROR * node.rounding_step
        self.scan.slack = slack * node.rounding_step
        self.order.kernels.scan_rounded(&self.scan, lists, n_lists, bounds)
        return True


cdef void round_responses(RoundedResponses self, Span* node) noexcept nogil:
    cdef const int32_t* ids = node_ids(self.order, node[0])
    cdef const double* response = self.labels.response
    cdef int32_t steps, shift = self.order.id_mask + 1
    cdef double scale, largest = 0
    cdef Py_ssize_t i
    for i in range(node.count):
        largest = max(largest, fabs(response[ids[i]]))
    scale = self.most_steps / largest
    for i in range(node.count):
        # Casts round towards zero, so the value is made positive first.
        steps = <int32_t>(response[ids[i]] * scale + self.most_steps + 0.5)
        self.entries[i] = (steps - <int32_t>self.most_steps) * shift + ids[i]
    node.rounding_step = 1 / scale
    self.order.rewrite(node[0], self.entries)
