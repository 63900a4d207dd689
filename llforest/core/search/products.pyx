"""Stepwise selection of products of lines, hinges and steps, in the manner of Friedman's MARS.

Each round screens every way to give a term one more factor, and then adds and drops terms among
the most promising, by exact least squares.
"""

cimport cython
from libc.math cimport INFINITY, log
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from llforest.core.grow.rng cimport next_bits, uniform
from llforest.core.search.factors cimport ABREAST, KINDS, Bins, Offer, has_knots
from llforest.core.search.product_terms cimport (
    MOST_FACTORS, Factor, Term, TermList, constant, in_direction, list_once, position_in,
    with_factor, without_factor,
)
from llforest.core.search.stepwise cimport Selection
from llforest.core.simd.kernels cimport LLF_LINE, LLF_STEP_DOWN, LLF_STEP_UP

import numpy as np

cdef enum:
    MOST_TERMS = 150
    ROWS_PER_TERM = 5
    PARENTS = 64
    LINE_PARENTS = PARENTS // 4
    CANDIDATES = 70
    # Otherwise one strong column would fill the list, times every parent.
    PARENTS_PER_COLUMN = 6

# Beyond choosing its column, a term pays for each knot, each further factor and being an effect.
cdef double KNOT_COST = 3, FACTOR_COST = 4, EFFECT_COST = 2
# Screening understates the gain of a term that is much like one in the model.
cdef double SIMILAR_BOOST = 1.7
# Terms often fit alike. Their scores are moved by up to this share, so that units do not decide.
cdef double JITTER = 1e-3


cdef struct Extension:
    double score
    int32_t parent
    Factor factor


