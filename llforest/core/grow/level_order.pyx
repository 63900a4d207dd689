"""The order of a factor's levels in one node."""

from libc.math cimport fabs, sqrt
from libc.stdlib cimport qsort
from libc.string cimport memset

from llforest.core.grow.node_order cimport node_ids
from llforest.core.grow.relabel cimport weight_of

import numpy as np

cdef enum:
    COUNT, WEIGHT, OUTPUTS
    AXIS_ROUNDS = 3

# What the best cut of a numeric column of noise typically gains, in variances of a row.
cdef double CHANCE_GAIN = 3
# Scores are rounded to this share of the noise, so that rounding error never orders two levels.
cdef double RESOLUTION = 1e-9


cdef class LevelOrder(Workspace):
    def __init__(self, NodeOrder order, Relabeller labels, columns):
        cdef Py_ssize_t n_slots = columns.slots.max(initial=0) + 1
        self.order, self.labels, self.width = order, labels, OUTPUTS + labels.outputs
        self.factor_of = <const int32_t*>self.borrow(columns.factor_of, np.int32)
        self.slots = <const int32_t*>self.borrow(columns.slots, np.int32)
        self.sums, self.axis = self.doubles(n_slots * self.width), self.doubles(2 * labels.outputs)
        self.slot_of_row, self.places = self.ints(order.capacity), self.ints(n_slots)
        self.is_present = self.ints(n_slots)
        self.present = <Level*>self.take(n_slots + 1, sizeof(Level))

    cdef double bound(self, Span node, Py_ssize_t column) noexcept nogil:
        cdef double gain, whole = 0, shrunk = 0
        cdef const double* own
        cdef Py_ssize_t i
        summarise(self, node, column)
        if not self.spread > 0:
            return 0
        # No cut gains more than setting every level apart does.
        for i in range(self.n_present):
            own = self.sums + self.present[i].slot * self.width
            gain = product(self, own + OUTPUTS, own + OUTPUTS) / own[WEIGHT]
            whole += gain
            shrunk += gain * kept(self, own) * kept(self, own)
        return min(whole, shrunk + CHANCE_GAIN * self.noise) * (1 + RESOLUTION)

    cdef void arrange(
        self, Span node, Py_ssize_t column, int32_t* ids, int32_t* keys
    ) noexcept nogil:
        cdef const int32_t* source = node_ids(self.order, node)
        cdef const double* own
        cdef Py_ssize_t i, _, place = 0
        cdef double score, unit
        summarise(self, node, column)
        find_axis(self)
        unit = RESOLUTION * sqrt(self.noise)
        for i in range(self.n_present):
            own = self.sums + self.present[i].slot * self.width
            score = kept(self, own) * product(self, own + OUTPUTS, self.axis) / own[WEIGHT]
            self.present[i].score = <double><long long>min(max(score / unit, -1e18), 1e18)
        qsort(self.present, self.n_present, sizeof(Level), by_score)
        for i in range(self.n_present):
            self.places[self.present[i].slot] = <int32_t>place
            for _ in range(<Py_ssize_t>self.sums[self.present[i].slot * self.width + COUNT]):
                keys[place] = <int32_t>i
                place += 1
        for i in range(node.count):
            ids[self.places[self.slot_of_row[i]]] = source[i]
            self.places[self.slot_of_row[i]] += 1

    cdef double credited(self, double gain, Py_ssize_t n_levels) noexcept nogil:
        cdef double total_weight = self.labels.total_weight, left_weight = 0, squares = 0
        cdef double left, total, part
        cdef const double* own
        cdef Py_ssize_t i, k
        for i in range(n_levels):
            left_weight += self.sums[self.present[i].slot * self.width + WEIGHT]
        for k in range(self.labels.outputs):
            left = total = 0
            for i in range(self.n_present):
                own = self.sums + self.present[i].slot * self.width
                part = kept(self, own) * own[OUTPUTS + k]
                total += part
                left += part if i < n_levels else 0
            left -= total * left_weight / total_weight
            squares += left * left
        squares *= total_weight / (left_weight * (total_weight - left_weight))
        return min(gain, squares + CHANCE_GAIN * self.noise)

    cdef bint write_set(self, Py_ssize_t n_levels, int32_t* out) noexcept nogil:
        # A level that the node never saw has the node's own mean, which is a score of zero.
        cdef bint others_right = self.present[n_levels - 1].score + self.present[n_levels].score < 0
        cdef Py_ssize_t i, first = 0 if others_right else n_levels
        out[0] = <int32_t>(n_levels if others_right else self.n_present - n_levels)
        for i in range(out[0]):
            out[1 + i] = self.present[first + i].slot
        qsort(out + 1, out[0], sizeof(int32_t), by_slot)
        return others_right


