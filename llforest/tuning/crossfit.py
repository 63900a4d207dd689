"""Ranks rows by predicted effect, without using their own fold's outcomes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.columns import sort_columns
from llforest.engine.queries import Points
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.sampling import derive_seed
from llforest.engine.terms import Terms
from llforest.errors import DataError
from llforest.inference.heterogeneity import Evidence
from llforest.options import NO_CORRECTION, Options
from llforest.tuning.fitting import fit_model
from llforest.tuning.loss import Objective
from llforest.tuning.nuisance_forests import calibration_slope

N_FOLDS = 5
MIN_CLUSTERS = 2 * N_FOLDS
# Row k has a one for each fold that fold k is ranked from.
_TRAINING = np.array([np.roll([0.0, 1, 1, 0, 0], fold) for fold in range(N_FOLDS)])
TRAINING_SHARE = float(_TRAINING.mean())
_MIN_TREES = 40
# Repeated splits are averaged, so each can have small forests without a correction.
N_SPLITS = 10
_QUICK_SHARE = 1 / 32


@dataclass(frozen=True, eq=False)
class CrossFit:
    """Ranks each fold by a fit on the half of the other folds that follow it.

    The folds stand in a circle, and no two of them rank each other. So when the effect is
    constant, their contributions to a test are uncorrelated. Fitting on all the other folds would
    make such tests reject too often. Ranks are weighted, and run within each fold from 0 for the
    lowest effect to 1; and within each of the evidence's strata too.

    A fit is the `evidence`'s mean of simple patterns, plus a forest of what they leave, shrunk by
    its out-of-bag slope. `objective_on` gives the objective on some rows once some effects are
    taken out; or None if no effect can be estimated from those rows.
    """

    base: Sample
    candidates: Terms
    evidence: Evidence
    objective_on: Callable[[Ints, Floats], Objective | None]
    options: Options
    runner: Runner

    @property
    def _weight(self) -> Floats:
        return self.base.averaging_weights(self.options.equalize_cluster_weights)

    def ranks(self) -> Floats:
        """Return outputs x rows from one split, with local linear forests."""
        return self._rank([self._smaller(self.options.num_trees // 4)])[:, 0]

    def repeated_ranks(self) -> Floats:
        """Return outputs x splits x rows."""
        return self._rank(self._repeats)

    def repeated_folds(self) -> list[Ints]:
        """Return each row's fold in each of those splits."""
        return [deal_folds(self.base, options.seed) for options in self._repeats]

    @property
    def _repeats(self) -> list[Options]:
        options = self._smaller(int(_QUICK_SHARE * self.options.num_trees))
        seeds = [derive_seed(options.seed, f"split {split}") for split in range(N_SPLITS)]
        return [replace(options, seed=seed, **NO_CORRECTION) for seed in seeds]

    def _smaller(self, num_trees: int) -> Options:
        return replace(
            self.options,
            num_trees=max(_MIN_TREES, num_trees),
            sample_fraction=0.5,
            ci_group_size=1,
            enable_ll_split=self.options.enable_ll_split is True,
            tune_parameters="none",
        )

    def _rank(self, splits: list[Options]) -> Floats:
        """Return outputs x splits x rows."""
        weight, folds = self._weight, np.array([deal_folds(self.base, s.seed) for s in splits])
        # Rows in no fold have no weight, and add nothing to the scores.
        simple = self.evidence.posterior_means(np.maximum(folds, 0), _TRAINING)
        ranks = np.full((simple.shape[-1], *folds.shape), 0.5)

        def rank_fold(split_and_fold: tuple[int, int], runner: Runner) -> None:
            split, fold = split_and_fold
            own, effects, options = folds[split], simple[split, fold], splits[split]
            train = np.flatnonzero((own >= 0) & (_TRAINING[fold, own] > 0))
            rows = np.flatnonzero(own == fold)
            seeded = replace(options, seed=derive_seed(options.seed, f"fold {fold}"))
            if (objective := self.objective_on(train, effects[train])) is None:
                return
            found = effects[rows] + self._remainder(objective, rows, seeded, runner)
            strata = self.evidence.strata[rows]
            for alike in (strata == each for each in np.unique(strata)):
                chosen = rows[alike]
                ranks[:, split, chosen] = [
                    weighted_ranks(e, weight[chosen]) for e in found[alike].T
                ]

        every = list(product(range(len(splits)), range(N_FOLDS)))
        self.runner.each(rank_fold, every, "Cross-fitting")
        return ranks

    def _remainder(
        self, objective: Objective, rows: Ints, options: Options, runner: Runner
    ) -> Floats:
        """Return a forest's estimates at some rows, less their mean, in the user's units."""
        columns = sort_columns(objective.sample.x, objective.sample.factors)
        model = fit_model(objective, columns, self.candidates, options, runner).model
        known = np.isfinite(model.out_of_bag).all(axis=1) & (objective.weight > 0)
        if not known.any():
            return np.zeros(1)
        centre = np.average(model.out_of_bag[known], axis=0, weights=objective.weight[known])
        out_of_bag = np.where(known[:, None], model.out_of_bag, centre)
        if (slope := calibration_slope(out_of_bag, centre, objective)) == 0:
            return np.zeros(1)
        estimates = model.estimate(Points(self.base.x[rows]), runner)
        return slope * np.nan_to_num(estimates - centre) / objective.sample.unit


def weighted_clusters(sample: Sample) -> Ints:
    """Return the clusters that have weight."""
    return np.unique(
        sample.clusters if sample.weight is None else sample.clusters[sample.weight > 0]
    )


def deal_folds(sample: Sample, seed: int, n_folds: int = N_FOLDS) -> Ints:
    """Return each row's fold, by cluster. A cluster without weight gets -1."""
    clusters = weighted_clusters(sample)
    if len(clusters) < MIN_CLUSTERS:
        raise DataError(
            f"Ranking by predicted effect needs at least {MIN_CLUSTERS} clusters (or rows) to "
            f"cross-fit, and there are {len(clusters)}. Group or rank by a column instead."
        )
    rng = np.random.default_rng(derive_seed(seed, "folds"))
    fold_of = np.full(sample.clusters.max() + 1, -1)
    fold_of[clusters] = rng.permutation(len(clusters)) % n_folds
    return np.asarray(fold_of[sample.clusters])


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
