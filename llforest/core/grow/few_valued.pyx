"""The gains of few-valued columns."""

from libc.stdint cimport uint8_t
from libc.string cimport memset

from llforest.core.grow.node_order cimport node_ids


cdef class FewValuedColumns(Workspace):
    def __init__(self, NodeOrder order, Py_ssize_t outputs, job):
        columns, share_tried = job.columns, min(1, job.options.mtry / order.n_columns)
        self.order = order
        self.owners = self.ints(order.n_few_valued)
        self.slots = self.ints(order.n_few_valued)
        self.bins_of = <double**>self.take(order.n_few_valued, sizeof(void*))
        # A bin is its count, then the sum of each output, then its weight.
        n_bins = (columns.n_values[columns.slot < 0] + 1).sum()
        self.histograms = self.doubles(n_bins * (outputs + 2))
        self.cost_per_row = 5 * share_tried * order.n_few_valued
        self.cost_per_node = share_tried * (30 * order.n_few_valued + 5 * n_bins)

    cdef void bound(
        self, Span node, const int32_t* columns, Py_ssize_t n_columns, double* bounds
    ) noexcept nogil:
        cdef Py_ssize_t i, j, n_values, n_few_valued = 0, width = self.scan.outputs + 2
        cdef double* bins = self.histograms
        for i in range(n_columns):
            n_values = self.order.n_values[columns[i]] + self.order.has_missing[columns[i]]
            # A constant has no cut, and each factor is one here.
            if self.order.slot[columns[i]] < 0 and n_values > 1:
                self.owners[n_few_valued] = <int32_t>i
                self.slots[n_few_valued] = ~self.order.slot[columns[i]]
                self.bins_of[n_few_valued] = bins
                bins += (self.order.n_values[columns[i]] + 1) * width
                n_few_valued += 1
        if n_few_valued == 0:
            return
        memset(self.histograms, 0, (bins - self.histograms) * sizeof(double))
        fill_histograms(self, node, n_few_valued)
        for j in range(n_few_valued):
            i, bins = self.owners[j], self.bins_of[j]
            n_values = self.order.n_values[columns[i]]
            bounds[i] = best_bin_cut(self.scan, bins, n_values, False)
            if bins[n_values * width] > 0:
                bounds[i] = max(bounds[i], best_bin_cut(self.scan, bins, n_values, True))


cdef void fill_histograms(FewValuedColumns self, Span node, Py_ssize_t n_few_valued) noexcept nogil:
    # Rows outermost: successive updates then go to different histograms and never wait.
    cdef Py_ssize_t i, j, k, outputs = self.scan.outputs
    cdef const int32_t* ids = node_ids(self.order, node)
    cdef const int32_t* slots = self.slots
    cdef double** histograms = self.bins_of
    cdef const uint8_t* codes
    cdef const double* response
    cdef double* cell
    cdef double first
    for i in range(node.count):
        codes = self.order.codes + self.order.row_of[ids[i]] * self.order.record_bytes
        response = self.scan.response + ids[i] * outputs
        if outputs == 1 and self.scan.weight == NULL:
            first = response[0]
            for j in range(n_few_valued):
                cell = histograms[j] + codes[slots[j]] * 3
                cell[0] += 1
                cell[1] += first
            continue
        for j in range(n_few_valued):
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
            best = max(best, (total * total - scan.penalty) * scan.size_factor[k])
        return best
    for k in range(width):
        left[k] = bins[n_values * width + k] if missing_left else 0
    # Invariant: `left` is the sum of the bins that go left.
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
            squares *= scan.size_factor[count]
        else:
            weight = left[width - 1]
            squares *= scan.total_weight / (weight * (scan.total_weight - weight))
        best = max(best, squares - scan.penalty * scan.size_factor[count])
    return best
