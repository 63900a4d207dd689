from libc.stdint cimport int32_t, uint32_t

from llforest.core.grow.node_order cimport Field
from llforest.core.routing cimport Router


# Sends training rows down a tree that is being grown, by their records (see node_order.pxd).
cdef class RankRouter(Router):
    # A row goes to the child after `children` if its word before `ends` is above `limits`.
    cdef int32_t* children
    cdef int32_t* ends
    cdef uint32_t* limits
    # As in level_order.pxd.
    cdef const int32_t* factor_of
    cdef const int32_t* slots
    cdef Py_ssize_t n_rows

    # After `enter`, each numeric split must be given its field, and the highest rank on its left.
    cdef void set_split(self, Py_ssize_t node, Field field, uint32_t rank) noexcept nogil
