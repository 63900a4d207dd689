"""Finds covariates that only say which cluster a row is in."""

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.design.design import Design
from llforest.engine.factor_codes import level_slots
from llforest.errors import some_of

# Dummies matter if those that mark one cluster, or at most two, cover these shares of the rows.
_SHARE_MARKED = {1: 0.2, 2: 0.5}
_MIN_CODES = 8


def nesting_problem(design: Design, x: Floats, clusters: Ints, name: str) -> str | None:
    """Describe the covariates that are nested in the clusters called `name`, if there are any."""
    is_factor = design.codes.n_levels(x.shape[1]) > 0
    nested = np.array([_is_cluster_code(column, clusters) for column in x.T]) & ~is_factor
    for term, factors in enumerate(design.formula.terms):
        nested[design.term_of == term] |= all(factor.columns == (name,) for factor in factors)
    spans = np.array([_spans(*each, clusters) for each in zip(x.T, is_factor, strict=True)])
    for most, share in _SHARE_MARKED.items():
        is_narrow = (spans > 0) & (spans <= most)
        if is_narrow.any(axis=0).mean() >= share:
            nested |= is_narrow.any(axis=1)
    if not nested.any():
        return None
    labels = some_of(design.labels[term] for term in np.unique(design.term_of[nested]))
    return (
        f"{labels} is nested in the clusters ({name!r}), and so is not controlled for: a row's own "
        "cluster is never in the trees that predict it. The estimates are pooled across clusters, "
        "not fixed-effects estimates."
    )


def _spans(column: Floats, is_factor: bool, clusters: Ints) -> Ints:
    """Count the clusters that share each row's level, or its being other than zero."""
    slots = level_slots(column) if is_factor else 1 * (np.nan_to_num(column) != 0)
    n_clusters = int(clusters.max()) + 1
    cells = pd.unique(slots.astype(np.int64) * n_clusters + clusters)
    # Three stands for any more, so that a wide matrix's counts take little memory.
    counts = np.minimum(np.bincount(cells // n_clusters), 1 + max(_SHARE_MARKED)).astype(np.int8)
    counts[0] = 0
    return np.asarray(counts[slots])


def _is_cluster_code(column: Floats, clusters: Ints) -> bool:
    """Whether a column numbers the clusters, one by one."""
    n_clusters = int(clusters.max()) + 1
    if not _MIN_CODES <= n_clusters < len(clusters) or np.ptp(column) != n_clusters - 1:
        return False
    codes = np.empty(n_clusters)
    codes[clusters] = column
    return np.array_equal(codes[clusters], column) and bool(np.all(np.diff(np.sort(codes)) == 1))


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Whether each `inner` group lies in one `outer` group. Both are numbered from zero."""
    outer_of = np.empty(inner.max() + 1, outer.dtype)
    outer_of[inner] = outer
    return np.array_equal(outer_of[inner], outer)
