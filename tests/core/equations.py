"""A sample for each shape of local equation, and a forest grown on it."""

from dataclasses import replace

import numpy as np

from llforest.engine.columns import sort_columns
from llforest.engine.equation import build_equation
from llforest.engine.growing import grow_forest
from llforest.engine.large_leaves import plan_sums, sum_large_leaves
from llforest.engine.runner import Runner
from llforest.engine.sample import EffectSample, Sample
from llforest.engine.smoother import Smoother
from llforest.engine.terms import LINEAR, candidate_terms
from llforest.families.quantile import QuantileSample
from llforest.options import Options

LINEAR_KINDS = ["mean", "effect", "instrumented", "three means", "three effects", "coded effects"]


def sample_of(x, y, kind="mean", w=None, z=None, weight=None, clusters=None, levels=None):
    """Further outcomes and treatments are made from the first, and are correlated with it."""
    rng = np.random.default_rng(len(x))
    clusters = np.arange(len(x), dtype=np.int32) if clusters is None else clusters
    y, others = y[:, None], rng.normal(size=(len(x), 2))
    if kind == "quantile":
        return QuantileSample(x, y, clusters, weight, levels=np.array(levels))
    if kind.endswith(("mean", "means")):
        outcomes = y if kind == "mean" else np.hstack([y, others + np.sign(y)])
        return Sample(x, outcomes, clusters, weight)
    w = w[:, None]
    return EffectSample(
        x,
        y,
        clusters,
        weight,
        treatments=np.hstack([w, 0.5 * w + others]) if kind.endswith("effects") else w,
        instruments=z[:, None] if kind == "instrumented" else None,
        coding=rng.normal(size=(3, 3)) + 2 * np.eye(3) if kind == "coded effects" else None,
    )


def linear_terms(x, wanted=True):
    terms = candidate_terms(Sample(x, x[:, :0], np.arange(len(x))))
    return terms.take((terms.kind == LINEAR) & wanted)


def options_for(sample, **options):
    return Options(**{"mtry": sample.x.shape[1], "ll_split_cutoff": 0, "seed": 1, **options})


def grow(sample, num_trees, detrend=False, **options):
    options = options_for(sample, num_trees=num_trees, **options)
    terms = linear_terms(sample.x, detrend)
    return grow_forest(sample, sort_columns(sample.x, sample.factors), options, terms, Runner())


def smoother_summing(min_size, forest, sample, terms, carried=None, penalties=None):
    """The leaves of at least `min_size` rows enter through their sums, whatever that costs."""
    equation = build_equation(sample, terms, carried)
    plan = replace(plan_sums(forest, equation, penalties), min_size=min_size)
    large_leaves = sum_large_leaves(forest, equation, plan, Runner())
    assert (large_leaves is not None) == (min_size <= forest.largest_leaf)
    return Smoother(forest, equation, terms, plan, large_leaves)
