"""Fits both kinds of global model on overlapping parts of the data, and weighs them."""

from dataclasses import dataclass, field

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.ensemble import N_FOLDS, Ensemble
from llforest.engine.global_model import combined
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.sampling import derive_seed, some_rows
from llforest.engine.terms import SQUARE, Terms
from llforest.options import Options
from llforest.tuning.global_fit.blending import blend
from llforest.tuning.global_fit.members import N_CANDIDATES, Inputs, Members
from llforest.tuning.global_fit.task import Task
from llforest.tuning.global_fit.weights import candidate_weights, mean_squares
from llforest.tuning.loss import BEYOND_NOISE, MAX_TUNING_ROWS, Objective

MIN_ROWS, MIN_CLUSTERS = 60, 2 * N_FOLDS
MIN_REPEATS, MAX_REPEATS, _TREES_PER_REPEAT = 2, 6, 250
# The indices are given up at once if their error is this many times the products'.
_HOPELESS = 1.4


@dataclass(eq=False)
class GlobalSearch:
    """Finds global fits on the covariates and clusters of `base`.

    `effects` keeps the effects that the search for y_hat finds with it, in the user's units.
    `has_helped` says whether any nuisance has kept its global fit.
    """

    base: Sample
    candidates: Terms
    options: Options
    runner: Runner
    effects: Ensemble | None = field(default=None, init=False)
    has_helped: bool = field(default=False, init=False)

    @property
    def n_repeats(self) -> int:
        """The number of splits into folds, which grows with the forest."""
        return int(np.clip(self.options.num_trees // _TREES_PER_REPEAT, MIN_REPEATS, MAX_REPEATS))

    def restricted_to(self, base: Sample, candidates: Terms) -> "GlobalSearch":
        """Return the search on fewer covariates. It still knows whether a nuisance was helped."""
        search = GlobalSearch(base, candidates, self.options, self.runner)
        search.has_helped = self.has_helped
        return search

    def ensemble(self, task: Task, purpose: str, is_helper: bool = False) -> Ensemble | None:
        """Return the fit of every block; or None, if some folds leave too little to fit."""
        terms = self.candidates.take(self.candidates.kind != SQUARE)
        seed = derive_seed(self.options.seed, f"global {purpose}")
        used = np.flatnonzero(task.weight)
        folds = self._folds(used, MIN_REPEATS if is_helper else self.n_repeats, seed)
        left_out = [repeat == fold for repeat in folds for fold in range(N_FOLDS)]
        is_large = (
            len(used) >= MIN_ROWS and len(np.unique(self.base.clusters[used])) >= MIN_CLUSTERS
        )
        others = (used[~each[self.base.clusters[used]]] for each in left_out)
        if not (len(terms) and is_large and all(map(task.is_estimable, others))):
            return None
        inputs = Inputs(self.base, task, terms, used[some_rows(len(used), MAX_TUNING_ROWS, seed)])
        # Larger models pay only in a mean of many members, and the largest only for the level.
        is_wanted = np.arange(N_CANDIDATES) < (2 if is_helper else 3 if task.n_blocks > 1 else 4)
        members = Members(inputs, left_out, seed, self.runner)
        # The first repeats show which candidates the others need not fit.
        scored = inputs.scored_rows
        members.fit(is_wanted, MIN_REPEATS, repeats_with_indices=1)
        losses = mean_squares(task, scored, members.held_out[0, :2])
        is_wanted[0] = losses[0] <= _HOPELESS * losses[1]
        for n_repeats in sorted({MIN_REPEATS, len(folds)}):
            members.fit(is_wanted, n_repeats, n_repeats)
            weights, tried = np.zeros(N_CANDIDATES), members.held_out[:n_repeats, is_wanted]
            weights[is_wanted] = candidate_weights(task, scored, tried, len(folds))
            is_wanted = weights > 0
        readouts = [weight * np.eye(task.n_blocks) for weight in weights]
        return Ensemble(terms, tuple(combined(own, readouts) for own in members.models), folds)

    def nuisance(self, objective: Objective, local: Floats, overall: Floats) -> Floats:
        """Return a forest's out-of-bag means, blended with the global ones if that helps."""
        found = blend(objective, np.array([local, objective.sample.confine(overall)]))
        helps = found.gain > BEYOND_NOISE
        self.has_helped |= helps
        return (found.estimates if helps else local)[:, 0]

    def _folds(self, used: Ints, n_repeats: int, seed: int) -> Ints:
        """Deal out the clusters that have weight. The others may be in any fold."""
        rng, clusters = np.random.default_rng(seed), np.unique(self.base.clusters[used])
        folds = np.zeros((n_repeats, self.base.clusters.max() + 1), np.int8)
        for repeat in folds:
            repeat[clusters] = rng.permutation(len(clusters)) % N_FOLDS
        return folds
