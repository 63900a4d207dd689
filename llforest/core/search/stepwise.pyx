"""Stepwise least squares, on cross products that are completed on demand."""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from llforest.core.search.table cimport padded

import numpy as np

# A column must keep this share of its square beside the chosen ones.
cdef double LEAST_NEW = 1e-6
# Nor may it push a chosen column's variance inflation past this. Without noise, nearly redundant
# columns are significant, and a chain of them that each pass LEAST_NEW can be singular.
cdef double MOST_INFLATION = 1e7
# A column leaves a little below the level at which it enters, so that the steps cannot cycle.
cdef double LEAVING = 0.9
# A regressor that fewer rows carry would fit their noise, and then be applied to others.
cdef double LEAST_SUPPORT = 3.9

# One pass over the candidates finds their products with so many of the likeliest to enter.
cdef enum:
    READIED = 6


cdef class Selection(Table):
    def __init__(self, target, Py_ssize_t n_regressors):
        cdef const double[::1] given = np.ascontiguousarray(target, np.float64)
        cdef Py_ssize_t k, capacity = padded(1 + n_regressors)
        super().__init__(len(given))
        self.capacity, self.values = capacity, self.new_rows(capacity)
        self.residual = self.new_rows(1)[0]
        memcpy(self.values[0], &given[0], self.n_rows * sizeof(double))
        self.thresholds, self.sizes = self.doubles(capacity), self.doubles(capacity)
        self.left, self.pull = self.doubles(capacity), self.doubles(capacity)
        self.line, self.weights = self.doubles(capacity), self.doubles(capacity)
        self.is_new = <uint8_t*>self.take(capacity, 1)
        self.is_ready = <uint8_t*>self.take(capacity, 1)
        self.chosen, self.place = self.ints(capacity), self.ints(capacity)
        self.listed = self.ints(2 * capacity)
        self.gram = self.doubles(capacity**2)
        self.products = <double*>self.reserve(capacity**2, sizeof(double))
        self.down = <const double**>self.take(capacity, sizeof(void*))
        self.across = <const double**>self.take(capacity, sizeof(void*))
        self.slopes = <double**>self.take(capacity, sizeof(void*))
        self.inverse = <double**>self.take(capacity, sizeof(void*))
        cdef double* both = <double*>self.reserve(2 * capacity**2, sizeof(double))
        for k in range(capacity):
            self.slopes[k], self.inverse[k] = both + 2 * k * capacity, both + (2 * k + 1) * capacity
            self.thresholds[k], self.place[k] = INFINITY, -1
        self.renew(0)

    cdef void renew(self, Py_ssize_t slot) noexcept nogil:
        self.sizes[slot] = sqrt(self.dot(self.values[slot], self.values[slot])) + 1e-100
        self.is_new[slot], self.n_slots = slot > 0, max(self.n_slots, slot + 1)

    cdef void require(self, Py_ssize_t slot) noexcept nogil:
        self.chosen[self.n_chosen], self.place[slot] = <int32_t>slot, <int32_t>self.n_chosen
        self.n_chosen += 1
        self.thresholds[slot] = 0

    cdef Py_ssize_t run(self, Py_ssize_t most_added, Py_ssize_t most_chosen) noexcept nogil:
        cdef Py_ssize_t k, slot, n_added = 0
        cdef double noise
        start_batch(self)
        while True:
            noise = max(self.left[0], 1e-13) / max(self.n_rows - self.n_chosen, 1)
            k = weakest(self, noise)
            if k >= 0:
                drop(self, k)
                continue
            slot = strongest(self, noise)
            if slot < 0 or n_added >= most_added or self.n_chosen >= most_chosen:
                break
            if not has_support(self, slot):
                self.thresholds[slot] = INFINITY
                continue
            if not self.is_ready[slot]:
                make_ready(self, slot, noise)
            add(self, slot)
            n_added += 1
        for k in range(self.n_chosen):
            self.down[k] = self.values[self.chosen[k]]
            self.weights[k] = -self.slopes[k][0] * self.sizes[0] / self.sizes[self.chosen[k]]
        memcpy(self.residual, self.values[0], self.length * sizeof(double))
        self.kernels.add_up(self.down, self.weights, self.n_chosen, self.length, self.residual)
        return n_added

    def offer(self, Py_ssize_t slot, const double[::1] values, bint is_required=False):
        """Put a regressor in a slot that is not chosen."""
        if not (0 < slot < self.capacity and self.place[slot] < 0 and len(values) == self.n_rows):
            raise ValueError("That regressor does not fit that slot.")
        memcpy(self.values[slot], &values[0], self.n_rows * sizeof(double))
        self.renew(slot)
        if is_required:
            self.require(slot)

    def step(self, thresholds, Py_ssize_t most_added, Py_ssize_t most_chosen):
        """Run on the slots that a dict gives thresholds for, which include the chosen."""
        for slot in range(1, self.n_slots):
            self.thresholds[slot] = thresholds.get(slot, INFINITY)
            if slot not in thresholds:
                self.is_new[slot] = True
        return self.run(most_added, most_chosen)

    def fit(self):
        """Return the chosen slots, coefficients, cross products and pull, and the residual."""
        cdef Py_ssize_t capacity = self.capacity
        slots = np.array(<int32_t[:capacity]>self.chosen)[:self.n_chosen]
        sizes = np.asarray(<double[:capacity]>self.sizes)
        gram = np.asarray(<double[:capacity, :capacity]>self.gram)
        rows = gram[slots] * sizes * sizes[slots, None]
        unit = np.array([self.slopes[k][0] for k in range(self.n_chosen)])
        residual = np.array(<double[:self.n_rows]>self.residual)
        return slots, unit * sizes[0] / sizes[slots], rows[:, slots], rows[:, 0], residual


