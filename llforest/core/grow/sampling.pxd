from libc.stdint cimport int32_t, uint8_t, uint64_t

from llforest.core.workspace cimport Workspace


# Draws half-samples of clusters for little bags, and the two parts of each tree's sample.
cdef class Sampler(Workspace):
    cdef Py_ssize_t n_rows, n_clusters, bag_clusters, tree_clusters, split_clusters
    cdef Py_ssize_t rows_per_cluster
    cdef bint honest
    cdef bint rows_are_clusters  # row i alone is cluster i
    cdef const int32_t* cluster_starts
    cdef const int32_t* cluster_rows
    cdef const double* weight
    cdef int32_t* clusters
    cdef int32_t* members
    # Sets of rows, a bit for each, empty between trees.
    cdef uint64_t* splits
    cdef uint64_t* fills
    # The latest tree's rows, ascending. Rows of zero weight are in neither list.
    cdef int32_t* split_rows
    cdef int32_t* fill_rows
    cdef Py_ssize_t n_split, n_fill

    cdef void draw_bag(self, uint64_t* state) noexcept nogil
    # Also sets one bit in `drawn` for each cluster that the tree holds.
    cdef void draw_tree(self, uint64_t* state, uint8_t* drawn) noexcept nogil
