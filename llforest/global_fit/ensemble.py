"""Global models that each left out a fold of the clusters, and so can predict it out of bag."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from llforest._typing import Array, Floats, Ints
from llforest.engine.queries import Points
from llforest.engine.runner import Runner
from llforest.engine.terms import Terms
from llforest.global_fit.models import GlobalModel, as_columns, combined
from llforest.inference.random_effects import LevelEffects, total_at

N_FOLDS = 4
# The blocks' size is fixed, so that rounding cannot depend on the number of workers.
_BLOCK = 2048


@dataclass(frozen=True, eq=False)
class Ensemble:
    """`folds` is repeats x clusters. Member ``repeat * N_FOLDS + fold`` did not see that fold.

    The members read the `terms` as their columns. Any `pooled` factors are added to their mean.
    A search in which indices did far worse than products `rules_out_indices` for the next.
    """

    terms: Terms
    members: tuple[GlobalModel, ...]
    folds: Ints
    pooled: tuple[LevelEffects, ...] = ()
    rules_out_indices: bool = False

    def read_out(self, readout: Floats) -> "Ensemble":
        """Return the ensemble whose outputs are these outputs times a matrix.

        Only the level reads the adjusters. No readout includes it with them, so they are dropped.
        """
        members = []
        for member in (combined([each], [readout]) for each in self.members):
            weights = np.ascontiguousarray(member.indices.weights[:, : len(self.terms)])
            members.append(replace(member, indices=replace(member.indices, weights=weights)))
        pooled = tuple(each.read_out(readout) for each in self.pooled)
        return replace(self, members=tuple(members), pooled=pooled)

    def mean(self, points: Points, runner: Runner, adjusters: Floats | None = None) -> Floats:
        """Return points x outputs. Points that have clusters get only the members without them."""
        of_members = self._by_block(_mean, points, runner, adjusters)
        return np.asarray(of_members + total_at(self.pooled, points))

    def mean_and_variance(self, points: Points, runner: Runner) -> tuple[Floats, Floats]:
        """Return the `mean`, and the variance of all the members' values."""
        both = self._by_block(_mean_and_variance, points, runner, None)
        return both[:, 0] + total_at(self.pooled, points), both[:, 1]

    def by_member(self, x: Floats, runner: Runner) -> Floats:
        """Return members x rows x outputs."""
        return self._by_block(_by_member, Points(x), runner, None).transpose(1, 0, 2)

    def _by_block(
        self, task: "_Task", points: Points, runner: Runner, adjusters: Floats | None
    ) -> Floats:
        n_points = len(points.x)
        further = np.zeros((n_points, 0)) if adjusters is None else adjusters
        blocks = [slice(start, start + _BLOCK) for start in range(0, max(1, n_points), _BLOCK)]
        chunks = [(points.take(block), further[block]) for block in blocks]
        shared = _Shared(replace(self, pooled=()))
        return np.concatenate(runner.map(task, shared, chunks, "Predicting globally"))

    @property
    def has_indices(self) -> bool:
        """Whether the search kept any."""
        return any(len(member.indices.weights) for member in self.members)

    @property
    def used_columns(self) -> Ints:
        """The columns that the members could choose from, and the pooled factors."""
        return np.append(self.terms.column, [each.column for each in self.pooled]).astype(int)

    def columns(self, x: Floats, adjusters: Floats | None = None) -> Floats:
        """Return what the members read. Only the level needs the adjusters."""
        further = np.zeros((len(x), 0)) if adjusters is None else adjusters
        return as_columns(self.terms, x, np.arange(len(x)), further)


def unseen_by(folds: Ints, clusters: Ints) -> Ints:
    """Return repeats x clusters, of the members that left each cluster out."""
    return np.asarray(folds[:, clusters] + N_FOLDS * np.arange(len(folds))[:, None])


@dataclass(frozen=True, eq=False)
class _Shared:
    """A cluster sends each field of the shared data once, so the members must be within one."""

    ensemble: Ensemble


_Task = Callable[[_Shared, tuple[Points, Floats], Array], Floats]


def _mean(shared: _Shared, chunk: tuple[Points, Floats], cancelled: Array) -> Floats:
    ensemble, points = shared.ensemble, chunk[0]
    columns, members = ensemble.columns(points.x, chunk[1]), ensemble.members
    if points.clusters is None:
        return np.asarray(np.mean([member.evaluate(columns) for member in members], axis=0))
    total = np.zeros((len(points.x), members[0].products.coefficients.shape[1]))
    for position, member in enumerate(members):
        repeat, fold = divmod(position, N_FOLDS)
        own = np.flatnonzero(ensemble.folds[repeat, points.clusters] == fold)
        total[own] += member.evaluate(columns.take(own, axis=1))
    return total / len(ensemble.folds)


def _by_member(shared: _Shared, chunk: tuple[Points, Floats], cancelled: Array) -> Floats:
    columns = shared.ensemble.columns(chunk[0].x)
    return np.stack([member.evaluate(columns) for member in shared.ensemble.members], axis=1)


def _mean_and_variance(shared: _Shared, chunk: tuple[Points, Floats], cancelled: Array) -> Floats:
    values, points = _by_member(shared, chunk, cancelled), chunk[0]
    own = values
    if points.clusters is not None:
        members = unseen_by(shared.ensemble.folds, points.clusters).T
        own = np.take_along_axis(values, members[:, :, None], axis=1)
    return np.stack([own.mean(axis=1), values.var(axis=1, ddof=1)], axis=1)
