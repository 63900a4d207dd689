"""The global fit as a blend sees it: an ensemble's estimates, and the line that joins them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.queries import Direction, Points, slopes_by_difference
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.sampling import some_rows
from llforest.engine.stored_arrays import floats
from llforest.global_fit import stored
from llforest.global_fit.ensemble import N_FOLDS, Ensemble
from llforest.global_fit.line import Line, fit_constant, fit_line
from llforest.global_fit.pilot import Pilot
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
        return self.ensemble.used_columns

    def estimate(self, points: Points, runner: Runner) -> Floats:
        """Return the members' mean, within the range that the estimates cannot leave."""
        return self.sample.confine(self.ensemble.mean(points, runner))

    def with_variance(
        self, points: Points, runner: Runner, is_bias_aware: bool
    ) -> tuple[Floats, Floats]:
        """Return that; and the jackknife's variance, plus the posterior's of any pooled levels."""
        mean, between = self.ensemble.mean_and_variance(points, runner)
        of_levels = sum(each.variances[each.slots(points.x)] for each in self.ensemble.pooled)
        return self.sample.confine(mean), self.jackknife_factor * between + of_levels

    def with_variance_of_mean(
        self, points: Points, weight: Floats, residuals: Floats, runner: Runner
    ) -> tuple[Floats, Floats]:
        """Return the estimates, and the same variance for their mean."""
        between = (weight @ self.ensemble.by_member(points.x, runner)).var(axis=0, ddof=1)
        of_levels = sum(
            np.bincount(each.slots(points.x), weight, len(each.means)) ** 2 @ each.variances
            for each in self.ensemble.pooled
        )
        return self.estimate(points, runner), self.jackknife_factor * between + of_levels

    def slopes(self, points: Points, directions: list[Direction], runner: Runner) -> list[Floats]:
        """Return the rise over a short run, so that steps count too."""
        return slopes_by_difference(lambda at: self.estimate(at, runner), points, directions)

    def pack(self) -> dict[str, Any]:
        """Return plain arrays."""
        return stored.pack_ensemble(self.ensemble) | {"jackknife_factor": self.jackknife_factor}

    @classmethod
    def unpack(cls, saved: dict[str, Any], sample: Sample) -> "GlobalFit":
        """Undo `pack`."""
        factor = floats(saved["jackknife_factor"], (sample.n_outputs,), "the jackknife", True)
        ensemble = stored.unpack_ensemble(saved, sample, sample.n_outputs)
        return cls(ensemble, factor, sample, Runner())


@dataclass(frozen=True, eq=False)
class JointFit:
    """The `effects` in the user's units, from a `task` in the outcome and the treatments.

    That task has each treatment divided by its `unit`.
    """

    effects: Ensemble
    task: Task
    unit: Floats
    pilot: Pilot


@dataclass(frozen=True, eq=False)
class GlobalLearner:
    """Searches for the outputs, unless a `joint` fit has found them along with y_hat."""

    search: GlobalSearch
    pilot: Pilot
    joint: JointFit | None = None

    def fit(self, objective: Objective) -> list[GlobalFit | Line]:
        """Return the ensemble and the line; or nothing, if the data are too few."""
        sample, runner = objective.sample, self.search.runner
        task, unit = self._task(objective)
        if (ensemble := self._ensemble(task, sample)) is None:
            return []
        used = np.flatnonzero(objective.weight)
        rows = used[some_rows(len(used), MAX_TUNING_ROWS, self.search.options.seed)]
        factor = _jackknife_factor(ensemble.by_member(sample.x[rows], runner))
        if task.n_blocks > 1 and (level := self.pilot.level(self.search, ensemble.has_indices)):
            line = fit_line(objective, task, sample.unit / unit, level, runner)
        else:
            line = fit_constant(objective, runner)
        return [GlobalFit(ensemble, factor, sample, runner), line]

    def _task(self, objective: Objective) -> tuple[Task, Floats]:
        """Return what is fitted, and what its treatments have been divided by."""
        if self.joint is not None:
            return self.joint.task, self.joint.unit
        regressors = objective.multipliers if objective.sample.n_blocks > 1 else None
        task = Task.of(objective.targets[:, 0], objective.population_weight, regressors)
        return self.pilot.steadied(task), objective.sample.unit

    def _ensemble(self, task: Task, sample: Sample) -> Ensemble | None:
        if self.joint is not None:
            return self.joint.effects.read_out(np.diag(sample.unit))
        purpose = "outcome" if task.n_blocks == 1 else "effects"
        ensemble = self.search.ensemble(task, purpose, tries_indices=self.pilot.tries_indices)
        if ensemble is None or task.n_blocks == 1:
            return ensemble
        return ensemble.read_out(np.eye(task.n_blocks)[:, 1:])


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
