"""The simplest learner in a blend: a constant, plus a multiple of the outcome's level.

Effects on earnings or sales often grow with the outcome that is expected anyway. One slope finds
that from few treated rows, and carries it to rows where a forest has no neighbours in one arm.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import softmax

from llforest._typing import Floats, Ints
from llforest.engine.queries import Direction, Points, slopes_by_difference
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.stored_arrays import floats
from llforest.errors import DataError
from llforest.global_fit import stored
from llforest.global_fit.ensemble import Ensemble, unseen_by
from llforest.global_fit.task import Task
from llforest.inference.regressions import least_squares, regress
from llforest.inference.uncertainty import Units
from llforest.tuning.loss import Objective

# The prior's standard deviation for a slope that is free, with the treatment on a binary scale.
_FREE_SLOPE = 0.5


@dataclass(frozen=True, eq=False)
class Line:
    """The estimate is ``coefficients[0] + coefficients[1] * level(x)``.

    `by_cluster` has the coefficients that each cluster gets out of bag. Without a `level`, this
    is a constant. It has no variance of its own, and takes that of the global fit.
    """

    coefficients: Floats
    by_cluster: Floats
    level: Ensemble | None
    sample: Sample
    runner: Runner

    @property
    def name(self) -> str:
        """What a summary calls it."""
        return "constant" if self.level is None else "line"

    @cached_property
    def out_of_bag(self) -> Floats:
        """The training rows' estimates."""
        return self.estimate(Points(self.sample.x, self.sample.clusters), self.runner)

    @property
    def used_columns(self) -> Ints:
        """The columns that the level could choose from."""
        return np.zeros(0, int) if self.level is None else self.level.used_columns

    def estimate(self, points: Points, runner: Runner) -> Floats:
        """Return points x outputs, within the range that the estimates cannot leave."""
        own = self.coefficients if points.clusters is None else self.by_cluster[points.clusters]
        none = np.zeros((len(points.x), 1))
        level = none if self.level is None else self.level.mean(points, runner)
        return self.sample.confine(own[..., 0, :] + own[..., 1, :] * level)

    def with_variance(
        self, points: Points, runner: Runner, is_bias_aware: bool
    ) -> tuple[Floats, None]:
        """Return the estimates alone."""
        return self.estimate(points, runner), None

    def with_variance_of_mean(
        self, points: Points, weight: Floats, residuals: Floats, runner: Runner
    ) -> tuple[Floats, None]:
        """Return the estimates alone."""
        return self.estimate(points, runner), None

    def slopes(self, points: Points, directions: list[Direction], runner: Runner) -> list[Floats]:
        """Return the rise over a short run."""
        return slopes_by_difference(lambda at: self.estimate(at, runner), points, directions)

    def pack(self) -> dict[str, Any]:
        """Return plain arrays."""
        level = self.level and stored.pack_ensemble(self.level)
        return {"coefficients": self.coefficients, "by_cluster": self.by_cluster, "level": level}

    @classmethod
    def unpack(cls, saved: dict[str, Any], sample: Sample) -> "Line":
        """Undo `pack`."""
        shape, n_clusters = (2, sample.n_outputs), int(sample.clusters.max()) + 1
        return cls(
            floats(saved["coefficients"], shape, "the line", True),
            floats(saved["by_cluster"], (n_clusters, *shape), "the line", True),
            saved["level"] and stored.unpack_ensemble(saved["level"], sample, 1),
            sample,
            Runner(),
        )

    @classmethod
    def unpack_member_means(cls, saved: dict[str, Any], sample: Sample) -> "Line":
        """Read the constant of formats 5 and 6, which is a mean for each member of an ensemble."""
        shape = len(saved["constants"]), sample.n_outputs
        means = floats(saved["constants"], shape, "the constants", True)
        folds = stored.unpack_folds(saved["folds"], len(means), sample)
        lines = np.stack([means, np.zeros(shape)], axis=1)
        by_cluster = lines[unseen_by(folds, np.arange(folds.shape[1]))].mean(axis=0)
        return cls(lines.mean(axis=0), by_cluster, None, sample, Runner())


