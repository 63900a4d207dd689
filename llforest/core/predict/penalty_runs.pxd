from libc.stdint cimport int32_t

from llforest.core.predict.local_system cimport LocalSystem
from llforest.core.simd.kernels cimport Abreast
from llforest.core.workspace cimport Workspace


# Consecutive candidates that leave out the same terms form a run, and are solved together.
cdef class PenaltyRuns(Workspace):
    cdef LocalSystem system
    cdef Abreast job
    # How many candidates, from each one on, can be solved with it.
    cdef int32_t* lengths

    # For the system's loaded query, writes the outputs of the run from a candidate on, unless they
    # are not identified. Returns its length; or zero, if that candidate must be solved alone.
    cdef Py_ssize_t estimate(self, Py_ssize_t first, double* outputs) noexcept nogil
