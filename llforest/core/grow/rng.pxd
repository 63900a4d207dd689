# SplitMix64 (Steele, Lea and Flood, 2014): a counter and a hash.
from libc.stdint cimport int32_t, uint64_t


cdef inline uint64_t mix(uint64_t value) noexcept nogil:
    value = (value ^ (value >> 30)) * 0xBF58476D1CE4E5B9ULL
    value = (value ^ (value >> 27)) * 0x94D049BB133111EBULL
    return value ^ (value >> 31)


cdef inline uint64_t next_bits(uint64_t* state) noexcept nogil:
    state[0] += 0x9E3779B97F4A7C15ULL
    return mix(state[0])


cdef inline uint64_t stream(uint64_t seed, uint64_t bag) noexcept nogil:
    return mix(next_bits(&seed) ^ mix(bag + 1))


cdef inline double uniform(uint64_t* state) noexcept nogil:
    return <double><long long>(next_bits(state) >> 11) * (1.0 / 9007199254740992.0)


# Moves a uniform sample of `wanted` of the `count` items to the front, in random order.
cdef inline void shuffle_front(
    uint64_t* state, int32_t* items, Py_ssize_t count, Py_ssize_t wanted
) noexcept nogil:
    cdef Py_ssize_t i, other
    for i in range(wanted):
        other = i + <Py_ssize_t>(((next_bits(state) >> 32) * <uint64_t>(count - i)) >> 32)
        items[i], items[other] = items[other], items[i]
