from libc.stdint cimport int32_t

from .order_statistics cimport QuantileFinder
from .ridge cimport Ridge
from .workspace cimport Workspace


# Turns a node's rows into the responses that a CART split separates. Arrays are indexed by
# id (see node_order.pxd). This base class labels for the mean.
cdef class Relabeller(Workspace):
    cdef const double* all_outcomes
    cdef const double* all_weights
    cdef const int32_t* row_of
    cdef Py_ssize_t outputs
    # Whether a child's responses are its parent's less a constant, unless it `refitted` the trend.
    cdef bint only_recentres, refitted
    # The outcome, less the trend of the nearest ancestor that was large enough to fit one.
    cdef double* outcome
    cdef double* weight  # NULL when all are equal
    # Results of `relabel`. Each output is weighted and sums to zero over the node.
    cdef double* response
    cdef double total_weight, sum_of_squares
    # If not NULL, a centred variable that must vary in both children.
    cdef double* balance
    cdef Ridge ridge
    cdef const double* trend_penalty
    cdef bint detrends, penalty_by_term
    cdef Py_ssize_t trend_cutoff, n_sample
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


cdef class EffectRelabeller(Relabeller):
    cdef const double* all_treatments
    cdef const double* all_instruments
    cdef double* treatment
    cdef double* instrument


cdef class QuantileRelabeller(Relabeller):
    cdef QuantileFinder finder
    cdef const double* levels
    cdef double* node_weights
    cdef double* cuts
    cdef double* shares
