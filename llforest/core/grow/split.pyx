"""The exact search for a node's best split."""

from libc.math cimport ceil
from libc.string cimport memset

from llforest.core.grow.node_order cimport node_ids, rotate
from llforest.core.grow.relabel cimport weight_of
from llforest.core.grow.rng cimport shuffle_front, uniform
from llforest.core.simd.kernels cimport LLF_MAX_LANES, ScanNode

import numpy as np

# Gains within this ratio are tied, and the first wins. Rounding, and so the units of the
# data and the processor's instruction set, then has no say in a tree.
cdef double TIED = 1 - 1e-9
cdef double NEGLIGIBLE_GAIN = 1e-14

cdef enum:
    DRAW_CLASSES = 256


cdef class Splitter(Workspace):
    def __init__(self, NodeOrder order, Relabeller labels, job):
        self.order, self.labels = order, labels
        self.bounds = GainBounds(order, labels, job)
        self.levels = LevelOrder(order, labels, job.columns)
        self.min_node_size = job.options.min_node_size
        self.min_to_split = self.min_node_size + 1
        self.node_squares = self.doubles(labels.n_balanced)
        if labels.n_balanced:
            self.min_to_split = 4 * self.min_node_size
        self.alpha = job.options.alpha
        cdf = job.tried_cdf
        fewest = np.searchsorted(cdf, np.arange(DRAW_CLASSES) / DRAW_CLASSES, "right").clip(1)
        self.tried_cdf = <const double*>self.borrow(cdf, np.float64)
        self.fewest_tried = <const int32_t*>self.borrow(fewest.astype(np.int32), np.int32)
        self.columns = self.ints(order.n_columns)
        self.gains = self.doubles(order.n_columns + LLF_MAX_LANES)
        self.cuts, self.cut_gains = self.ints(order.capacity), self.doubles(order.capacity)
        self.exact_in = <Py_ssize_t*>self.take(order.n_columns, sizeof(Py_ssize_t))
        self.arranged, self.keys = self.ints(order.capacity), self.ints(order.capacity)
        self.other_arranged, self.other_keys = self.ints(order.capacity), self.ints(order.capacity)

    cdef void start_tree(self, uint64_t* state) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.order.n_columns):
            self.columns[i] = <int32_t>i
        shuffle_front(state, self.columns, self.order.n_columns, self.order.n_columns)

    cdef bint find(self, Span* node, uint64_t* state, Split* split) noexcept nogil:
        cdef Py_ssize_t i, min_child, n_tried, first, latest = -1
        cdef const int32_t* ids
        cdef const int32_t* tried
        cdef double top
        if self.labels.n_balanced:
            min_child = 2 * self.min_node_size
        else:
            min_child = max(1, <Py_ssize_t>ceil(self.alpha * node.count))
        if node.count < 2 * min_child:
            return False
        ids = node_ids(self.order, node[0])
        if self.order.renumber(node):
            self.labels.renumber(self.order.former, ids[0], node.count)
        if not self.labels.relabel(ids, node.count):
            return False
        for i in range(self.labels.n_balanced):
            if not can_balance(self, node[0], i):
                return False
        self.bounds.rounded.refresh(node)

        tried = draw_columns(self, state, &n_tried)
        first = <Py_ssize_t>(uniform(state) * n_tried)
        self.bounds.compute(node[0], tried, n_tried, min_child, self.gains)
        for i in range(n_tried if self.tries_factors else 0):
            if self.levels.factor_of[tried[i]] >= 0:
                self.gains[i] = self.levels.bound(node[0], tried[i])

        # Replace the highest bound by its exact gain until an exact gain is the highest.
        # Invariant: no entry of `gains` is below its column's true gain, and `split` is the best
        # cut of column `latest`.
        memset(self.gains + n_tried, 0, LLF_MAX_LANES * sizeof(double))
        self.n_searches += 1
        while True:
            i = self.order.kernels.leader(self.gains, n_tried, first, TIED, &top)
            if not top > NEGLIGIBLE_GAIN * self.labels.sum_of_squares:
                return False
            if i != latest and self.tries_factors and self.levels.factor_of[tried[i]] >= 0:
                self.gains[i] = search_levels(self, node[0], tried[i], split)
            elif i != latest:
                self.gains[i] = search_column(self, node[0], tried[i], split)
            if self.exact_in[i] == self.n_searches or self.gains[i] >= top * TIED:
                return True
            self.exact_in[i], latest = self.n_searches, i


