"""Joins a global fit to a forest, by their held-out errors."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from llforest._typing import Floats
from llforest.engine.ensemble import N_FOLDS, Ensemble
from llforest.engine.global_part import GlobalPart, blended, stacked
from llforest.engine.model import Model
from llforest.engine.runner import Runner
from llforest.engine.sample import fitted_outcomes
from llforest.engine.sampling import some_rows
from llforest.tuning.loss import MAX_TUNING_ROWS, Objective

_GRID_STEPS = 40
# The constant alone has this many times the prior mass of any other subset of the components,
# because an effect that hardly varies is common. It is the third, and a subset is a set of bits.
_CONSTANT_ALONE, _CONSTANT_MASS = 0b100, 3


@dataclass(frozen=True, eq=False)
class Blend:
    """Out-of-bag estimates, their loss, and its gain over the forest's in standard errors."""

    shares: Floats
    estimates: Floats
    error: float
    gain: float


def blend(objective: Objective, components: Floats) -> Blend:
    """Blend components x rows x outputs of out-of-bag estimates. The forest's come first."""
    shares, rows = _shares(objective, components), np.arange(components.shape[1])
    estimates = blended(shares, components)
    losses = objective.losses(np.stack([components[0], estimates], axis=1), rows)
    gain = objective.gain(losses[:, 0], losses[:, 1], rows)
    return Blend(shares, estimates, float(objective.mean(losses, rows)[1]), gain)


def _shares(objective: Objective, components: Floats) -> Floats:
    """Return the shares' posterior mean, since those with the least loss are noisy."""
    rows = np.flatnonzero(np.isfinite(components).all(axis=(0, 2)) & (objective.weight > 0))
    if len(rows) == 0:
        return np.eye(len(components))[0]
    fitted = fitted_outcomes(objective.multipliers[rows], components[:, rows].transpose(1, 0, 2))
    errors = objective.targets[rows] - fitted[:, :, 0]
    errors /= np.abs(errors).max() or 1
    weight = objective.weight[rows] / objective.weight[rows].sum()
    grid, prior = _simplex(len(components))
    losses = (grid @ (errors.T * weight @ errors) * grid).sum(axis=1)
    # The likelihood is scaled to the cluster-robust variance of the loss's gradient. Each
    # row's noise is in the others' estimates, and theirs in its own, so every pair of rows enters
    # the gradient twice. That makes its variance twice what a sum over rows shows.
    contrasts = errors - errors.mean(axis=1, keepdims=True)
    pulls = contrasts.T * weight * (errors @ grid[losses.argmin()])
    totals = np.array([np.bincount(objective.sample.clusters[rows], each) for each in pulls])
    noise = max(2 * np.sum(totals**2) / max(np.sum(weight @ contrasts**2), 1e-30), 1e-30)
    posterior = prior * np.exp((losses.min() - losses) / (2 * noise))
    return np.asarray(posterior @ grid / posterior.sum())


def _simplex(size: int) -> tuple[Floats, Floats]:
    """Return a grid of shares, and a prior that is even within each corner, edge and face."""
    steps = product(range(_GRID_STEPS + 1), repeat=size - 1)
    grid = np.array([(_GRID_STEPS - sum(s), *s) for s in steps if sum(s) <= _GRID_STEPS])
    subset = (grid > 0) @ 2 ** np.arange(size)
    mass = np.where(subset == _CONSTANT_ALONE, _CONSTANT_MASS, 1)
    return grid / _GRID_STEPS, mass / np.bincount(subset)[subset]


def with_ensemble(
    model: Model, objective: Objective, ensemble: Ensemble, seed: int, runner: Runner
) -> tuple[Model, Blend]:
    """Return a forest's model with a global part, and how that does."""
    sample, used = model.sample, np.flatnonzero(objective.weight)
    rows = used[some_rows(len(used), MAX_TUNING_ROWS, seed)]
    # Each row counts by what it says of the output, as in a regression with a constant effect.
    weight = objective.weight[rows, None] * objective.multipliers[rows] ** 2
    weights = weight * ensemble.saw(sample.clusters[rows])[:, :, None]
    values = ensemble.by_member(sample.x[rows], runner)
    totals = (weights * values).sum(axis=1)
    constants = totals / np.maximum(weights.sum(axis=1), np.finfo(float).tiny)
    local, points = model.out_of_bag, model.training_points
    overall, constant = ensemble.mean(points, runner), ensemble.mean_of(constants, sample.clusters)
    found = blend(objective, stacked(local, overall, constant, sample))
    part = GlobalPart(ensemble, constants, found.shares, local, _jackknife_factor(values))
    return model.with_global_part(part, found.estimates), found


def _jackknife_factor(values: Floats) -> Floats:
    """Return an ensemble's variance over that between its members x rows x outputs.

    For what is linear in the data, the factor is one less than the number of folds. That part
    cancels in the mean of a repeat's members. What is left there comes from unstable choices of
    terms, which the jackknife would overstate, and counts once.
    """
    by_repeat = values.reshape(-1, N_FOLDS, *values.shape[1:])
    whole = by_repeat.var(axis=1, ddof=1).mean(axis=(0, 1))
    unstable = N_FOLDS * by_repeat.mean(axis=1).var(axis=0, ddof=1).mean(axis=0)
    share = np.minimum(1, np.divide(unstable, whole, out=np.zeros(len(whole)), where=whole > 0))
    return np.asarray((N_FOLDS - 1) * (1 - share) + share)
