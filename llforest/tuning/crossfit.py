"""Ranks rows by predicted effect, without using their own fold's outcomes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.queries import Points
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.sampling import derive_seed
from llforest.errors import DataError
from llforest.options import Options
from llforest.tuning.fitting import fit_model
from llforest.tuning.loss import Objective
from llforest.tuning.nuisance_forests import NuisanceForests

N_FOLDS = 5
MIN_CLUSTERS = 2 * N_FOLDS
_MIN_TREES = 50
# Repeated splits are averaged, so each can be rough: three folds, and small untuned forests.
N_SPLITS = 10
_QUICK_FOLDS, _MIN_CLUSTERS_PER_FOLD = 3, 5
_QUICK_SHARE = 1 / 16


@dataclass(frozen=True, eq=False)
class CrossFit:
    """Ranks each fold by a forest fitted on the half of the other folds that follow it.

    The folds stand in a circle, and no two of them rank each other. So when the effect is
    constant, their contributions to a test are uncorrelated. Fitting on all the other folds would
    make such tests reject too often. Ranks are weighted, and run within each fold from 0 for the
    lowest effect to 1; with `strata`, within each of those too.

    `objective_on` gives the objective on some rows, with the nuisance forests for just those rows;
    or None if no effect can be estimated from them.
    """

    base: Sample
    n_outputs: int
    objective_on: Callable[[Ints, NuisanceForests], Objective | None]
    options: Options
    runner: Runner
    strata: Ints | None = None

    @property
    def _weight(self) -> Floats:
        return self.base.averaging_weights(self.options.equalize_cluster_weights)

    @property
    def clusters(self) -> Ints:
        """The clusters that have weight."""
        return np.unique(self.base.clusters[self._weight > 0])

    def ranks(self) -> Floats:
        """Return outputs x rows from one split, with tuned forests."""
        return self._rank(self._smaller(self.options.num_trees // 4), N_FOLDS, quick=False)

    def repeated_ranks(self) -> Floats:
        """Return outputs x splits x rows."""
        splits = [self._rank(options, self._n_quick_folds, True) for options in self._repeats]
        return np.stack(splits, axis=1)

    def repeated_folds(self) -> list[Ints]:
        """Return each row's fold in each of those splits."""
        return [self._folds(options, self._n_quick_folds) for options in self._repeats]

    @property
    def _repeats(self) -> list[Options]:
        options = self._smaller(int(_QUICK_SHARE * self.options.num_trees))
        seeds = [derive_seed(options.seed, f"split {split}") for split in range(N_SPLITS)]
        return [replace(options, seed=seed) for seed in seeds]

    @property
    def _n_quick_folds(self) -> int:
        enough = len(self.clusters) >= _QUICK_FOLDS * _MIN_CLUSTERS_PER_FOLD
        return _QUICK_FOLDS if enough else N_FOLDS

    def _smaller(self, num_trees: int) -> Options:
        return replace(
            self.options,
            num_trees=max(_MIN_TREES, num_trees),
            sample_fraction=0.5,
            ci_group_size=1,
            enable_ll_split=self.options.enable_ll_split is True,
            tune_parameters="none",
        )

    def _folds(self, options: Options, n_folds: int) -> Ints:
        base, clusters = self.base, self.clusters
        if len(clusters) < MIN_CLUSTERS:
            raise DataError(
                f"Ranking by predicted effect needs at least {MIN_CLUSTERS} clusters (or rows) to "
                f"cross-fit, and there are {len(clusters)}. Group or rank by a column instead."
            )
        rng = np.random.default_rng(derive_seed(options.seed, "folds"))
        fold_of = np.full(base.clusters.max() + 1, -1)
        fold_of[clusters] = rng.permutation(len(clusters)) % n_folds
        return np.asarray(fold_of[base.clusters])

    def _rank(self, options: Options, n_folds: int, quick: bool) -> Floats:
        base, weight, folds = self.base, self._weight, self._folds(options, n_folds)
        ranks = np.full((self.n_outputs, len(base.x)), 0.5)
        for fold in range(n_folds):
            ahead = (folds - fold) % n_folds
            train = np.flatnonzero((folds >= 0) & (ahead >= 1) & (ahead <= n_folds // 2))
            held_out = folds == fold
            seeded = replace(options, seed=derive_seed(options.seed, f"fold {fold}"))
            forests = NuisanceForests.on(_subsample(base, train), seeded, self.runner, quick)
            objective = self.objective_on(train, forests)
            if objective is None:
                continue
            fitted = fit_model(objective, forests.columns, forests.candidates, seeded, self.runner)
            effects = fitted.model.estimate(Points(base.x[held_out]), self.runner)
            rows = np.flatnonzero(held_out)
            strata = np.zeros(len(rows), int) if self.strata is None else self.strata[rows]
            for own in (strata == each for each in np.unique(strata)):
                ranks[:, rows[own]] = [weighted_ranks(e[own], weight[rows[own]]) for e in effects.T]
        return ranks


def weighted_ranks(values: Floats, weight: Floats) -> Floats:
    """Return mid-ranks in (0, 1). A NaN is ranked in the middle."""
    known = np.isfinite(values)
    ranks = np.full(len(values), 0.5)
    if weight[known].sum() > 0:
        ties = np.unique(values[known], return_inverse=True)[1]
        mass = np.bincount(ties, weight[known])
        ranks[known] = ((np.cumsum(mass) - mass / 2) / mass.sum())[ties]
    return ranks


def rank_groups(ranks: Floats, n_groups: int) -> Ints:
    """Cut ranks into groups of equal weight, numbered from zero."""
    return np.minimum(n_groups - 1, (ranks * n_groups).astype(int))


def _subsample(sample: Sample, rows: Ints) -> Sample:
    clusters = np.unique(sample.clusters[rows], return_inverse=True)[1].astype(np.int32)
    weight = None if sample.weight is None else sample.weight[rows]
    return Sample(sample.x[rows], sample.outcomes[rows], clusters, weight)
