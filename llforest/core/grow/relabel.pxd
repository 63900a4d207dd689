from libc.stdint cimport int32_t

from llforest.core.ridge cimport Ridge
from llforest.core.workspace cimport Workspace


# Turns a node's rows into the responses that a CART split separates. This base class labels for
# the means of the outcomes.
#
# Arrays are indexed by id (see node_order.pxd). One that holds several variables has them
# `capacity` apart, except `response`, which has an id's outputs side by side.
cdef class Relabeller(Workspace):
    cdef const double* all_outcomes
    cdef const double* all_weights
    cdef const int32_t* row_of
    cdef Py_ssize_t capacity, n_outcomes, outputs
    # Whether a child's one response is its parent's less a constant, unless it `refitted` a trend.
    cdef bint only_recentres, refitted
    # The outcomes, less the trend of the nearest ancestor that was large enough to fit one.
    cdef double* outcomes
    cdef double* weight  # NULL when all are equal
    # Results of `relabel`. Each output is weighted and sums to zero over the node.
    cdef double* response
    cdef double total_weight, sum_of_squares
    # Centred variables that must each vary in both children.
    cdef Py_ssize_t n_balanced
    cdef double* balanced
    cdef Ridge ridge
    cdef const double* ll_split_lambda
    cdef bint detrends, ll_split_weight_penalty
    cdef Py_ssize_t ll_split_cutoff, n_sample
    cdef int32_t* node_rows
    cdef double* node_values
    cdef double* coefficients

    cdef void start_tree(self, const int32_t* rows, Py_ssize_t count) noexcept nogil
    # Gives consecutive ids, from `first`, the data of the `former` ones.
    cdef void renumber(
        self, const int32_t* former, Py_ssize_t first, Py_ssize_t count
    ) noexcept nogil
    # Reads what never changes in a tree.
    cdef void load(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil
    # False if the node has nothing to separate.
    cdef bint relabel(self, const int32_t* ids, Py_ssize_t count) noexcept nogil
    cdef bint label(self, const int32_t* ids, Py_ssize_t count) noexcept nogil


cdef inline double weight_of(const double* weight, Py_ssize_t id) noexcept nogil:
    return 1.0 if weight == NULL else weight[id]


# The node's mean less its first value. Offsets keep their precision however close the values are.
cdef inline double mean_offset(
    Relabeller node, const double* values, const int32_t* ids, Py_ssize_t count
) noexcept nogil:
    cdef double first = values[ids[0]], total = 0, other = 0
    cdef const double* weight = node.weight
    cdef Py_ssize_t i
    # Two sums, so that neither waits for the other. The first row adds nothing, and may be skipped.
    for i in range(count % 2, count, 2):
        total += weight_of(weight, ids[i]) * (values[ids[i]] - first)
        other += weight_of(weight, ids[i + 1]) * (values[ids[i + 1]] - first)
    return (total + other) / node.total_weight


cdef inline double respond(double* response, double centred, double weight) noexcept nogil:
    response[0] = weight * centred
    return response[0] * centred


# Makes one output's response from some values, and returns their weighted sum of squares.
cdef inline double centre_response(
    Relabeller node, const double* values, Py_ssize_t output, const int32_t* ids, Py_ssize_t count
) noexcept nogil:
    cdef double first = values[ids[0]], offset = mean_offset(node, values, ids, count)
    cdef double squares = 0, other = 0
    cdef double* response = node.response + output
    cdef const double* weight = node.weight
    cdef Py_ssize_t i, outputs = node.outputs
    # Two sums again. An odd count's first row has a turn of its own.
    other = count % 2 * respond(response + ids[0] * outputs, -offset, weight_of(weight, ids[0]))
    for i in range(count % 2, count, 2):
        squares += respond(
            response + ids[i] * outputs, values[ids[i]] - first - offset, weight_of(weight, ids[i])
        )
        other += respond(
            response + ids[i + 1] * outputs,
            values[ids[i + 1]] - first - offset,
            weight_of(weight, ids[i + 1]),
        )
    return squares + other