def fit_constant(objective: Objective, runner: Runner) -> Line:
    """Return the constant with the least loss.

    Every row gets the same one. A mean of the other rows would move against a row's own outcome,
    which a test of calibration would take for a pattern.
    """
    root, sample = np.sqrt(objective.weight), objective.sample
    constant = least_squares(objective.multipliers * root[:, None], objective.targets[:, 0] * root)
    coefficients = np.array([constant, np.zeros(len(constant))])
    by_cluster = np.tile(coefficients, (int(sample.clusters.max()) + 1, 1, 1))
    return Line(coefficients, by_cluster, None, sample, runner)


def fit_line(
    objective: Objective, task: Task, readout: Floats, level: Ensemble, runner: Runner
) -> Line:
    """Take the slopes from a task, and then the constant from the objective.

    `readout` turns the task's effects into the objective's outputs.
    """
    sample, objective = objective.sample, replace(objective, weight=task.weight)
    values = level.mean(Points(sample.x, sample.clusters), runner)
    # Around this centre, an error in the slope leaves the constant alone.
    centre = np.average(values, weights=task.weight * (objective.multipliers**2).sum(1), axis=0)
    try:
        slopes = _slopes(task, values - centre, sample.clusters) * readout
    except DataError:
        return fit_constant(objective, runner)
    explained = (values - centre) * (objective.multipliers @ slopes[:1].T)
    constant = fit_constant(replace(objective, targets=objective.targets - explained), runner)
    lines = np.stack([constant.coefficients[0] - centre * slopes, slopes], axis=1)
    return Line(lines[0], lines[1:], level, sample, runner)


def _slopes(task: Task, level: Floats, clusters: Ints) -> Floats:
    """Return each effect's slope on the level: from all the rows, and then without each cluster."""
    rows, n_clusters = np.flatnonzero(task.weight), int(clusters.max()) + 1
    columns = np.hstack([task.multipliers, task.multipliers * level])[rows]
    parts = regress(task.target[rows], columns, Units(task.weight[rows]))[task.n_blocks + 1 :]
    influence = np.transpose([np.bincount(clusters[rows], p.influence, n_clusters) for p in parts])
    slopes = [part.value for part in parts] - np.vstack([np.zeros(len(parts)), influence])
    return _posterior_mean(slopes, influence.T @ influence, _prior(task))


def _prior(task: Task) -> list[tuple[float, Floats, Floats]]:
    """Return the mass, the mean and the covariance of each part of the slopes' prior.

    The effect may not follow the level at all, or may do so freely. With arms, one arm's outcome
    may also not follow it, as a separate fit for each arm would assume when that arm is small.
    """
    count = task.n_blocks - 1
    origin, exact, free = np.zeros(count), np.zeros((count, count)), _FREE_SLOPE**2 * np.eye(count)
    if not task.has_arms:
        return [(1, origin, exact), (1, origin, free)]
    others = np.average(task.multipliers[:, 1:], axis=0, weights=task.weight)
    shares, contrasts = [1 - others.sum(), *others], [-np.ones(count), *np.eye(count)]
    flat = [
        (2 * (1 - share) / count, -contrast / (1 - share), exact)
        for share, contrast in zip(shares, contrasts, strict=True)
    ]
    return [(1, origin, exact), (1, origin, (free + _FREE_SLOPE**2) / 2), *flat]


def _posterior_mean(
    estimates: Floats, cov: Floats, prior: list[tuple[float, Floats, Floats]]
) -> Floats:
    """Return it for each row of normal estimates, under a mixture of normal priors."""
    evidence, means = [], []
    for mass, mean, spread in prior:
        # An exact fit has no noise, and must still be invertible.
        total = cov + spread + 1e-12 * (1 + np.trace(cov)) * np.eye(len(cov))
        pull = np.linalg.solve(total, (estimates - mean).T).T
        distance = (pull * (estimates - mean)).sum(axis=1)
        evidence.append(np.log(mass) - (np.linalg.slogdet(total)[1] + distance) / 2)
        means.append(mean + pull @ spread)
    return np.asarray((softmax(evidence, axis=0)[:, :, None] * means).sum(axis=0))
