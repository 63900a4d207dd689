"""The global fit as a blend sees it: an ensemble's estimates, and their mean as a constant."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.queries import Direction, Points
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.sampling import some_rows
from llforest.engine.stored_arrays import floats
from llforest.global_fit import stored
from llforest.global_fit.ensemble import N_FOLDS, Ensemble, unseen_by
from llforest.global_fit.search import GlobalSearch
from llforest.global_fit.task import Task
from llforest.tuning.loss import MAX_TUNING_ROWS, Objective


@dataclass(frozen=True, eq=False)
class GlobalFit:
    """An ensemble, whose variance is `jackknife_factor` times that between its members.

    The `runner` only serves to find the out-of-bag estimates.
    """

    ensemble: Ensemble
    jackknife_factor: Floats
    sample: Sample
    runner: Runner

    name: ClassVar[str] = "global fit"

    @cached_property
    def out_of_bag(self) -> Floats:
        """Each training row's mean over the members that left it out."""
        return self.estimate(Points(self.sample.x, self.sample.clusters), self.runner)

    @property
    def used_columns(self) -> Ints:
        """The columns that the members could choose from."""
        return self.ensemble.terms.column

    def estimate(self, points: Points, runner: Runner) -> Floats:
        """Return the members' mean, within the range that the estimates cannot leave."""
        return self.sample.confine(self.ensemble.mean(points, runner))

    def with_variance(
        self, points: Points, runner: Runner, is_bias_aware: bool
    ) -> tuple[Floats, Floats]:
        """Return that, and the jackknife's variance."""
        mean, between = self.ensemble.mean_and_variance(points, runner)
        return self.sample.confine(mean), self.jackknife_factor * between

    def with_variance_of_mean(
        self, points: Points, weight: Floats, residuals: Floats, runner: Runner
    ) -> tuple[Floats, Floats]:
        """Return the estimates, and the jackknife's variance of their mean."""
        between = (weight @ self.ensemble.by_member(points.x, runner)).var(axis=0, ddof=1)
        return self.estimate(points, runner), self.jackknife_factor * between

    def slopes(self, points: Points, directions: list[Direction], runner: Runner) -> list[Floats]:
        """Return the rise over a short run, so that steps count too."""
        found = []
        for *ends, run in (each.ends() for each in directions):
            low, high = (self.estimate(replace(points, x=x), runner) for x in ends)
            found.append((high - low) / run[:, None])
        return found

    def pack(self) -> dict[str, Any]:
        """Return plain arrays."""
        return stored.pack_ensemble(self.ensemble) | {"jackknife_factor": self.jackknife_factor}

    @classmethod
    def unpack(cls, saved: dict[str, Any], sample: Sample) -> "GlobalFit":
        """Undo `pack`."""
        factor = floats(saved["jackknife_factor"], (sample.n_outputs,), "the jackknife", True)
        return cls(stored.unpack_ensemble(saved, sample), factor, sample, Runner())


@dataclass(frozen=True, eq=False)
class Constant:
    """Each member's mean outputs over the rows that it saw. It shares the ensemble's variance."""

    by_member: Floats
    folds: Ints
    sample: Sample

    name: ClassVar[str] = "constant"
    used_columns: ClassVar[Ints] = np.zeros(0, int)

    @property
    def out_of_bag(self) -> Floats:
        """Each training row's mean over the members that left it out."""
        return self.estimate(Points(self.sample.x, self.sample.clusters))

    def estimate(self, points: Points, runner: Runner | None = None) -> Floats:
        """Return the mean over those members; or for new points, over all."""
        members = slice(None) if points.clusters is None else unseen_by(self.folds, points.clusters)
        shape = len(points.x), self.sample.n_outputs
        return self.sample.confine(np.broadcast_to(self.by_member[members].mean(axis=0), shape))

    def with_variance(self, points: Points, *unused: Any, **named: Any) -> tuple[Floats, None]:
        """Return the estimates, with no variance of their own."""
        return self.estimate(points), None

    with_variance_of_mean = with_variance

    def slopes(self, points: Points, directions: list[Direction], runner: Runner) -> list[Floats]:
        """Return zeros."""
        return [np.zeros((len(points.x), self.sample.n_outputs))] * len(directions)

    def pack(self) -> dict[str, Any]:
        """Return plain arrays."""
        return {"constants": self.by_member, "folds": self.folds.ravel()}

    @classmethod
    def unpack(cls, saved: dict[str, Any], sample: Sample) -> "Constant":
        """Undo `pack`."""
        shape = len(saved["constants"]), sample.n_outputs
        by_member = floats(saved["constants"], shape, "the constants", True)
        return cls(by_member, stored.unpack_folds(saved["folds"], len(by_member), sample), sample)


@dataclass(frozen=True, eq=False)
class GlobalLearner:
    """Searches for the outputs, unless the search for y_hat has found these `effects` already.

    Those are in the user's units.
    """

    search: GlobalSearch
    effects: Ensemble | None = None

    def fit(self, objective: Objective) -> list[GlobalFit | Constant]:
        """Return the ensemble and the constant; or nothing, if the data are too few."""
        sample, runner = objective.sample, self.search.runner
        if (ensemble := self._ensemble(objective)) is None:
            return []
        used = np.flatnonzero(objective.weight)
        rows = used[some_rows(len(used), MAX_TUNING_ROWS, self.search.options.seed)]
        values = ensemble.by_member(sample.x[rows], runner)
        is_seen = ensemble.folds[:, None, sample.clusters[rows]] != np.arange(N_FOLDS)[:, None]
        # Each row counts by what it says of the output, as in a regression with a constant effect.
        weight = objective.weight[rows, None] * objective.multipliers[rows] ** 2
        weights = weight * is_seen.reshape(len(values), len(rows), 1)
        mass = np.maximum(weights.sum(axis=1), np.finfo(float).tiny)
        return [
            GlobalFit(ensemble, _jackknife_factor(values), sample, runner),
            Constant((weights * values).sum(axis=1) / mass, ensemble.folds, sample),
        ]

    def _ensemble(self, objective: Objective) -> Ensemble | None:
        target, weight = objective.targets[:, 0], objective.weight
        if self.effects is not None:
            return self.effects.read_out(np.diag(objective.sample.unit))
        if objective.sample.n_blocks == 1:
            return self.search.ensemble(Task.of(target, weight), "outcome")
        task = Task.of(target, weight, objective.multipliers)
        ensemble = self.search.ensemble(task, "effects")
        return ensemble and ensemble.read_out(np.eye(task.n_blocks)[:, 1:])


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
