"""Bounds the gain of each column that a node tries."""

from libc.string cimport memset
from libc.stdint cimport uint8_t

from llforest.core.grow.node_order cimport rotate, sorted_ids
from llforest.core.simd.kernels cimport LLF_MAX_LANES


cdef class GainBounds(Workspace):
    def __init__(self, NodeOrder order, Relabeller labels, job):
        cdef double penalty = job.options.imbalance_penalty
        cdef Py_ssize_t i, n_gappy = job.columns.has_missing[job.columns.slot >= 0].sum()
        self.order, self.labels = order, labels
        self.rounded = RoundedResponses(order, labels, penalty)
        self.few_valued = FewValuedColumns(order, labels.outputs, job)
        self.few_valued.scan = &self.scan
        if job.columns.chains is not None:
            self.chains = Chains(order, labels.outputs + 1, job.columns.chains)
            self.chains.scan = &self.scan
        self.one_lane_each = order.n_few_valued == 0 and n_gappy == 0
        n_values = job.columns.n_values + job.columns.has_missing
        self.has_few_valued = (n_values[job.columns.slot < 0] > 1).any()
        self.reciprocal = self.doubles(order.capacity)
        for i in range(1, order.capacity):
            self.reciprocal[i] = 1.0 / i
        self.size_factor = self.doubles(order.capacity)
        self.lanes = <const int32_t**>self.take(2 * order.n_sorted + LLF_MAX_LANES, sizeof(void*))
        self.lane_owner = self.ints(2 * order.n_sorted)
        self.lane_bounds = self.doubles(2 * order.n_sorted + LLF_MAX_LANES)
        self.rotated = self.ints(n_gappy * order.capacity)
        self.scan.response, self.scan.weight = labels.response, labels.weight
        self.scan.size_factor = self.size_factor
        self.scan.running = self.doubles((labels.outputs + 2) * LLF_MAX_LANES)
        self.scan.outputs, self.scan.penalty = labels.outputs, penalty
        self.scan.id_mask = order.id_mask

    cdef void compute(
        self,
        Span node,
        const int32_t* columns,
        Py_ssize_t n_columns,
        Py_ssize_t min_child,
        double* bounds,
    ) noexcept nogil:
        cdef const int32_t* lists = sorted_ids(self.order, node, 0)
        cdef const int32_t** lanes = self.lanes
        cdef Py_ssize_t i, pitch = self.order.pitch
        self.scan.first, self.scan.last = min_child, node.count - min_child
        self.scan.total_weight = self.labels.total_weight
        if self.one_lane_each:
            for i in range(n_columns):
                lanes[i] = lists + columns[i] * pitch
            scan_lanes(self, node, n_columns, bounds)
            return
        memset(bounds, 0, n_columns * sizeof(double))
        if self.order.n_sorted:
            scan_sorted(self, node, columns, n_columns, bounds)
        if self.chains is not None and (
            self.chains.cost_per_node + node.count * self.chains.cost_per_row
            < self.few_valued.cost_per_node + node.count * self.few_valued.cost_per_row
        ):
            self.chains.bound(node, columns, n_columns, bounds)
        elif self.has_few_valued:
            fill_size_factors(self, node.count)
            self.few_valued.bound(node, columns, n_columns, bounds)


cdef inline void fill_size_factors(GainBounds self, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(self.scan.first, self.scan.last + 1):
        self.size_factor[i] = self.reciprocal[i] + self.reciprocal[count - i]


cdef void scan_lanes(GainBounds self, Span node, Py_ssize_t n_lanes, double* bounds) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(LLF_MAX_LANES):
        self.lanes[n_lanes + i] = sorted_ids(self.order, node, 0)
    if not self.rounded.bound(node, self.scan.first, self.lanes, n_lanes, bounds):
        fill_size_factors(self, node.count)
        self.order.kernels.scan(&self.scan, self.lanes, n_lanes, bounds)


cdef void scan_sorted(
    GainBounds self, Span node, const int32_t* columns, Py_ssize_t n_columns, double* bounds
) noexcept nogil:
    cdef Py_ssize_t i, missing, n_lanes = 0, pitch = self.order.pitch
    cdef const int32_t* slots = self.order.slot
    cdef const uint8_t* has_missing = self.order.has_missing
    cdef const int32_t* lists = sorted_ids(self.order, node, 0)
    cdef const int32_t** lanes = self.lanes
    cdef int32_t* owner = self.lane_owner
    cdef int32_t* rotated = self.rotated
    cdef double* found = self.lane_bounds
    cdef const int32_t* ids
    cdef int32_t column
    for i in range(n_columns):
        column = columns[i]
        if slots[column] < 0:
            continue
        ids = lists + slots[column] * pitch
        lanes[n_lanes], owner[n_lanes] = ids, <int32_t>i
        n_lanes += 1
        if not has_missing[column]:
            continue
        missing = self.order.count_missing(column, ids, node.count)
        if 0 < missing < node.count:
            # A second lane tries the missing rows on the left.
            rotate(ids, rotated, node.count, missing)
            lanes[n_lanes], owner[n_lanes] = rotated, <int32_t>i
            n_lanes += 1
            rotated += node.count
    scan_lanes(self, node, n_lanes, found)
    for i in range(n_lanes):
        bounds[owner[i]] = max(bounds[owner[i]], found[i])
