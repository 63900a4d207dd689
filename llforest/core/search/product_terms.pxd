# A term is a direction times a few factors, which are in ascending order. Terms are told apart by
# their keys, which hash all of that.
from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memcpy

from llforest.core.grow.rng cimport mix

cdef enum:
    MOST_FACTORS = 3


cdef struct Factor:
    int32_t column
    int32_t shape
    double knot


cdef struct Term:
    uint64_t key
    int32_t direction
    int32_t count
    Factor[MOST_FACTORS] factors


cdef struct TermList:
    Term* terms
    Py_ssize_t count


cdef inline Term in_direction(Term term, Py_ssize_t direction) noexcept nogil:
    cdef Py_ssize_t k
    cdef uint64_t bits
    term.direction, term.key = <int32_t>direction, mix(direction + 1)
    for k in range(term.count):
        memcpy(&bits, &term.factors[k].knot, sizeof(double))
        term.key = mix(term.key + 8 * <uint64_t>term.factors[k].column + term.factors[k].shape)
        term.key = mix(term.key ^ bits)
    return term


cdef inline Term constant(Py_ssize_t direction) noexcept nogil:
    cdef Term term
    cdef Py_ssize_t k
    term.count = 0
    for k in range(MOST_FACTORS):
        term.factors[k] = Factor(0, 0, 0)
    return in_direction(term, direction)


cdef inline bint precedes(Factor one, Factor other) noexcept nogil:
    if one.column != other.column:
        return one.column < other.column
    return one.knot < other.knot if one.shape == other.shape else one.shape < other.shape


cdef inline Term with_factor(Term term, Factor factor) noexcept nogil:
    cdef Py_ssize_t k = term.count
    while k and precedes(factor, term.factors[k - 1]):
        term.factors[k] = term.factors[k - 1]
        k -= 1
    term.factors[k] = factor
    term.count += 1
    return in_direction(term, term.direction)


cdef inline Term without_factor(Term term, Py_ssize_t which) noexcept nogil:
    cdef Py_ssize_t k
    term.count -= 1
    for k in range(which, term.count):
        term.factors[k] = term.factors[k + 1]
    term.factors[term.count] = Factor(0, 0, 0)
    return in_direction(term, term.direction)


cdef inline Py_ssize_t position_in(const TermList* listed, uint64_t key) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(listed.count):
        if listed.terms[k].key == key:
            return k
    return -1


cdef inline void list_once(TermList* listed, Term term) noexcept nogil:
    if position_in(listed, term.key) < 0:
        listed.terms[listed.count] = term
        listed.count += 1
