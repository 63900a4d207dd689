"""Stepwise least squares among regressors that are offered a batch at a time.

Sums over rows use `dot`. The operator @ keeps the GIL whenever its result is small, however long
the sums, and would stop the other members' threads.
"""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import numpy as np

from llforest._typing import Array, Floats, Ints
from llforest.core.search.stepwise import step

Name = TypeVar("Name", bound=Hashable)

# A regressor that a few rows carry would fit their noise, and then be applied to others.
_LEAST_SUPPORT = 3.9


class Selection(Generic[Name]):
    """The fit of a target on the regressors `chosen` so far, whose cross products are `gram`.

    ``write(names, out)`` puts each named regressor's values in a row of `out`.
    """

    def __init__(
        self, chosen: list[Name], target: Floats, write: Callable[[list[Name], Floats], None]
    ) -> None:
        self.chosen, self._write = chosen, write
        # The target, then the chosen regressors, and then room for candidates.
        self._table: Floats = np.empty((1 + len(chosen), len(target)))
        self._table[0], regressors = target, self._table[1:]
        write(chosen, regressors)
        self.gram = regressors @ regressors.T
        self.pull = regressors @ target
        self.coefficients = np.linalg.solve(self.gram, self.pull)
        self.residual = target - self.coefficients @ regressors
        # A candidate is often offered again. So the last batch's products are kept: with the
        # target, with each of the chosen, and with itself.
        self._known: dict[Name, Floats] = {}

    def values(self, names: list[Name]) -> Floats:
        """Return some regressors' values, in rows that the next call or step writes over."""
        used, count = 1 + len(self.chosen), len(names)
        if used + count > len(self._table):
            # Room that is never written to takes no memory.
            table = np.empty((2 * (used + count), self._table.shape[1]))
            table[:used] = self._table[:used]
            self._table = table
        room = self._table[used : used + count]
        self._write(names, room)
        return room

    def step(
        self, candidates: list[Name], thresholds: Floats, most_added: int, most_chosen: int
    ) -> int:
        """Add and drop regressors, and count the additions. The chosen keep the order given.

        `thresholds` are the squared t statistics to pass: the chosen's, and then the candidates'.
        """
        n_old, names = len(self.chosen), self.chosen + candidates
        # The new candidates go last, so that one matrix product serves them all.
        is_new = [False] * n_old + [name not in self._known for name in candidates]
        order = np.argsort(is_new, kind="stable")
        names, thresholds = [names[k] for k in order.tolist()], thresholds[order]
        gram = self._cross_products(names[n_old:], sum(is_new))
        batch, n_added = _Batch(self._table[1 : 1 + len(names)], gram, n_old), 0
        while True:
            limits = len(self.residual), most_added - n_added, most_chosen
            count, awaited = step(batch.swept, batch.chosen, batch.is_ready, thresholds, *limits)
            n_added += count
            if awaited < 0:
                break
            if batch.has_support(awaited):
                batch.make_ready(awaited)
            else:
                thresholds[awaited] = np.inf
        kept = np.flatnonzero(batch.chosen)
        self._keep(batch, names, kept[np.argsort(order[kept])])
        return n_added

    def _cross_products(self, candidates: list[Name], n_new: int) -> Floats:
        """Return them with the target last, and zero between any two candidates."""
        n_old, n_known = len(self.chosen), len(candidates) - n_new
        new, found = self.values(candidates)[n_known:], np.empty((len(candidates), n_old + 2))
        for k, name in enumerate(candidates[:n_known]):
            found[k] = self._known[name]
        found[n_known:, :-1] = self._table[: 1 + n_old].dot(new.T).T
        # `dot` has no batched form. This reaches BLAS, and takes a third of the time of einsum.
        found[n_known:, -1] = (new[:, None] @ new[:, :, None]).ravel()
        count, target = n_old + len(candidates), self._table[0]
        gram, own = np.zeros((count + 1, count + 1)), np.arange(n_old, count)
        gram[:n_old, :n_old], gram[own, own] = self.gram, found[:, -1]
        gram[:n_old, n_old:-1], gram[n_old:-1, :n_old] = found[:, 1:-1].T, found[:, 1:-1]
        gram[-1] = gram[:, -1] = np.concatenate([self.pull, found[:, 0], [target @ target]])
        return gram

    def _keep(self, batch: "_Batch", names: list[Name], kept: Ints) -> None:
        self.chosen = [names[k] for k in kept.tolist()]
        products = np.column_stack([batch.gram[:, -1], batch.gram[:, kept], np.diag(batch.gram)])
        self._known = dict(zip(names, products[:-1], strict=True))
        self.gram, self.pull = products[kept, 1:-1], products[kept, 0]
        self.coefficients = batch.swept[kept, -1] * batch.sizes[-1] / batch.sizes[kept]
        values, n_staying = batch.values, np.count_nonzero(kept < batch.n_old)
        for place, k in enumerate(kept[:n_staying].tolist()):
            if place != k:
                values[place] = values[k]
        values[n_staying : len(kept)] = values[kept[n_staying:]]
        self.residual = self._table[0] - self.coefficients @ values[: len(kept)]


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