cdef void find_products(Selection self, Py_ssize_t n_down, Py_ssize_t n_across) noexcept nogil:
    # `listed` has the first slots, and from `capacity` on the others.
    cdef const int32_t* others = self.listed + self.capacity
    cdef Py_ssize_t i, k, one, other
    for i in range(n_down):
        self.down[i] = self.values[self.listed[i]]
    for k in range(n_across):
        self.across[k] = self.values[others[k]]
    self.kernels.cross(
        self.down, n_down, self.across, n_across, n_across, self.length, self.products, n_across
    )
    for i in range(n_down):
        for k in range(n_across):
            one, other = self.listed[i], others[k]
            self.gram[one * self.capacity + other] = self.gram[other * self.capacity + one] = (
                self.products[i * n_across + k] / (self.sizes[one] * self.sizes[other])
            )


cdef void start_batch(Selection self) noexcept nogil:
    cdef int32_t* kept = self.listed + self.capacity
    cdef Py_ssize_t k, slot, n_new = 0, count = self.n_chosen
    for slot in range(1, self.n_slots):
        self.is_ready[slot] = self.place[slot] >= 0
        if self.is_new[slot] and self.thresholds[slot] < INFINITY:
            self.listed[n_new], self.is_new[slot] = <int32_t>slot, False
            n_new += 1
    memcpy(kept, self.chosen, count * sizeof(int32_t))
    kept[count] = 0
    find_products(self, n_new, count + 1)
    for slot in range(self.n_slots):
        self.left[slot], self.pull[slot] = self.sizes[slot] > 1e-90, self.gram[slot]
        self.gram[slot * self.capacity + slot] = self.left[slot]
    # The chosen enter afresh, so that rounding errors do not pile up from batch to batch.
    self.n_chosen = 0
    for k in range(count):
        add(self, kept[k])


cdef inline double surplus(Selection self, Py_ssize_t slot, double noise) noexcept nogil:
    if self.place[slot] >= 0 or not self.left[slot] > LEAST_NEW:
        return -INFINITY
    return self.pull[slot] * self.pull[slot] / self.left[slot] / noise - self.thresholds[slot]


cdef Py_ssize_t weakest(Selection self, double noise) noexcept nogil:
    cdef Py_ssize_t k, found = -1
    cdef double square, threshold, least = LEAVING
    for k in range(self.n_chosen):
        square = self.slopes[k][0] * self.slopes[k][0] / self.inverse[k][k] / noise
        threshold = self.thresholds[self.chosen[k]]
        if square < least * threshold:
            found, least = k, square / threshold
    return found


cdef Py_ssize_t strongest(Selection self, double noise) noexcept nogil:
    cdef Py_ssize_t slot, found = -1
    cdef double own, most = 0
    for slot in range(1, self.n_slots):
        own = surplus(self, slot, noise)
        if own > most and inflation_with(self, slot) < MOST_INFLATION:
            found, most = slot, own
    return found