cdef void summarise(LevelOrder self, Span node, Py_ssize_t column) noexcept nogil:
    # As a constant, the usual number of outputs needs no loops.
    if self.labels.outputs == 1:
        summarise_outputs(self, node, column, 1)
    else:
        summarise_outputs(self, node, column, self.labels.outputs)


cdef inline void summarise_outputs(
    LevelOrder self, Span node, Py_ssize_t column, Py_ssize_t outputs
) noexcept nogil:
    cdef const int32_t* ids = node_ids(self.order, node)
    cdef const int32_t* row_of = self.order.row_of
    cdef const int32_t* slots = self.slots + self.factor_of[column] * self.order.n_rows
    cdef const double* weights = self.labels.weight
    cdef const double* responses = self.labels.response
    cdef double* sums = self.sums
    cdef int32_t* slot_of_row = self.slot_of_row
    cdef Level* present = self.present
    cdef int32_t* is_present = self.is_present
    cdef double* own
    cdef Py_ssize_t i, k, n_present = 0, width = OUTPUTS + outputs
    cdef double weight, response, squares = 0, squared_weights = 0, pairs, paired_weights
    for i in range(self.n_present):
        memset(sums + present[i].slot * width, 0, width * sizeof(double))
    # In a pass of its own, so that its cache misses overlap.
    for i in range(node.count):
        slot_of_row[i] = slots[row_of[ids[i]]]
    for i in range(node.count):
        own, weight = sums + slot_of_row[i] * width, weight_of(weights, ids[i])
        present[n_present].slot = slot_of_row[i]
        n_present += not is_present[slot_of_row[i]]
        is_present[slot_of_row[i]] = True
        own[COUNT] += 1
        own[WEIGHT] += weight
        squared_weights += weight * weight
        for k in range(outputs):
            response = responses[ids[i] * outputs + k]
            own[OUTPUTS + k] += response
            squares += response * response
    # Two rows of one level have its true mean in common, however noisy each of them is.
    pairs, paired_weights = -squares, -squared_weights
    for i in range(n_present):
        own, is_present[present[i].slot] = sums + present[i].slot * width, False
        pairs += product(self, own + OUTPUTS, own + OUTPUTS)
        paired_weights += own[WEIGHT] * own[WEIGHT]
    self.n_present, self.noise, self.spread = n_present, squares / self.labels.total_weight, 0
    if 1 < n_present < node.count and pairs > RESOLUTION * squares and paired_weights > 0:
        self.spread = pairs / paired_weights


cdef inline double kept(LevelOrder self, const double* level) noexcept nogil:
    return self.spread * level[WEIGHT] / (self.spread * level[WEIGHT] + self.noise)


cdef inline double product(LevelOrder self, const double* one, const double* other) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(self.labels.outputs):
        total += one[k] * other[k]
    return total


cdef void find_axis(LevelOrder self) noexcept nogil:
    # With several outputs, levels are ordered along the first principal axis of their means.
    cdef Py_ssize_t i, k, _, outputs = self.labels.outputs
    cdef double* turned = self.axis + outputs
    cdef const double* own
    cdef double size, most = 0
    self.axis[0] = 1
    if outputs == 1:
        return
    for i in range(self.n_present):
        own = self.sums + self.present[i].slot * self.width
        size = kept(self, own) * product(self, own + OUTPUTS, own + OUTPUTS) / own[WEIGHT]
        if size * (1 - RESOLUTION) > most:
            most = size
            for k in range(outputs):
                self.axis[k] = own[OUTPUTS + k]
    for _ in range(AXIS_ROUNDS):
        memset(turned, 0, outputs * sizeof(double))
        most = 0
        for i in range(self.n_present):
            own = self.sums + self.present[i].slot * self.width
            size = kept(self, own) * product(self, own + OUTPUTS, self.axis) / own[WEIGHT]
            for k in range(outputs):
                turned[k] += size / self.noise * own[OUTPUTS + k]
        for k in range(outputs):
            most = max(most, fabs(turned[k]))
        for k in range(outputs):
            self.axis[k] = turned[k] / most if most > 0 else 0


cdef int by_score(const void* one, const void* other) noexcept nogil:
    cdef const Level* first = <const Level*>one
    cdef const Level* second = <const Level*>other
    if first.score == second.score:
        return first.slot - second.slot
    return -1 if first.score < second.score else 1


cdef int by_slot(const void* one, const void* other) noexcept nogil:
    return (<const int32_t*>one)[0] - (<const int32_t*>other)[0]