@cython.final
cdef class ProductSelection(Selection):
    cdef Bins bins
    cdef const double* columns
    cdef double** roots
    cdef double** spare
    cdef Py_ssize_t n_directions, n_covariates
    cdef double column_cost
    cdef uint64_t state
    cdef TermList slots, parents, candidates, pool
    cdef Extension* by_column
    cdef uint8_t* is_similar

    def __init__(self, rows, uint64_t seed):
        cdef Py_ssize_t k, n_blocks = rows.n_blocks, n_columns = len(rows.columns)
        cdef Py_ssize_t most_terms = max(<Py_ssize_t>MOST_TERMS, n_blocks)
        super().__init__(rows.target, most_terms + 3 * CANDIDATES)
        self.state, self.n_covariates = seed, rows.n_covariates
        self.bins = Bins(rows.columns, 0.2 + 1.6 * uniform(&self.state))
        self.columns = <const double*>self.borrow(rows.columns, np.float64)
        self.roots, self.n_directions = self.rows_of(rows.roots), len(rows.roots)
        self.spare = self.new_rows(ABREAST)
        # Twice the logarithm of a count is about the largest of that many squared t statistics.
        self.column_cost = 2 * log(n_columns + 1)
        self.slots.terms = self.new_terms(self.capacity)
        self.parents.terms = self.new_terms(self.n_directions + PARENTS + LINE_PARENTS)
        self.candidates.terms = self.new_terms(3 * CANDIDATES)
        self.pool.terms = self.new_terms(
            n_columns + most_terms * (MOST_FACTORS + self.n_directions)
        )
        self.by_column = <Extension*>self.take(
            n_columns * KINDS * PARENTS_PER_COLUMN, sizeof(Extension)
        )
        self.is_similar = <uint8_t*>self.take(n_columns, 1)
        for k in range(n_blocks):
            self.occupy(1 + k, constant(k))
            self.require(1 + k)
        self.run(0, 0)

    cdef Term* new_terms(self, Py_ssize_t count) except NULL:
        return <Term*>self.take(count, sizeof(Term))

    def grow(self, double strictness, Py_ssize_t n_rounds):
        """Admit terms whose squared t statistic passes their cost times `strictness`."""
        cdef Py_ssize_t round_, n_added
        cdef Py_ssize_t most = min(<Py_ssize_t>MOST_TERMS, self.n_rows // ROWS_PER_TERM)
        with nogil:
            for round_ in range(n_rounds):
                self.list_parents(round_ == 1)
                self.list_longer()
                self.list_related()
                self.offer_candidates(strictness)
                n_added = self.run(max(6, self.n_chosen // 2), most)
                if round_ and n_added <= self.n_chosen // 25:
                    break

    def terms(self):
        """Return the chosen terms' directions, and their factors' columns, shapes and knots."""
        cdef Py_ssize_t t, k
        cdef const Term* term
        size = self.n_chosen, MOST_FACTORS
        found = np.empty(size[0], np.int64), *np.empty((2, *size), np.int64), np.empty(size)
        cdef int64_t[::1] direction = found[0]
        cdef int64_t[:, ::1] column = found[1], shape = found[2]
        cdef double[:, ::1] knot = found[3]
        for t in range(self.n_chosen):
            term = self.slots.terms + self.chosen[t]
            direction[t] = term.direction
            for k in range(MOST_FACTORS):
                column[t, k] = term.factors[k].column
                shape[t, k] = term.factors[k].shape
                knot[t, k] = term.factors[k].knot
        return found

    cdef const double* written(self, Term term, double* out) noexcept nogil:
        cdef const double* source = self.roots[term.direction]
        cdef Factor factor
        cdef Py_ssize_t k
        for k in range(term.count):
            factor = term.factors[k]
            self.kernels.times_shape(
                source, self.columns + factor.column * self.n_rows, factor.shape, factor.knot,
                self.n_rows, out,
            )
            source = out
        return source

    cdef void occupy(self, Py_ssize_t slot, Term term) noexcept nogil:
        cdef const double* values = self.written(term, self.values[slot])
        if term.count == 0:
            memcpy(self.values[slot], values, self.n_rows * sizeof(double))
        self.renew(slot)
        self.slots.terms[slot], self.slots.count = term, self.n_slots

    cdef double cost(self, Term term) noexcept nogil:
        cdef double total = self.column_cost + FACTOR_COST * (term.count - 1)
        cdef Py_ssize_t k
        for k in range(term.count):
            if term.factors[k].shape != LLF_LINE and has_knots(self.bins, term.factors[k].column):
                total += KNOT_COST
        return total + EFFECT_COST * (term.direction > 0)

    cdef bint is_chosen(self, Term term) noexcept nogil:
        cdef Py_ssize_t slot = position_in(&self.slots, term.key)
        return slot > 0 and self.place[slot] >= 0

    cdef void draw_from_pool(self, TermList* listed, Py_ssize_t most) noexcept nogil:
        # Adds some of the pool at random, and empties it.
        cdef Py_ssize_t k, other, count = self.pool.count
        for k in range(min(most, count)):
            other = k + <Py_ssize_t>(uniform(&self.state) * (count - k)) if count > most else k
            list_once(listed, self.pool.terms[other])
            self.pool.terms[other] = self.pool.terms[k]
        self.pool.count = 0

    cdef void list_parents(self, bint with_lines) noexcept nogil:
        cdef Py_ssize_t t, k
        cdef Term term
        self.parents.count = 0
        for k in range(self.n_directions):
            list_once(&self.parents, constant(k))
        for t in range(self.n_chosen):
            term = self.slots.terms[self.chosen[t]]
            if 0 < term.count < MOST_FACTORS:
                list_once(&self.pool, term)
            for k in range(term.count if term.count > 1 else 0):
                list_once(&self.pool, without_factor(term, k))
        self.draw_from_pool(&self.parents, PARENTS - self.n_directions)
        # A pair of columns can matter where neither does alone.
        for k in range(self.bins.n_columns if with_lines else 0):
            if has_knots(self.bins, k):
                self.pool.terms[self.pool.count] = with_factor(
                    constant(0), Factor(<int32_t>k, LLF_LINE, 0)
                )
                self.pool.count += 1
        self.draw_from_pool(&self.parents, LINE_PARENTS)

    cdef void list_longer(self) noexcept nogil:
        cdef const double* values[ABREAST]
        cdef Extension[CANDIDATES] best
        cdef Py_ssize_t k, slot, count, first = 0
        cdef Py_ssize_t n_kept = self.bins.n_columns * KINDS * PARENTS_PER_COLUMN
        cdef Term parent
        cdef Factor factor
        memset(self.by_column, 0, n_kept * sizeof(Extension))
        while first < self.parents.count:
            count = min(<Py_ssize_t>ABREAST, self.parents.count - first)
            for k in range(count):
                parent = self.parents.terms[first + k]
                slot = position_in(&self.slots, parent.key)
                if slot > 0:
                    values[k] = self.values[slot]
                else:
                    values[k] = self.written(parent, self.spare[k])
            self.bins.score(values, count, self.residual)
            for k in range(count):
                self.rank_offers(first + k, self.bins.offers + k * self.bins.n_columns * KINDS)
            first += count
        memset(best, 0, sizeof(best))
        for k in range(n_kept):
            insert(best, CANDIDATES, self.by_column[k])
        self.candidates.count = 0
        for k in range(CANDIDATES):
            if best[k].score == 0:
                break
            parent, factor = self.parents.terms[best[k].parent], best[k].factor
            if parent.count and factor.shape >= LLF_STEP_UP:
                list_once(&self.candidates, with_factor(parent, factor))
                factor.shape = LLF_STEP_UP + LLF_STEP_DOWN - factor.shape
            list_once(&self.candidates, with_factor(parent, factor))

    cdef void rank_offers(self, Py_ssize_t position, const Offer* offers) noexcept nogil:
        cdef Term term, parent = self.parents.terms[position]
        cdef Py_ssize_t t, j, k
        cdef double score, cost = self.cost(parent) + FACTOR_COST
        cdef uint64_t state = next_bits(&self.state)
        cdef Offer offer
        cdef Factor factor
        memset(self.is_similar, 0, self.bins.n_columns)
        for t in range(self.n_chosen):
            term = self.slots.terms[self.chosen[t]]
            if term.direction == parent.direction and term.count == parent.count + 1:
                for k in range(term.count):
                    if without_factor(term, k).key == parent.key:
                        self.is_similar[term.factors[k].column] = True
        # Only the level may use the adjusters.
        for j in range(self.n_covariates if parent.direction else self.bins.n_columns):
            for k in range(KINDS):
                offer = offers[j * KINDS + k]
                score = offer.gain * (1 + JITTER * uniform(&state))
                if has_knots(self.bins, j):
                    score *= SIMILAR_BOOST if self.is_similar[j] else 1
                    score /= cost + KNOT_COST * (k > 0)
                else:
                    score /= cost
                factor = Factor(<int32_t>j, offer.shape, offer.knot)
                insert(
                    self.by_column + (j * KINDS + k) * PARENTS_PER_COLUMN,
                    PARENTS_PER_COLUMN,
                    Extension(score, <int32_t>position, factor),
                )

    cdef void list_related(self) noexcept nogil:
        # These are shorter terms, and the chosen ones in other directions.
        cdef Py_ssize_t t, k
        cdef Term term, other
        for t in range(self.n_chosen):
            term = self.slots.terms[self.chosen[t]]
            for k in range(term.count if term.count > 1 else 0):
                other = without_factor(term, k)
                if not self.is_chosen(other):
                    list_once(&self.pool, other)
            if term.count and term.factors[term.count - 1].column < self.n_covariates:
                for k in range(self.n_directions):
                    other = in_direction(term, k)
                    if not self.is_chosen(other):
                        list_once(&self.pool, other)
        self.draw_from_pool(&self.candidates, CANDIDATES)

    cdef void offer_candidates(self, double strictness) noexcept nogil:
        cdef Py_ssize_t k, slot, free = 1
        cdef Term term
        for slot in range(1, self.n_slots):
            term = self.slots.terms[slot]
            # One that lacked support was not kept up to date.
            if self.place[slot] < 0 and (
                self.thresholds[slot] == INFINITY or position_in(&self.candidates, term.key) < 0
            ):
                self.slots.terms[slot].key, self.thresholds[slot] = 0, INFINITY
            elif term.count:
                self.set_threshold(slot, strictness)
        for k in range(self.candidates.count):
            if position_in(&self.slots, self.candidates.terms[k].key) < 0:
                while self.slots.terms[free].key:
                    free += 1
                self.occupy(free, self.candidates.terms[k])
                self.set_threshold(free, strictness)

    cdef void set_threshold(self, Py_ssize_t slot, double strictness) noexcept nogil:
        cdef double jitter = 1 + JITTER * uniform(&self.state)
        self.thresholds[slot] = strictness * self.cost(self.slots.terms[slot]) * jitter


cdef inline void insert(Extension* best, Py_ssize_t count, Extension new) noexcept nogil:
    # Keeps the highest scores, in descending order.
    cdef Py_ssize_t k = count - 1
    if not new.score > best[k].score:
        return
    while k and new.score > best[k - 1].score:
        best[k] = best[k - 1]
        k -= 1
    best[k] = new
