from libc.stdint cimport int32_t, uint64_t

from llforest.core.grow.gain_bounds cimport GainBounds
from llforest.core.grow.level_order cimport LevelOrder
from llforest.core.grow.node_order cimport NodeOrder, Span
from llforest.core.grow.relabel cimport Relabeller
from llforest.core.workspace cimport Workspace


cdef struct Split:
    Py_ssize_t column
    Py_ssize_t n_left
    bint missing_right
    Py_ssize_t levels_left  # of a factor; otherwise zero


# Sums over rows of a variable that must vary in both children.
cdef struct Variation:
    Py_ssize_t below_mean
    double total
    double squares


cdef class Splitter(Workspace):
    cdef NodeOrder order
    cdef Relabeller labels
    cdef GainBounds bounds
    cdef LevelOrder levels
    cdef bint tries_factors
    cdef Py_ssize_t min_node_size
    # Nodes with fewer rows are leaves, and must not be passed to `find`.
    cdef Py_ssize_t min_to_split
    cdef double alpha
    cdef const double* tried_cdf
    # For each class of uniform draws, the number of columns that its smallest draw tries.
    cdef const int32_t* fewest_tried
    cdef int32_t* columns
    cdef double* gains
    cdef int32_t* cuts
    cdef double* cut_gains
    # The latest search, by number, in which each gain was made exact.
    cdef Py_ssize_t* exact_in
    cdef Py_ssize_t n_searches
    # The node's sum of squares of each such variable.
    cdef double* node_squares
    # After a successful `find`: the node's ids, with the left child's first.
    cdef int32_t* arranged
    cdef int32_t* keys
    cdef int32_t* other_arranged
    cdef int32_t* other_keys

    cdef void start_tree(self, uint64_t* state) noexcept nogil
    # The best split of a node, or False if it is a leaf. The node may get new ids, and its
    # lists new rounded responses.
    cdef bint find(self, Span* node, uint64_t* state, Split* split) noexcept nogil