cdef double inflation_with(Selection self, Py_ssize_t slot) noexcept nogil:
    cdef double slope, largest = 0
    cdef Py_ssize_t k
    for k in range(self.n_chosen):
        slope = self.slopes[k][slot]
        largest = max(largest, self.inverse[k][k] + slope * slope / self.left[slot])
    return largest


cdef bint has_support(Selection self, Py_ssize_t slot) noexcept nogil:
    cdef const double* values = self.values[slot]
    cdef double limit = self.sizes[slot] / sqrt(LEAST_SUPPORT)
    cdef Py_ssize_t i
    for i in range(self.n_rows):
        if fabs(values[i]) > limit:
            return False
    return True


cdef void make_ready(Selection self, Py_ssize_t first, double noise) noexcept nogil:
    cdef int32_t* readied = self.listed + self.capacity
    cdef Py_ssize_t slot, found = first, count = 0, n_waiting = 0
    cdef double most
    for slot in range(1, self.n_slots):
        if not self.is_ready[slot] and self.thresholds[slot] < INFINITY:
            self.listed[n_waiting] = <int32_t>slot
            n_waiting += 1
    while found > 0 and count < READIED:
        readied[count], self.is_ready[found], found, most = <int32_t>found, True, -1, 0
        count += 1
        for slot in range(1, self.n_slots):
            if not self.is_ready[slot] and surplus(self, slot, noise) > most:
                found, most = slot, surplus(self, slot, noise)
    find_products(self, n_waiting, count)


cdef inline void add_multiple(
    Selection self, double* row, const double* other, double factor, Py_ssize_t count
) noexcept nogil:
    self.kernels.add_up(&other, &factor, 1, padded(count), row)


cdef void add(Selection self, Py_ssize_t slot) noexcept nogil:
    cdef Py_ssize_t j, k, count = self.n_chosen, n_slots = self.n_slots
    cdef const double* products = self.gram + slot * self.capacity
    cdef double* line = self.line
    cdef double* own = self.slopes[count]
    cdef double* border = self.inverse[count]
    cdef double pivot, slope
    for k in range(count):
        self.weights[k] = -products[self.chosen[k]]
    memcpy(line, products, padded(n_slots) * sizeof(double))
    self.kernels.add_up(<const double**>self.slopes, self.weights, count, padded(n_slots), line)
    pivot = max(line[slot], 1e-14)
    memset(own + n_slots, 0, (padded(n_slots) - n_slots) * sizeof(double))
    for j in range(n_slots):
        # What is not on offer may have stale products, which must not grow.
        own[j] = line[j] / pivot if j == 0 or self.thresholds[j] < INFINITY else 0
        self.left[j] -= own[j] * line[j]
        self.pull[j] -= own[j] * line[0]
    memset(border, 0, padded(count + 1) * sizeof(double))
    for k in range(count):
        border[k] = -self.slopes[k][slot] / pivot
    border[count] = 1 / pivot
    for k in range(count):
        slope = self.slopes[k][slot]
        memset(self.inverse[k] + count, 0, (padded(count + 1) - count) * sizeof(double))
        add_multiple(self, self.slopes[k], own, -slope, n_slots)
        add_multiple(self, self.inverse[k], border, -slope, count + 1)
    self.chosen[count], self.place[slot], self.n_chosen = <int32_t>slot, <int32_t>count, count + 1


cdef void drop(Selection self, Py_ssize_t place) noexcept nogil:
    cdef Py_ssize_t j, k, last = self.n_chosen - 1
    cdef double* own = self.slopes[place]
    cdef double* border = self.inverse[place]
    cdef double pivot = border[place]
    for j in range(self.n_slots):
        self.left[j] += own[j] * own[j] / pivot
        self.pull[j] += own[j] * own[0] / pivot
    for k in range(last + 1):
        if k != place:
            add_multiple(self, self.slopes[k], own, -border[k] / pivot, self.n_slots)
            add_multiple(self, self.inverse[k], border, -border[k] / pivot, last + 1)
    # The last of the chosen takes its place.
    self.place[self.chosen[last]] = <int32_t>place
    self.place[self.chosen[place]] = -1
    self.chosen[place], self.n_chosen = self.chosen[last], last
    self.slopes[place], self.slopes[last] = self.slopes[last], own
    self.inverse[place], self.inverse[last] = self.inverse[last], border
    for k in range(last):
        self.inverse[k][place] = self.inverse[k][last]
