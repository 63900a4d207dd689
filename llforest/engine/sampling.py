"""How many clusters each bag and tree draws."""

import math
from dataclasses import dataclass

import numpy as np

from llforest._typing import Ints
from llforest.errors import DataError
from llforest.options import Options


@dataclass(frozen=True, eq=False)
class SamplingPlan:
    """Rows grouped by cluster, the sizes of the draws, and the most rows that they can hold."""

    cluster_starts: Ints
    cluster_rows: Ints
    bag_clusters: int
    tree_clusters: int
    split_clusters: int
    rows_per_cluster: int
    honest: bool
    max_split_rows: int
    max_fill_rows: int


def plan_sampling(clusters: Ints, options: Options) -> SamplingPlan:
    """Plan the draws, given each row's cluster as a code from zero."""
    sizes = np.bincount(clusters)
    n_clusters = len(sizes)
    bag = n_clusters // 2 if options.ci_group_size > 1 else n_clusters
    tree = min(bag, math.floor(n_clusters * options.sample_fraction + 1e-9))
    needed = 2 if options.honesty else 1
    if tree < needed:
        unit = "rows" if n_clusters == len(clusters) else "clusters"
        raise DataError(
            f"Too few {unit}: with sample_fraction={options.sample_fraction:g}, each tree would "
            f"draw {tree} of the {n_clusters} and needs {needed}. Use more {unit} or a larger "
            "sample_fraction."
        )
    split = fill = tree
    if options.honesty:
        split = min(tree - 1, math.ceil(tree * options.honesty_fraction))
        fill = tree - split
    rows_per_cluster = int(sizes.min() if options.equalize_cluster_weights else sizes.max())
    largest = np.sort(np.minimum(sizes, rows_per_cluster))[::-1]
    return SamplingPlan(
        cluster_starts=np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32),
        cluster_rows=np.argsort(clusters, kind="stable").astype(np.int32),
        bag_clusters=bag,
        tree_clusters=tree,
        split_clusters=split,
        rows_per_cluster=rows_per_cluster,
        honest=options.honesty,
        max_split_rows=int(largest[:split].sum()),
        max_fill_rows=int(largest[:fill].sum()),
    )


def derive_seed(seed: int, purpose: str) -> int:
    """Return a seed for one part of a fit, unrelated to any other part's."""
    sequence = np.random.SeedSequence([seed, *purpose.encode()])
    return int(sequence.generate_state(1, np.uint64)[0])


def some_rows(n_rows: int, most: int, seed: int) -> Ints:
    """Return all rows, or a random `most` of them, in order."""
    if n_rows <= most:
        return np.arange(n_rows)
    rng = np.random.default_rng(derive_seed(seed, "rows"))
    return np.sort(rng.choice(n_rows, most, replace=False))
