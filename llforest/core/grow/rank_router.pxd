from libc.stdint cimport int32_t, uint32_t

from llforest.core.grow.node_order cimport Field
from llforest.core.routing cimport Router


# Sends training rows down a tree that is being grown, by their records (see node_order.pxd).
cdef class RankRouter(Router):
    # A row goes to the child after `children` if its word before `ends` is above `limits`.
    cdef int32_t* children
    cdef int32_t* ends
    cdef uint32_t* limits

    # After `enter`, each split must be given its field, and the highest rank that goes left.
    cdef void set_split(self, Py_ssize_t node, Field field, uint32_t rank) noexcept nogil
