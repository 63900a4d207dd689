"""Grows a forest in chunks of little bags."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np
from scipy.special import pdtr

from llforest._typing import Array, Floats
from llforest.core.grow import grow_bags
from llforest.core.local_quantiles import LARGEST_WHOLE_LEAF
from llforest.engine.columns import SortedColumns
from llforest.engine.equation import Equation, build_equation
from llforest.engine.forest import Forest, join_parts
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.sampling import SamplingPlan, plan_sampling
from llforest.engine.settings import ForestSettings
from llforest.engine.terms import Terms

# Enough work to hide a chunk's set-up, and little enough to keep its buffers small.
_MIN_ROWS_PER_CHUNK, _ROWS_PER_CHUNK = 12_000, 100_000
_CHUNKS_PER_WORKER = 8


@dataclass(frozen=True, eq=False)
class Detrending:
    """The ridge whose residuals a node is split on. Without terms, splits are CART's."""

    terms: Terms
    lam: float = 0.0
    cutoff: int = 0
    by_term: bool = False


@dataclass(frozen=True, eq=False)
class SplitRule:
    """What the relabelling kernel reads."""

    equation: Equation
    quantiles: Floats | None
    stabilize: bool
    trend_penalty: Floats
    penalty_by_term: bool
    trend_cutoff: int


@dataclass(frozen=True, eq=False)
class GrowJob:
    """All that a worker needs to grow any bag of a forest."""

    columns: SortedColumns
    plan: SamplingPlan
    rule: SplitRule
    options: ForestSettings
    seed: int

    @property
    def tried_cdf(self) -> Floats:
        """The Poisson distribution function of the number of columns that a node tries."""
        return np.asarray(pdtr(np.arange(len(self.columns.slot)), self.options.mtry))


def grow_forest(
    sample: Sample,
    columns: SortedColumns,
    settings: ForestSettings,
    detrending: Detrending,
    seed: int,
    runner: Runner,
) -> Forest:
    """Grow a forest. Bag b depends on the seed and b alone."""
    plan = plan_sampling(sample.clusters, settings)
    rule = SplitRule(
        equation=build_equation(sample, detrending.terms),
        quantiles=sample.quantiles,
        stabilize=settings.stabilize_splits,
        trend_penalty=np.full((sample.n_blocks, len(detrending.terms)), float(detrending.lam)),
        penalty_by_term=detrending.by_term,
        trend_cutoff=detrending.cutoff,
    )
    n_bags = settings.n_bags
    rows_per_bag = plan.max_split_rows * settings.ci_group_size
    step = max(
        n_bags // (_CHUNKS_PER_WORKER * runner.n_workers), _MIN_ROWS_PER_CHUNK // rows_per_bag
    )
    step = max(1, min(step, _ROWS_PER_CHUNK // rows_per_bag))
    chunks = [(first, min(step, n_bags - first)) for first in range(0, n_bags, step)]
    job = GrowJob(columns, plan, rule, settings, seed)
    with closing(runner.stream(_grow, job, chunks, "Growing trees")) as parts:
        return join_parts(parts, n_bags, len(sample.outcome), settings.ci_group_size)


def _grow(job: GrowJob, bags: tuple[int, int], cancelled: Array) -> tuple[Array, ...]:
    part = grow_bags(job, *bags, cancelled)
    if job.rule.quantiles is not None:
        trees = Forest(*part, len(job.columns.x), job.options.ci_group_size)
        _sort_large_leaves(trees, job.rule.equation.outcome)
    return part


def _sort_large_leaves(trees: Forest, outcome: Floats) -> None:
    # Evenly spaced rows of such a leaf are then its own quantiles, and stand for it closely.
    for start, size in zip(*trees.leaves_of_size(LARGEST_WHOLE_LEAF + 1), strict=True):
        rows = trees.rows[start : start + size]
        rows[:] = rows[np.argsort(outcome[rows], kind="stable")]
