"""The members of an ensemble: each candidate model, fitted without one fold."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from llforest._typing import Array, Floats, Ints, Mask
from llforest.engine.memory import MEMBER_ROWS
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.sampling import derive_seed, some_rows
from llforest.engine.terms import Terms
from llforest.global_fit.ensemble import N_FOLDS
from llforest.global_fit.indices import IndexSearch
from llforest.global_fit.models import GlobalModel, Indices, Products, as_columns
from llforest.global_fit.products import STRICTNESS, product_models
from llforest.global_fit.task import Task
from llforest.tuning.blas import one_blas_thread, one_blas_thread_here

# Candidate 0 is the indices, and the rest are the products at each strictness.
N_CANDIDATES = 1 + len(STRICTNESS)
# Beyond this or MEMBER_ROWS, each member draws its own rows, so the search costs no more.
_MAX_CELLS = 5_000_000


@dataclass(frozen=True, eq=False)
class Inputs:
    """What all members share. Each is scored on those `scored_rows` that it leaves out."""

    base: Sample
    task: Task
    terms: Terms
    scored_rows: Ints


@dataclass(frozen=True, eq=False)
class _Search:
    """One member's search: for the indices, or for the products up to some strictness."""

    member: int
    candidates: range
    is_left_out: Mask
    seed: int


class Members:
    """`models` is members x candidates, and `held_out` repeats x candidates x rows x blocks.

    Member k leaves out the clusters in ``left_out[k]``. What it has not fitted is zero.
    """

    def __init__(self, inputs: Inputs, left_out: list[Mask], seed: int, runner: Runner) -> None:
        self._inputs, self._left_out, self._seed, self._runner = inputs, left_out, seed, runner
        n_blocks = inputs.task.n_blocks
        n_columns = len(inputs.terms) + inputs.task.adjusters.shape[1]
        none = GlobalModel(Products.none(n_blocks), Indices.none(n_columns, n_blocks))
        self.models = [[none] * N_CANDIDATES for _ in left_out]
        shape = len(left_out) // N_FOLDS, N_CANDIDATES, len(inputs.scored_rows), n_blocks
        self.held_out = np.zeros(shape)
        self._is_fitted = np.zeros((len(left_out), N_CANDIDATES), bool)

    def fit(self, is_wanted: Mask, n_repeats: int, repeats_with_indices: int) -> None:
        """Fit the wanted candidates in the first repeats, where that is not yet done."""
        products, indices = range(1, np.flatnonzero(is_wanted)[-1] + 1), range(int(is_wanted[0]))
        # The longer searches go first, so that the workers finish together.
        searches = [
            _Search(k, candidates, self._left_out[k], derive_seed(self._seed, f"member {k}"))
            for candidates, repeats in ((products, n_repeats), (indices, repeats_with_indices))
            for k in range(repeats * N_FOLDS)
            if not self._is_fitted[k, candidates].all()
        ]
        with one_blas_thread():
            found = self._runner.map(_run, self._inputs, searches, "Fitting globally")
        scored_clusters = self._inputs.base.clusters[self._inputs.scored_rows]
        for search, results in zip(searches, found, strict=True):
            k, is_own = search.member, search.is_left_out[scored_clusters]
            for candidate, (model, values) in zip(search.candidates, results, strict=True):
                self.models[k][candidate], self._is_fitted[k, candidate] = model, True
                self.held_out[k // N_FOLDS, candidate, is_own] = values


@one_blas_thread_here()
def _run(inputs: Inputs, search: _Search, cancelled: Array) -> list[tuple[GlobalModel, Floats]]:
    """Return each candidate, and its values at the scored rows that it left out."""
    base, task, terms, seed = inputs.base, inputs.task, inputs.terms, search.seed
    chosen = np.flatnonzero((task.weight > 0) & ~search.is_left_out[base.clusters])
    some = chosen[some_rows(len(chosen), min(MEMBER_ROWS, _MAX_CELLS // len(terms)), seed)]
    chosen = some if task.is_estimable(some) else chosen
    rows = task.training_rows(chosen, as_columns(terms, base.x, chosen, task.adjusters))
    if 0 in search.candidates:
        models = [IndexSearch(rows).model()]
    else:
        models = list(islice(product_models(rows, seed), len(search.candidates)))
    scored = inputs.scored_rows[search.is_left_out[base.clusters[inputs.scored_rows]]]
    columns = as_columns(terms, base.x, scored, task.adjusters)
    return [(model, model.evaluate(columns)) for model in models]
