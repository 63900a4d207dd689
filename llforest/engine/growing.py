"""Grows a forest in chunks of little bags."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import pdtr

from llforest._typing import Array, Floats
from llforest.core.grow.grower import grow_bags
from llforest.core.grow.relabel import Relabeller
from llforest.core.predict.local_quantiles import LARGEST_WHOLE_LEAF
from llforest.engine.columns import SortedColumns, sort_columns
from llforest.engine.equation import Equation, build_equation
from llforest.engine.forest import Forest, join_parts
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.sampling import SamplingPlan, plan_sampling
from llforest.engine.terms import Terms
from llforest.options import ListedColumns, Options

# Enough work to hide a chunk's set-up, and little enough to keep its buffers small.
_MIN_ROWS_PER_CHUNK, _ROWS_PER_CHUNK = 12_000, 100_000
_CHUNKS_PER_WORKER = 8


@dataclass(frozen=True, eq=False)
class SplitRule:
    """How nodes are labelled, and their leaves ordered. The equation's terms give the trend."""

    equation: Equation
    relabeller: Callable[..., Relabeller]
    leaf_order: Floats | None


@dataclass(frozen=True, eq=False)
class GrowJob:
    """All that a worker needs to grow any bag of a forest."""

    columns: SortedColumns
    plan: SamplingPlan
    rule: SplitRule
    options: Options

    @property
    def tried_cdf(self) -> Floats:
        """The Poisson distribution function of the number of columns that a node tries."""
        return np.asarray(pdtr(np.arange(len(self.columns.slot)), self.options.mtry))


def grow_forest(
    sample: Sample, columns: SortedColumns, options: Options, split_terms: Terms, runner: Runner
) -> Forest:
    """Grow a forest. Bag b depends on the seed and b alone.

    Nodes are split on the residuals of a ridge on `split_terms`. Without any, splits are CART's.
    """
    if not isinstance(options.tree_variables, ListedColumns):
        return _grow_on_all(sample, columns, options, split_terms, runner)
    kept = np.array(options.tree_variables.columns, np.int32)
    fewer = sort_columns(np.take(sample.x, kept, axis=1))
    options = replace(options, mtry=min(len(kept), options.mtry or len(kept)))
    forest = _grow_on_all(sample, fewer, options, split_terms, runner)
    # A split's feature is twice its column, plus the side that missing values take.
    features = forest.nodes["feature"]
    is_split = features >= 0
    features[is_split] = 2 * kept[features[is_split] // 2] + features[is_split] % 2
    return forest


def _grow_on_all(
    sample: Sample, columns: SortedColumns, options: Options, split_terms: Terms, runner: Runner
) -> Forest:
    plan = plan_sampling(sample.clusters, options)
    rule = SplitRule(build_equation(sample, split_terms), sample.relabeller, sample.leaf_order)
    n_bags = options.n_bags
    rows_per_bag = plan.max_split_rows * options.ci_group_size
    step = max(
        n_bags // (_CHUNKS_PER_WORKER * runner.n_workers), _MIN_ROWS_PER_CHUNK // rows_per_bag
    )
    step = max(1, min(step, _ROWS_PER_CHUNK // rows_per_bag))
    chunks = [(first, min(step, n_bags - first)) for first in range(0, n_bags, step)]
    job = GrowJob(columns, plan, rule, options)
    with closing(runner.stream(_grow, job, chunks, "Growing trees")) as parts:
        return join_parts(parts, n_bags, len(sample.x), options.ci_group_size)


def _grow(job: GrowJob, bags: tuple[int, int], cancelled: Array) -> tuple[Array, ...]:
    part = grow_bags(job, *bags, cancelled)
    if job.rule.leaf_order is not None:
        trees = Forest(*part, len(job.columns.x), job.options.ci_group_size)
        _sort_large_leaves(trees, job.rule.leaf_order)
    return part


def _sort_large_leaves(trees: Forest, values: Floats) -> None:
    # Evenly spaced rows of such a leaf are then its own quantiles, and stand for it closely.
    for start, size in zip(*trees.leaves_of_size(LARGEST_WHOLE_LEAF + 1), strict=True):
        rows = trees.rows[start : start + size]
        rows[:] = rows[np.argsort(values[rows], kind="stable")]
