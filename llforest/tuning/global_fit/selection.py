"""Stepwise least squares among regressors that are offered a batch at a time.

Sums over rows use `dot`. The operator @ keeps the GIL whenever its result is small, however long
the sums, and would stop the other members' threads.
"""

import numpy as np

from llforest._typing import Array, Floats, Ints
from llforest.core.search.stepwise import step

# A regressor that a few rows carry would fit their noise, and then be applied to others.
_LEAST_SUPPORT = 3.9


class Selection:
    """The fit of a target on the regressors chosen so far, whose cross products are `gram`."""

    def __init__(self, regressors: Floats, target: Floats) -> None:
        # The target, then the chosen regressors, and then room for candidates.
        self._table: Floats = np.vstack([target, regressors])
        self.gram = regressors @ regressors.T
        self.pull = regressors @ target
        self.coefficients = np.linalg.solve(self.gram, self.pull)
        self.residual = target - self.coefficients @ regressors

    def room(self, count: int) -> Floats:
        """Return rows in which to write some candidates' values."""
        used = 1 + len(self.gram)
        if used + count > len(self._table):
            # Room that is never written to takes no memory.
            table = np.empty((2 * (used + count), self._table.shape[1]))
            table[:used] = self._table[:used]
            self._table = table
        return self._table[used : used + count]

    def step(self, thresholds: Floats, most_added: int, most_chosen: int) -> tuple[Ints, int]:
        """Add and drop regressors, given the squared t statistic that each must pass.

        The chosen are numbered first, and then the candidates in the `room`. Returns the numbers
        of those that are now chosen, and a count of the additions.
        """
        target, values = self._table[0], self._table[1 : 1 + len(thresholds)]
        batch, n_added = _Batch(values, self._cross_products(len(values)), len(self.gram)), 0
        thresholds = thresholds.copy()
        while True:
            limits = len(target), most_added - n_added, most_chosen
            count, awaited = step(batch.swept, batch.chosen, batch.is_ready, thresholds, *limits)
            n_added += count
            if awaited < 0:
                break
            if batch.has_support(awaited):
                batch.make_ready(awaited)
            else:
                thresholds[awaited] = np.inf
        kept = np.flatnonzero(batch.chosen)
        self.gram, self.pull = batch.gram[np.ix_(kept, kept)], batch.gram[kept, -1]
        self.coefficients = batch.swept[kept, -1] * batch.sizes[-1] / batch.sizes[kept]
        for place, k in enumerate(kept.tolist()):
            if place != k:
                values[place] = values[k]
        self.residual = target - self.coefficients @ values[: len(kept)]
        return kept, n_added

    def _cross_products(self, count: int) -> Floats:
        """Return them with the target last, and zero between any two candidates."""
        n_old, target = len(self.gram), self._table[0]
        new, gram = self.room(count - n_old), np.zeros((count + 1, count + 1))
        crossed, own = self._table[: 1 + n_old].dot(new.T), np.arange(n_old, count)
        gram[:n_old, :n_old], gram[own, own] = self.gram, np.einsum("ij,ij->i", new, new)
        gram[:n_old, own], gram[own, :n_old] = crossed[1:], crossed[1:].T
        gram[-1] = gram[:, -1] = np.concatenate([self.pull, crossed[0], [target @ target]])
        return gram


class _Batch:
    """Cross products that are completed on demand.

    Those between candidates cost the most, and matter only for the few that enter. Sweeps only
    subtract from such an entry, so its first value can be added later.
    """

    def __init__(self, values: Floats, gram: Floats, n_old: int) -> None:
        self.values, self.gram, self.n_old = values, gram, n_old
        self.sizes = np.sqrt(np.diag(gram)) + 1e-100
        self.swept = _swept(gram / self.sizes / self.sizes[:, None], n_old)
        self.chosen: Array = (np.arange(len(values)) < n_old).astype(np.uint8)
        self.is_ready = self.chosen.copy()

    def has_support(self, candidate: int) -> bool:
        """Whether a candidate's size is spread over enough rows."""
        largest = np.abs(self.values[candidate]).max()
        return bool(self.sizes[candidate] ** 2 >= _LEAST_SUPPORT * largest**2)

    def make_ready(self, candidate: int) -> None:
        """Fill in one candidate's products with the others."""
        self.is_ready[candidate] = 1
        lacking = np.zeros(len(self.gram))
        lacking[self.n_old : -1] = self.values[self.n_old :].dot(self.values[candidate])
        lacking[:-1] *= self.is_ready == 0
        scaled = lacking / self.sizes / self.sizes[candidate]
        for matrix, line in ((self.gram, lacking), (self.swept, scaled)):
            matrix[candidate] += line
            matrix[:, candidate] += line


def _swept(gram: Floats, count: int) -> Floats:
    """Sweep cross products, in place, on their first columns."""
    inverse = np.linalg.inv(gram[:count, :count])
    slopes = inverse @ gram[:count, count:]
    gram[count:, count:] -= gram[count:, :count] @ slopes
    gram[:count, :count], gram[:count, count:], gram[count:, :count] = -inverse, slopes, slopes.T
    return gram
