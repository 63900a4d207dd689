"""A forest joined to a local equation, and the passes that evaluate it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from llforest._typing import Array, Floats, Ints
from llforest.core.predict import local_fit
from llforest.core.predict.local_system import leaf_grams
from llforest.core.routing import leaf_starts
from llforest.engine.equation import Equation, Penalties, build_equation
from llforest.engine.forest import Forest
from llforest.engine.queries import Points, Queries, QueryBlocks, block_bounds
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.terms import Terms

_LEAVES_PER_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class LargeLeaves:
    """Gram matrices of the leaves with at least `min_size` rows, by their start."""

    min_size: int
    starts: Ints
    grams: Floats


@dataclass(frozen=True, eq=False)
class VarianceParts:
    """The delta-method variance, and the fit to the carried residuals, as points x outputs."""

    delta: Floats
    bias: Floats


@dataclass(frozen=True, eq=False)
class Smoother:
    """What the prediction kernels share."""

    forest: Forest
    equation: Equation
    terms: Terms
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
        n_points = len(points.x)
        bounds = block_bounds(n_points, self.forest, runner.n_workers)
        order: Ints = np.arange(n_points)
        if len(bounds):
            # Neighbouring queries share leaves and rows, which then stay in the cache.
            positions = leaf_starts(self.forest.tree(0)[0], np.ascontiguousarray(points.x))
            order = np.argsort(positions, kind="stable")
        blocks = QueryBlocks(points, self.terms, np.split(order, bounds))
        return runner.map(partial(_apply, kernel, penalties), self, blocks, "Predicting"), order


def _apply(
    kernel: Callable[..., Any],
    penalties: Penalties,
    smoother: Smoother,
    queries: Queries,
    cancelled: Array,
) -> Any:
    return kernel(smoother, queries, penalties, cancelled)


def build_smoother(
    forest: Forest, sample: Sample, terms: Terms, runner: Runner, carried: Floats | None = None
) -> Smoother:
    """Lay out the local equation, and summarise the forest's large leaves for it."""
    equation = build_equation(sample, terms, carried)
    smoother = Smoother(forest, equation, terms)
    # At this size, a leaf's matrices take no more than 8 bytes for each of its rows.
    min_size = equation.n_grams * equation.matrix.shape[1] ** 2
    starts, sizes = forest.leaves_of_size(min_size)
    if len(starts) == 0 or not sample.is_linear:
        return smoother
    chunks = [
        (starts[first : first + _LEAVES_PER_CHUNK], sizes[first : first + _LEAVES_PER_CHUNK])
        for first in range(0, len(starts), _LEAVES_PER_CHUNK)
    ]
    grams = np.concatenate(runner.map(_summarise, smoother, chunks, "Summarising leaves"))
    return Smoother(forest, equation, terms, LargeLeaves(min_size, starts, grams))


def _summarise(smoother: Smoother, leaves: tuple[Ints, Ints], cancelled: Array) -> Floats:
    return leaf_grams(smoother.equation, smoother.forest.rows, *leaves, cancelled)
