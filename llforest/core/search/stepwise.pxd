from libc.stdint cimport int32_t, uint8_t

from llforest.core.search.table cimport Table


# Stepwise least squares among regressors that are offered a batch at a time.
#
# A regressor lives in a slot, and slot zero has the target. One that stays in its slot from one
# batch to the next keeps its products with the chosen ones. Products between candidates cost the
# most and matter only for the few that enter, so they are found on demand.
cdef class Selection(Table):
    cdef Py_ssize_t capacity, n_slots
    cdef double** values
    # The squared t statistic that each slot must pass. It is infinite for one that is not on
    # offer, and zero for one that always stays.
    cdef double* thresholds
    cdef uint8_t* is_new
    cdef uint8_t* is_ready
    cdef double* sizes
    cdef double* gram  # of the regressors at unit length, `capacity` apart
    cdef int32_t* chosen
    cdef int32_t* place  # of each slot among the chosen, or -1
    cdef Py_ssize_t n_chosen
    # For each of the chosen: every slot's coefficient on it, and its row of their Gram's inverse.
    cdef double** slopes
    cdef double** inverse
    # What the chosen leave of each slot's square, and of its product with the target.
    cdef double* left
    cdef double* pull
    cdef double* residual
    cdef double* line
    cdef double* weights
    cdef double* products
    cdef int32_t* listed
    cdef const double** down
    cdef const double** across

    # Says that a slot's values were written anew.
    cdef void renew(self, Py_ssize_t slot) noexcept nogil
    # Chooses a slot, whatever it gains.
    cdef void require(self, Py_ssize_t slot) noexcept nogil
    # Adds and drops regressors, and counts the additions.
    cdef Py_ssize_t run(self, Py_ssize_t most_added, Py_ssize_t most_chosen) noexcept nogil
