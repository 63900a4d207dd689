"""The weights of sparse linear indices, along which curves are fitted.

Every weight, and each curve's line and bends, have a normal prior. Gauss-Newton steps alternate
with MacKay's updates of those priors, which switch off what the data do not support.
"""

cimport cython
from libc.math cimport INFINITY, fabs, log, sqrt
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy, memset

from llforest.core.search.cholesky cimport Cholesky
from llforest.core.search.index_curves cimport IndexCurves
from llforest.core.simd.kernels cimport LLF_LINE

import numpy as np

cdef enum:
    MOST_STEPS = 12
    WOKEN_COLUMNS = 12
    MOST_FREE = 450

# MacKay's rule keeps whatever has a t statistic above one. These factors ask for more.
cdef double WEIGHT_STRICTNESS = 2, CURVE_STRICTNESS = 1.3
# A weight is set to zero once its prior has left it less than this of a degree of freedom.
cdef double LEAST_FREEDOM = 0.08
# Each degree of freedom costs this share of what it does in Schwarz's criterion.
cdef double FREEDOM_COST = 0.7
# The precisions of a new index's priors.
cdef double FIRST_FOR_WEIGHTS = 5, FIRST_FOR_CURVES = 10


# Arrays by weight are indices x columns. `free` lists the places of those that a step may move.
@cython.final
cdef class IndexWeights(IndexCurves):
    cdef readonly double noise, criterion
    cdef Py_ssize_t n_columns, most_indices, n_free
    cdef double** columns
    cdef double** squared_columns
    cdef double** jacobian
    cdef const double** chosen
    cdef double* weights
    cdef double* weight_precisions
    cdef double* curve_precisions  # for each index and direction: the line's, and the bends'
    cdef uint8_t* is_free
    cdef int32_t* free
    cdef double* crossed
    cdef double* before
    cdef double* change
    cdef double* freedom
    cdef double* scaling
    cdef double* information
    cdef double* statistics
    cdef Cholesky joint

    def __init__(self, rows, fixed, knots, double rounding, Py_ssize_t most_indices, columns):
        super().__init__(rows, fixed, knots, rounding, most_indices)
        cdef Py_ssize_t count = most_indices * len(columns), room = min(count, MOST_FREE)
        cdef Py_ssize_t size = self.n_coefficients + room
        self.n_columns, self.most_indices = len(columns), most_indices
        self.columns, self.squared_columns = self.rows_of(columns), self.rows_of(columns**2)
        self.jacobian = self.new_rows(room)
        self.chosen = <const double**>self.take(size + 1, sizeof(void*))
        self.weights, self.weight_precisions = self.doubles(count), self.doubles(count)
        self.curve_precisions = self.doubles(2 * most_indices * self.n_directions)
        self.is_free, self.free = <uint8_t*>self.take(count, 1), self.ints(room)
        self.crossed, self.joint = self.doubles(room * (size + 1)), Cholesky(size)
        self.before, self.scaling = self.doubles(room), self.doubles(room)
        self.change, self.freedom = self.doubles(size), self.doubles(size)
        self.information, self.statistics = self.doubles(count), self.doubles(count)
        self.set_count(0)
        self.refit()
        self.score(self.n_fixed)

    def add(self, const double[::1] start):
        """Add an index with these weights, and refine all the indices."""
        cdef Py_ssize_t k, step, first = self.n_indices * self.n_columns
        cdef double progress, to_beat = self.criterion
        if self.n_indices == self.most_indices or len(start) != self.n_columns:
            raise ValueError("That index does not fit.")
        with nogil:
            for k in range(self.n_columns):
                self.weights[first + k] = start[k]
                self.weight_precisions[first + k] = FIRST_FOR_WEIGHTS
            for k in range(2 * self.n_directions):
                self.curve_precisions[2 * self.n_indices * self.n_directions + k] = FIRST_FOR_CURVES
            self.set_count(self.n_indices + 1)
            self.refit()
            self.criterion = INFINITY
            for step in range(MOST_STEPS):
                progress = self.criterion
                self.list_free(step % 4 == 0)
                self.take_step()
                progress -= self.criterion
                if step > 4 and (
                    fabs(progress) < 1 + self.n_rows / 2000.0
                    or self.criterion - progress * (MOST_STEPS - step) > to_beat
                ):
                    break

    def found_weights(self):
        """Return indices x columns."""
        every = np.array(<double[:self.most_indices, :self.n_columns]>self.weights)
        return every[:self.n_indices]

    cdef Py_ssize_t prior_of(self, Py_ssize_t coefficient) noexcept nogil:
        coefficient -= self.n_fixed
        return 2 * (coefficient // self.n_terms) + (coefficient % self.n_terms > 0)

    cdef void refit(self) noexcept nogil:
        # Gives each index a standard deviation of one, and fits the curves.
        cdef Py_ssize_t m, j, count
        cdef double* weights
        cdef double* index
        cdef double scale
        for m in range(self.n_indices):
            weights, index, count = self.weights + m * self.n_columns, self.indices[m], 0
            for j in range(self.n_columns):
                if weights[j]:
                    self.chosen[count], self.statistics[count] = self.columns[j], weights[j]
                    count += 1
            memset(index, 0, self.length * sizeof(double))
            self.kernels.add_up(self.chosen, self.statistics, count, self.length, index)
            scale = 1 / (sqrt(self.dot(index, index) / self.n_rows) + 1e-12)
            for j in range(self.n_columns):
                weights[j] *= scale
            for j in range(self.length):
                index[j] *= scale
        for j in range(self.n_coefficients):
            self.penalty[j] = 1e-8
            if j >= self.n_fixed:
                self.penalty[j] = self.noise * self.curve_precisions[self.prior_of(j)]
        self.fit()

    cdef void score(self, double freedom) noexcept nogil:
        cdef double n_rows = self.n_rows, squares = max(self.squares, 1e-10 * n_rows)
        self.criterion = n_rows * log(squares) + FREEDOM_COST * log(n_rows) * freedom
        self.noise = squares / max(n_rows - freedom, n_rows / 4)

    cdef void list_free(self, bint wakes) noexcept nogil:
        cdef Py_ssize_t k, count = self.n_indices * self.n_columns, n_free = 0
        for k in range(count):
            self.is_free[k] = self.weights[k] != 0
            n_free += self.is_free[k]
        for k in range(self.n_indices if wakes else 0):
            n_free += self.wake(k, min(<Py_ssize_t>WOKEN_COLUMNS, MOST_FREE - n_free))
        self.n_free = 0
        for k in range(count):
            if self.is_free[k] and self.n_free < MOST_FREE:
                self.free[self.n_free] = <int32_t>k
                self.n_free += 1

    cdef Py_ssize_t wake(self, Py_ssize_t m, Py_ssize_t most) noexcept nogil:
        # Frees the weights at zero that have the largest score statistics, and counts them.
        cdef Py_ssize_t j, best, count = 0, n_columns = self.n_columns, first = m * n_columns
        cdef double* product = self.spare[0]
        cdef double* statistics = self.statistics
        cdef double* information = self.information
        self.kernels.times_shape(self.slopes[m], self.slopes[m], LLF_LINE, 0, self.length, product)
        self.kernels.dot_each(
            <const double**>self.squared_columns, product, n_columns, self.length, information
        )
        self.kernels.times_shape(self.slopes[m], self.residual, LLF_LINE, 0, self.length, product)
        self.kernels.dot_each(
            <const double**>self.columns, product, n_columns, self.length, statistics
        )
        for j in range(n_columns):
            information[j] = information[j] / self.noise + 1e-12
            statistics[j] *= statistics[j] / (self.noise * self.noise * information[j])
            statistics[j] *= not self.is_free[first + j]
        while count < most:
            best = 0
            for j in range(n_columns):
                best = j if statistics[j] > (1 + 1e-9) * statistics[best] else best
            if statistics[best] < 2 * WEIGHT_STRICTNESS:
                break
            self.weight_precisions[first + best] = information[best] / statistics[best]
            self.is_free[first + best], statistics[best] = True, 0
            count += 1
        return count

    cdef void solve_jointly(self) noexcept nogil:
        # Finds the free weights' `change`, and the `freedom` of the coefficients and then of those.
        cdef Py_ssize_t i, k, m, size = self.n_coefficients, n_free = self.n_free
        cdef Py_ssize_t width = self.n_design + 1 + n_free, n_columns = self.n_columns
        cdef const double* column
        cdef const double* sums
        cdef double* matrix = self.joint.matrix
        cdef double penalty, product
        memcpy(self.chosen, self.design, self.n_design * sizeof(void*))
        self.chosen[self.n_design] = self.residual
        for i in range(n_free):
            m, column = self.free[i] // n_columns, self.columns[self.free[i] % n_columns]
            self.scaling[i] = self.dot(column, self.indices[m]) / self.n_rows
            self.kernels.times_shape(
                column, self.slopes[m], LLF_LINE, 0, self.length, self.jacobian[i]
            )
            self.chosen[self.n_design + 1 + i] = self.jacobian[i]
        self.kernels.cross(
            <const double**>self.jacobian, n_free, self.chosen, width, self.n_design + 1,
            self.length, self.crossed, width,
        )
        self.joint.start(size + n_free)
        cdef Py_ssize_t pitch = self.joint.pitch
        for i in range(size):
            memcpy(matrix + i * pitch + i, self.gram + i * size + i, (size - i) * sizeof(double))
            matrix[i * pitch + i] += self.penalty[i]
            self.change[i] = 0
        for i in range(n_free):
            sums = self.crossed + i * width
            self.to_directions(sums, matrix + size + i, pitch)
            for k in range(i + 1):
                product = sums[self.n_design + 1 + k]
                # The curve can make up for a change in an index's scale, so that is ruled out.
                if self.free[k] // n_columns == self.free[i] // n_columns:
                    product += 1e3 * self.n_rows * self.scaling[i] * self.scaling[k]
                matrix[(size + k) * pitch + size + i] = product
            penalty = self.noise * self.weight_precisions[self.free[i]]
            matrix[(size + i) * (pitch + 1)] += penalty
            self.change[size + i] = sums[self.n_design] - penalty * self.weights[self.free[i]]
        self.joint.factor()
        self.joint.solve(self.change)
        self.joint.variances(self.freedom)
        for i in range(size + n_free):
            if i < size:
                penalty = self.penalty[i]
            else:
                penalty = self.noise * self.weight_precisions[self.free[i - size]]
            self.freedom[i] = min(max(1 - penalty * self.freedom[i], 0.0), 1.0)

    cdef void update_curve_priors(self) noexcept nogil:
        cdef Py_ssize_t prior, k = self.n_fixed
        cdef double freedom, squares
        for prior in range(2 * self.n_indices * self.n_directions):
            freedom = squares = 0
            while k < self.n_coefficients and self.prior_of(k) == prior:
                freedom += self.freedom[k]
                squares += self.coefficients[k] * self.coefficients[k]
                k += 1
            freedom = (CURVE_STRICTNESS * freedom + 1e-6) / (squares + 1e-12)
            self.curve_precisions[prior] = min(max(freedom, 1e-4), 1e7)

    cdef void take_step(self) noexcept nogil:
        cdef Py_ssize_t i, j, m, largest, size = self.n_coefficients, n_columns = self.n_columns
        cdef double* freedom = self.freedom + size
        cdef double[3] lengths = [1.0, 0.3, 0.0]
        cdef double weight, allowed, total = 0
        self.solve_jointly()
        for i in range(size + self.n_free):
            total += self.freedom[i]
        for m in range(self.n_indices):
            # An index keeps its largest weight, which only sets its scale.
            largest, weight = -1, 0
            for i in range(self.n_free):
                self.before[i] = self.weights[self.free[i]]
                if self.free[i] // n_columns == m and fabs(self.before[i]) > (1 + 1e-9) * weight:
                    largest, weight = i, fabs(self.before[i])
            if largest >= 0:
                freedom[largest] = max(freedom[largest], 0.5)
        self.update_curve_priors()
        # The priors shrink the fit too, so a step may lose a little without having overshot.
        allowed = self.squares + self.noise * total / 2
        for j in range(3):
            for i in range(self.n_free):
                weight = self.before[i] + lengths[j] * self.change[size + i]
                self.weights[self.free[i]] = weight if freedom[i] >= LEAST_FREEDOM else 0
            self.refit()
            if self.squares <= allowed:
                break
        for i in range(self.n_free):
            weight = self.weights[self.free[i]]
            self.weight_precisions[self.free[i]] = (
                (WEIGHT_STRICTNESS * freedom[i] + 1e-6) / (weight * weight + 1e-12)
            )
        self.score(total)