cdef const int32_t* draw_columns(
    Splitter self, uint64_t* state, Py_ssize_t* n_tried
) noexcept nogil:
    cdef Py_ssize_t n_columns = self.order.n_columns, count
    cdef double draw = uniform(state)
    count = self.fewest_tried[<Py_ssize_t>(draw * DRAW_CLASSES)]
    while count < n_columns and draw >= self.tried_cdf[count]:
        count += 1
    n_tried[0] = count
    # Draw whichever are fewer: the columns to try, or those to leave.
    shuffle_front(state, self.columns, n_columns, min(count, n_columns - count))
    return self.columns if 2 * count <= n_columns else self.columns + n_columns - count


cdef inline void add_to(Variation* variation, double value, double weight) noexcept nogil:
    variation.below_mean += value < 0
    variation.total += weight * value
    variation.squares += weight * value * value


cdef bint can_balance(Splitter self, Span node, Py_ssize_t variable) noexcept nogil:
    # Also records the node's sum of squares.
    cdef const int32_t* ids = node_ids(self.order, node)
    cdef const double* values = self.labels.balanced + variable * self.labels.capacity
    cdef Variation whole = Variation(0, 0, 0)
    cdef Py_ssize_t i
    for i in range(node.count):
        add_to(&whole, values[ids[i]], weight_of(self.labels.weight, ids[i]))
    self.node_squares[variable] = whole.squares
    return min(whole.below_mean, node.count - whole.below_mean) >= 2 * self.min_node_size


cdef Py_ssize_t smallest_child(
    Splitter self, Py_ssize_t variable, const int32_t* ids, Py_ssize_t step, Py_ssize_t count
) noexcept nogil:
    # Both balance rules only get easier as a child grows, so they bound the cuts on each side.
    cdef const double* values = self.labels.balanced + variable * self.labels.capacity
    cdef double least_squares = self.alpha * self.node_squares[variable] * TIED
    cdef Variation child = Variation(0, 0, 0)
    cdef double weight, total_weight = 0
    cdef Py_ssize_t size
    # Invariant: no child of fewer than `size` rows varies enough.
    for size in range(1, count + 1):
        weight = weight_of(self.labels.weight, ids[(size - 1) * step])
        total_weight += weight
        add_to(&child, values[ids[(size - 1) * step]], weight)
        if (
            min(child.below_mean, size - child.below_mean) >= self.min_node_size
            and child.squares - child.total * child.total / total_weight >= least_squares
        ):
            return size
    return count


cdef double best_cut(
    Splitter self, const int32_t* ids, const int32_t* keys, Py_ssize_t count, Py_ssize_t* n_left
) noexcept nogil:
    cdef ScanNode scan = self.bounds.scan
    cdef double* gains = self.cut_gains
    cdef double best
    cdef Py_ssize_t k, cut
    for k in range(self.labels.n_balanced):
        scan.first = max(scan.first, smallest_child(self, k, ids, 1, count))
        scan.last = min(scan.last, count - smallest_child(self, k, ids + count - 1, -1, count))
    if scan.outputs > 1 or scan.weight != NULL:
        best = fill_gains(self, scan, ids, keys, count)
    elif keys == NULL:
        best = fill_plain_gains(self, scan, ids, count)
    else:
        return best_between_ties(self, scan, ids, keys, count, n_left)
    cut = scan.first
    while best > 0 and not gains[cut] >= best * TIED:
        cut += 1
    n_left[0] = cut
    return best


cdef inline double best_between_ties(
    Splitter self,
    ScanNode scan,
    const int32_t* ids,
    const int32_t* keys,
    Py_ssize_t count,
    Py_ssize_t* n_left,
) noexcept nogil:
    # Few cuts may lie between unequal keys, so those are listed first, with their left sums.
    cdef const double* reciprocal = self.bounds.reciprocal
    cdef double* gains = self.cut_gains
    cdef int32_t* cuts = self.cuts
    cdef Py_ssize_t k, cut, n_cuts = 0
    cdef double total = 0, best = 0
    for cut in range(1, scan.first):
        total += scan.response[ids[cut - 1]]
    cuts[0] = <int32_t>scan.first
    for cut in range(scan.first, scan.last + 1):
        total += scan.response[ids[cut - 1]]
        gains[n_cuts], cuts[n_cuts] = total, <int32_t>cut
        n_cuts += keys[cut - 1] != keys[cut]
    for k in range(n_cuts):
        gains[k] = gains[k] * gains[k] - scan.penalty
        gains[k] *= reciprocal[cuts[k]] + reciprocal[count - cuts[k]]
        best = max(best, gains[k])
    k = 0
    while best > 0 and not gains[k] >= best * TIED:
        k += 1
    n_left[0] = cuts[k]
    return best


