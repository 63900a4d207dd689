"""Vector scans of sorted columns, and histograms of few-valued ones."""

from libc.string cimport memset
from libc.stdint cimport uint8_t

from .node_order cimport node_ids, rotate, sorted_ids
from .simd cimport LLF_MAX_LANES

# A histogram bin is its count, then the sum of each output, then its weight.


cdef class GainBounds(Workspace):
    def __init__(self, NodeOrder order, Relabeller labels, double penalty):
        cdef Py_ssize_t i, n_bins = 0, n_gappy = 0
        self.order, self.labels = order, labels
        self.tags = Tags(order, labels, penalty)
        for i in range(order.n_columns):
            if order.slot[i] < 0:
                n_bins += order.n_values[i] + 1
            else:
                n_gappy += order.has_missing[i]
        self.one_lane_each = order.n_counted == 0 and n_gappy == 0
        self.reciprocal = self.doubles(order.capacity)
        for i in range(1, order.capacity):
            self.reciprocal[i] = 1.0 / i
        self.balance = self.doubles(order.capacity)
        self.lanes = <const int32_t**>self.take(2 * order.n_sorted + LLF_MAX_LANES, sizeof(void*))
        self.lane_owner = self.ints(2 * order.n_sorted)
        self.lane_bounds = self.doubles(2 * order.n_sorted + LLF_MAX_LANES)
        self.rotated = self.ints(n_gappy * order.capacity)
        self.counted_owner = self.ints(order.n_counted)
        self.counted_slot = self.ints(order.n_counted)
        self.counted_bins = <double**>self.take(order.n_counted, sizeof(void*))
        self.histograms = self.doubles(n_bins * (labels.outputs + 2))
        self.scan.response, self.scan.weight = labels.response, labels.weight
        self.scan.balance = self.balance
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
        cdef Py_ssize_t i, capacity = self.order.capacity
        self.scan.first, self.scan.last = min_child, node.count - min_child
        self.scan.total_weight = self.labels.total_weight
        if self.one_lane_each:
            for i in range(n_columns):
                lanes[i] = lists + columns[i] * capacity
            scan_lanes(self, node, n_columns, bounds)
            return
        memset(bounds, 0, n_columns * sizeof(double))
        if self.order.n_sorted:
            scan_sorted(self, node, columns, n_columns, bounds)
        if self.order.n_counted:
            scan_counted(self, node, columns, n_columns, bounds)


cdef inline void fill_balance(GainBounds self, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(self.scan.first, self.scan.last + 1):
        self.balance[i] = self.reciprocal[i] + self.reciprocal[count - i]


cdef void scan_lanes(GainBounds self, Span node, Py_ssize_t n_lanes, double* bounds) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(LLF_MAX_LANES):
        self.lanes[n_lanes + i] = sorted_ids(self.order, node, 0)
    if not self.tags.bound(node, self.scan.first, self.lanes, n_lanes, bounds):
        fill_balance(self, node.count)
        self.order.kernels.scan(&self.scan, self.lanes, n_lanes, bounds)


cdef void scan_sorted(
    GainBounds self, Span node, const int32_t* columns, Py_ssize_t n_columns, double* bounds
) noexcept nogil:
    cdef Py_ssize_t i, missing, n_lanes = 0, capacity = self.order.capacity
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
        ids = lists + slots[column] * capacity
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


cdef void scan_counted(
    GainBounds self, Span node, const int32_t* columns, Py_ssize_t n_columns, double* bounds
) noexcept nogil:
    cdef Py_ssize_t i, j, n_values, n_counted = 0, width = self.scan.outputs + 2
    cdef double* bins = self.histograms
    for i in range(n_columns):
        if self.order.slot[columns[i]] < 0:
            self.counted_owner[n_counted] = <int32_t>i
            self.counted_slot[n_counted] = ~self.order.slot[columns[i]]
            self.counted_bins[n_counted] = bins
            bins += (self.order.n_values[columns[i]] + 1) * width
            n_counted += 1
    if n_counted == 0:
        return
    memset(self.histograms, 0, (bins - self.histograms) * sizeof(double))
    fill_histograms(self, node, n_counted)
    fill_balance(self, node.count)
    for j in range(n_counted):
        i, bins = self.counted_owner[j], self.counted_bins[j]
        n_values = self.order.n_values[columns[i]]
        bounds[i] = best_bin_cut(&self.scan, bins, n_values, False)
        if bins[n_values * width] > 0:
            bounds[i] = max(bounds[i], best_bin_cut(&self.scan, bins, n_values, True))


cdef void fill_histograms(GainBounds self, Span node, Py_ssize_t n_counted) noexcept nogil:
    # Rows outermost: successive updates then go to different histograms and never wait.
    cdef Py_ssize_t i, j, k, outputs = self.scan.outputs
    cdef const int32_t* ids = node_ids(self.order, node)
    cdef const int32_t* slots = self.counted_slot
    cdef double** histograms = self.counted_bins
    cdef const uint8_t* codes
    cdef const double* response
    cdef double* cell
    cdef double first
    for i in range(node.count):
        codes = self.order.codes + self.order.row_of[ids[i]] * self.order.n_counted
        response = self.scan.response + ids[i] * outputs
        if outputs == 1 and self.scan.weight == NULL:
            first = response[0]
            for j in range(n_counted):
                cell = histograms[j] + codes[slots[j]] * 3
                cell[0] += 1
                cell[1] += first
            continue
        for j in range(n_counted):
            cell = histograms[j] + codes[slots[j]] * (outputs + 2)
            cell[0] += 1
            for k in range(outputs):
                cell[1 + k] += response[k]
            if self.scan.weight != NULL:
                cell[1 + outputs] += self.scan.weight[ids[i]]


cdef double best_bin_cut(
    const ScanNode* scan, const double* bins, Py_ssize_t n_values, bint missing_left
) noexcept nogil:
    cdef Py_ssize_t value, k, count, width = scan.outputs + 2
    cdef double* left = scan.running
    cdef double best = 0, total = 0, squares, weight
    if width == 3 and scan.weight == NULL and not missing_left:
        # No branches: an empty bin repeats a cut, and a cut out of range counts for nothing.
        count = 0
        for value in range(n_values):
            count += <Py_ssize_t>bins[3 * value]
            total += bins[3 * value + 1]
            k = count * (<size_t>(count - scan.first) <= <size_t>(scan.last - scan.first))
            best = max(best, (total * total - scan.penalty) * scan.balance[k])
        return best
    for k in range(width):
        left[k] = bins[n_values * width + k] if missing_left else 0
    for value in range(n_values):
        if bins[value * width] == 0:
            continue
        for k in range(width):
            left[k] += bins[value * width + k]
        count = <Py_ssize_t>left[0]
        if count > scan.last:
            break
        if count < scan.first:
            continue
        squares = 0
        for k in range(scan.outputs):
            squares += left[1 + k] * left[1 + k]
        if scan.weight == NULL:
            squares *= scan.balance[count]
        else:
            weight = left[width - 1]
            squares *= scan.total_weight / (weight * (scan.total_weight - weight))
        best = max(best, squares - scan.penalty * scan.balance[count])
    return best
