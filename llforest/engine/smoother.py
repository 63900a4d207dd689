"""A forest joined to a local equation, and the passes that evaluate it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from llforest._typing import Array, Floats, Ints
from llforest.core.predict import local_fit
from llforest.core.routing import leaf_starts
from llforest.engine.equation import Equation, Penalties, build_equation
from llforest.engine.forest import Forest, join_reached
from llforest.engine.large_leaves import LargeLeaves, SumsPlan, plan_sums, sum_large_leaves
from llforest.engine.queries import Points, Queries, QueryBlocks, block_bounds, largest_block
from llforest.engine.runner import Runner, Task
from llforest.engine.sample import Sample
from llforest.engine.sharded import AnyForest
from llforest.engine.terms import Terms


@dataclass(frozen=True, eq=False)
class VarianceParts:
    """The delta-method variance, and the fit to the carried residuals, as points x outputs."""

    delta: Floats
    bias: Floats


@dataclass(frozen=True, eq=False)
class Smoother:
    """What the prediction kernels share.

    A sharded forest's `large_leaves` are summed block by block, by the same `plan`.
    """

    forest: AnyForest
    equation: Equation
    terms: Terms
    plan: SumsPlan | None = None
    large_leaves: LargeLeaves | None = None

    def estimates(
        self,
        points: Points,
        penalties: Penalties,
        runner: Runner,
        kernel: Callable[..., Floats] = local_fit.estimate_path,
    ) -> Floats:
        """Return points x candidates x outputs."""
        return self._stacked(kernel, points, penalties, runner)

    def variances(
        self, points: Points, penalties: Penalties, runner: Runner
    ) -> tuple[Floats, VarianceParts]:
        """Return the `estimates`, and what the first candidate's standard errors need."""
        parts = self._stacked(local_fit.estimate_with_variance, points, penalties, runner)
        return parts[:, 2:], VarianceParts(np.array(parts[:, 0]), np.array(parts[:, 1]))

    def squared_weights(self, points: Points, penalties: Penalties, runner: Runner) -> Floats:
        """Return the sum of squares of each row of `outcome_weights`."""
        return self._stacked(local_fit.squared_weights, points, penalties, runner)

    def slopes(self, points: Points, penalties: Penalties, runner: Runner) -> Floats:
        """Return the local slopes, as points x outputs x terms."""
        return self._stacked(local_fit.estimate_slopes, points, penalties, runner)

    def outcome_weights(
        self, points: Points, penalties: Penalties, runner: Runner, readout_row: int = 0
    ) -> Any:
        """Return the sparse matrix that turns training outcomes into one effect, or into means."""
        from scipy import sparse

        kernel = partial(local_fit.outcome_weights, readout_row=readout_row)
        parts, order = self._run(kernel, points, penalties, runner)
        blocks = [sparse.csr_matrix(part, (len(part[2]) - 1, self.forest.n_rows)) for part in parts]
        return sparse.vstack(blocks, format="csr")[np.argsort(order)].sorted_indices()

    def _stacked(
        self, kernel: Callable[..., Floats], points: Points, penalties: Penalties, runner: Runner
    ) -> Floats:
        parts, order = self._run(kernel, points, penalties, runner)
        stacked = np.empty((len(order), *parts[0].shape[1:]))
        stacked[order] = np.concatenate(parts)
        return stacked

    def _run(
        self, kernel: Callable[..., Any], points: Points, penalties: Penalties, runner: Runner
    ) -> tuple[list[Any], Ints]:
        """Return the kernel's result for each block, and the order of the points in them."""
        task: Task[Any] = partial(_apply, kernel, penalties)
        if isinstance(self.forest, Forest):
            blocks, order = self._blocks(points, largest_block(self.forest), runner)
            return runner.map(task, self, blocks, "Predicting"), order
        forest = self.forest.within_reach()
        if isinstance(forest, Forest):
            local = _with_large_leaves(replace(self, forest=forest), forest, runner)
            return local._run(kernel, points, penalties, runner)
        largest = forest.largest_block(is_out_of_bag=points.clusters is not None)
        blocks, order = self._blocks(points, largest, runner)
        task = partial(_apply_to_leaves, task)
        rest = _WithoutForest(self.equation, self.terms, self.plan)
        return runner.map(task, rest, forest.with_leaves(blocks), "Predicting"), order

    def _blocks(self, points: Points, largest: int, runner: Runner) -> tuple[QueryBlocks, Ints]:
        bounds = block_bounds(len(points.x), self.forest.n_trees, largest, runner.n_workers)
        order: Ints = np.arange(len(points.x))
        if len(bounds):
            # Neighbouring queries share leaves and rows, which then stay in the cache.
            tree = self.forest.alone(0)
            positions = leaf_starts(tree.nodes, tree.sets, np.ascontiguousarray(points.x))
            order = np.argsort(positions, kind="stable")
        return QueryBlocks(points, self.terms, np.split(order, bounds)), order


@dataclass(frozen=True, eq=False)
class _WithoutForest:
    equation: Equation
    terms: Terms
    plan: SumsPlan | None


def _apply_to_leaves(
    task: Task[Any], rest: _WithoutForest, chunk: tuple[Queries, list[Forest]], cancelled: Array
) -> Any:
    queries, forest = chunk[0], join_reached(chunk[1])
    smoother = Smoother(forest, rest.equation, rest.terms, rest.plan)
    return task(_with_large_leaves(smoother, forest, Runner(1, False)), queries, cancelled)


def _apply(
    kernel: Callable[..., Any],
    penalties: Penalties,
    smoother: Smoother,
    queries: Queries,
    cancelled: Array,
) -> Any:
    return kernel(smoother, queries, penalties, cancelled)


def build_smoother(
    forest: AnyForest,
    sample: Sample,
    terms: Terms,
    runner: Runner,
    carried: Floats | None = None,
    penalties: Penalties | None = None,
) -> Smoother:
    """Lay out the local equation, and sum the large leaves, for any penalties or for these."""
    equation = build_equation(sample, terms, carried)
    plan = plan_sums(forest, equation, penalties) if sample.is_linear else None
    smoother = Smoother(forest, equation, terms, plan)
    return _with_large_leaves(smoother, forest, runner) if isinstance(forest, Forest) else smoother


def _with_large_leaves(smoother: Smoother, forest: Forest, runner: Runner) -> Smoother:
    if smoother.plan is None:
        return smoother
    large_leaves = sum_large_leaves(forest, smoother.equation, smoother.plan, runner)
    return replace(smoother, large_leaves=large_leaves)