cdef inline double fill_plain_gains(
    Splitter self, ScanNode scan, const int32_t* ids, Py_ssize_t count
) noexcept nogil:
    cdef const double* reciprocal = self.bounds.reciprocal
    cdef double* gains = self.cut_gains
    cdef Py_ssize_t cut
    cdef double total = 0, best = 0, gain
    for cut in range(1, scan.first):
        total += scan.response[ids[cut - 1]]
    # Invariant: `total` is the left child's sum. The right child's is its negative.
    for cut in range(scan.first, scan.last + 1):
        total += scan.response[ids[cut - 1]]
        gain = (total * total - scan.penalty) * (reciprocal[cut] + reciprocal[count - cut])
        gains[cut], best = gain, max(best, gain)
    return best


cdef inline double fill_gains(
    Splitter self, ScanNode scan, const int32_t* ids, const int32_t* keys, Py_ssize_t count
) noexcept nogil:
    cdef const double* reciprocal = self.bounds.reciprocal
    cdef double* gains = self.cut_gains
    cdef Py_ssize_t k, cut
    cdef double total, left = 0, right, best = 0
    memset(gains, 0, (scan.last + 1) * sizeof(double))
    for k in range(scan.outputs):
        total = 0
        for cut in range(1, scan.last + 1):
            total += scan.response[ids[cut - 1] * scan.outputs + k]
            gains[cut] += total * total
    for cut in range(1, scan.last + 1):
        left += 1.0 if scan.weight == NULL else scan.weight[ids[cut - 1]]
        right = scan.total_weight - left
        gains[cut] *= scan.total_weight / (left * right) if right > 0 else 0
        gains[cut] -= scan.penalty * (reciprocal[cut] + reciprocal[count - cut])
    for cut in range(scan.first, scan.last + 1):
        if keys != NULL and keys[cut - 1] == keys[cut]:
            gains[cut] = 0
        best = max(best, gains[cut])
    return best


cdef double search_levels(
    Splitter self, Span node, Py_ssize_t column, Split* split
) noexcept nogil:
    cdef double gain
    self.levels.arrange(node, column, self.arranged, self.keys)
    gain = best_cut(self, self.arranged, self.keys, node.count, &split.n_left)
    if not gain > 0:
        return 0
    split.column, split.levels_left = column, self.keys[split.n_left]
    return self.levels.credited(gain, split.levels_left)


cdef double search_column(
    Splitter self, Span node, Py_ssize_t column, Split* split
) noexcept nogil:
    cdef Py_ssize_t count = node.count, missing, other_left, i
    cdef double gain, other_gain
    cdef bint can_tie = self.order.arrange(node, column, self.arranged, self.keys)
    missing = self.order.count_missing(column, self.arranged, count)
    gain = best_cut(self, self.arranged, self.keys if can_tie else NULL, count, &split.n_left)
    split.column, split.levels_left = column, 0
    # Where the node saw no missing value, one that comes later follows the larger child.
    split.missing_right = missing > 0 or 2 * split.n_left < count
    if 0 < missing < count:
        rotate(self.arranged, self.other_arranged, count, missing)
        rotate(self.keys, self.other_keys, count, missing)
        # "Missing against the rest" was the last cut of the first pass.
        for i in range(missing):
            self.other_keys[i] = self.other_keys[missing]
        other_gain = best_cut(self, self.other_arranged, self.other_keys, count, &other_left)
        if other_gain * TIED > gain:
            self.arranged, self.other_arranged = self.other_arranged, self.arranged
            self.keys, self.other_keys = self.other_keys, self.keys
            gain, split.n_left, split.missing_right = other_gain, other_left, False
    return gain
