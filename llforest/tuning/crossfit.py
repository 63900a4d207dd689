"""Ranks rows by predicted effect, without using their own fold's outcomes."""

from dataclasses import replace

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.columns import sort_columns
from llforest.engine.queries import Points
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.sampling import derive_seed
from llforest.engine.terms import candidate_terms
from llforest.errors import DataError
from llforest.tuning.fitting import Request, fit_model
from llforest.tuning.residualise import Centring, Nuisances, effect_objective

N_FOLDS = 5
_MIN_CLUSTERS = 2 * N_FOLDS
_MIN_TREES = 50


def cross_fitted_ranks(
    base: Sample,
    w: Floats,
    z: Floats | None,
    centring: Centring,
    refit_outcome: bool,
    request: Request,
    runner: Runner,
) -> Floats:
    """Return each row's weighted rank within its fold, from 0 for the lowest effect to 1.

    Each fold is ranked by a forest fitted on the next two, in a circle. No two folds then rank
    each other, so their contributions to a test are uncorrelated when the effect is constant.
    Fitting on all the other folds would make such tests reject too often.
    """
    weight = base.averaging_weights(request.settings.equalize_cluster_weights)
    clusters = np.unique(base.clusters[weight > 0])
    if len(clusters) < _MIN_CLUSTERS:
        raise DataError(
            f"Ranking by predicted effect needs at least {_MIN_CLUSTERS} clusters (or rows) to "
            f"cross-fit, and there are {len(clusters)}. Group or rank by a column instead."
        )
    rng = np.random.default_rng(derive_seed(request.seed, "folds"))
    fold_of = np.full(base.clusters.max() + 1, -1)
    fold_of[clusters] = rng.permutation(len(clusters)) % N_FOLDS
    folds = fold_of[base.clusters]
    trees = max(_MIN_TREES, request.settings.num_trees // 4)
    request = replace(
        request,
        settings=replace(request.settings, num_trees=trees, sample_fraction=0.5, ci_group_size=1),
        residual_splits=request.residual_splits is True,
        tuned=(),
    )
    ranks = np.full(len(w), 0.5)
    for fold in range(N_FOLDS):
        train = np.flatnonzero((folds >= 0) & np.isin((folds - fold) % N_FOLDS, (1, 2)))
        held_out = folds == fold
        if np.ptp(w[train]) == 0:
            continue
        sample = _subsample(base, train)
        columns, candidates = sort_columns(sample.x), candidate_terms(sample.x, sample.weight)
        seed = derive_seed(request.seed, f"fold {fold}")
        part = centring.take(train)
        if refit_outcome:
            nuisances = Nuisances(sample, columns, candidates, request.settings, seed, runner)
            part = replace(part, y_hat=nuisances.mean(sample.outcome, "outcome"))
        objective, _ = effect_objective(
            sample, w[train], None if z is None else z[train], part, request.settings
        )
        model = fit_model(objective, columns, candidates, replace(request, seed=seed), runner).model
        effects = model.estimate(Points(base.x[held_out]), runner)
        ranks[held_out] = weighted_ranks(effects, weight[held_out])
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


def _subsample(sample: Sample, rows: Ints) -> Sample:
    clusters = np.unique(sample.clusters[rows], return_inverse=True)[1].astype(np.int32)
    weight = None if sample.weight is None else sample.weight[rows]
    return Sample(sample.x[rows], sample.outcome[rows], clusters, weight)
