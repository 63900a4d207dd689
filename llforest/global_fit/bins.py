"""Columns cut at their quantiles, as the search for factors reads them."""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Floats, Ints

_MAX_BINS = 24


@dataclass(frozen=True, eq=False)
class Bins:
    """Column j has the bins from `starts[j]`. A bin's knot is the greatest value that it holds.

    `of_rows` lists each row's bins from `row_starts`, except those that are their column's
    `commonest`. So a dummy costs only the rows in which it is one.
    """

    starts: Ints
    knots: Floats
    means: Floats
    commonest: Ints
    row_starts: Ints
    of_rows: Ints


def cut(columns: Floats, rng: np.random.Generator) -> Bins:
    """Cut at quantiles that are shifted at random, so that an average of models has many knots."""
    n_rows = columns.shape[1]
    ranks = (np.arange(_MAX_BINS - 1) + rng.uniform(0.2, 1.8)) * n_rows / _MAX_BINS
    edges = np.sort(columns, axis=1)[:, [0, *ranks.astype(int), -1]]
    # The least value gets a bin of its own only if the column would have none but the greatest.
    knots = [np.unique(each[int(each[1] < each[-1]) :]) for each in edges]
    starts = np.cumsum([0, *map(len, knots)], dtype=np.int64)
    codes = np.empty(columns.shape, np.int32)
    for j, column in enumerate(columns):
        # Among so few knots, comparing with each is quicker than bisecting.
        codes[j] = (column > knots[j][:, None]).view(np.uint8).sum(axis=0, dtype=np.uint8)
    codes += starts[:-1, None]
    counts = np.bincount(codes.ravel())
    commonest: Ints = np.add(starts[:-1], [c.argmax() for c in np.split(counts, starts[1:-1])])
    is_listed = np.not_equal(codes.T, commonest)
    return Bins(
        starts,
        np.concatenate(knots),
        np.bincount(codes.ravel(), columns.ravel()) / counts,
        commonest,
        np.concatenate([[0], np.cumsum(is_listed.sum(axis=1))]).astype(np.int64),
        codes.T[is_listed],
    )
