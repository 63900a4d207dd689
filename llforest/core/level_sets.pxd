# Splits that send a set of a factor's levels one way, and all other levels the other way.
#
# A tree keeps its sets end to end. Each is its length, and then its slots in ascending order. A
# slot is a level's code plus one, or zero for a missing value. The node's threshold is lower than
# any data can be, and says where its set starts. Its feature's low bit says where the other levels
# go, which are also those that the node never saw.
from libc.stdint cimport int32_t

from llforest.core.simd.kernels cimport LLF_SET_UNIT, Node


cdef inline bint splits_levels(const Node* node) noexcept nogil:
    return node.threshold <= -LLF_SET_UNIT


cdef inline double threshold_of_set(Py_ssize_t start) noexcept nogil:
    return -LLF_SET_UNIT * (start + 1)


cdef inline int32_t child_of_slot(
    const Node* node, const int32_t* sets, int32_t slot
) noexcept nogil:
    cdef Py_ssize_t half, start = <Py_ssize_t>(node.threshold * (-1 / LLF_SET_UNIT)) - 1
    cdef Py_ssize_t count = sets[start]
    cdef const int32_t* at = sets + start + 1
    # Invariant: if the set has the slot, it is among the `count` from `at`.
    while count > 1:
        half = count // 2
        at += half & -<Py_ssize_t>(at[half] <= slot)
        count -= half
    return node.child + ((node.feature & 1) ^ (at[0] == slot))
