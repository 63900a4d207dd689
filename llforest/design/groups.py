"""Cuts rows into labelled groups."""

from itertools import pairwise

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.design.columns import Column, require_finite
from llforest.design.text import check_factor

# A numeric column with no more distinct values than this gets one group for each.
MAX_DISCRETE_VALUES = 12
MISSING_LABEL = "(missing)"


def group_rows(columns: list[Column], n_bins: int) -> tuple[Ints, pd.Index]:
    """Return each row's group, and the labels of the combinations that occur."""
    cuts = [_cut(column, n_bins) for column in columns]
    combinations, groups = np.unique(
        np.column_stack([codes for codes, _ in cuts]), axis=0, return_inverse=True
    )
    labels = [
        pd.Index([names[code] for code in codes], name=column.name)
        for codes, (_, names), column in zip(combinations.T, cuts, columns, strict=True)
    ]
    return groups.ravel(), labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)


def _cut(column: Column, n_bins: int) -> tuple[Ints, list[object]]:
    present = column.values[~column.missing]
    labels: list[object]
    if column.kind == "text":
        check_factor(column)
    if column.is_factor or len(np.unique(present)) <= max(n_bins, MAX_DISCRETE_VALUES):
        factor = column.as_factor().compact()
        codes, labels = factor.codes, list(factor.levels)
    else:
        require_finite(present, column.name)
        levels = np.linspace(0, 1, n_bins + 1)[1:]
        tops = np.unique(np.quantile(present, levels, method="inverted_cdf"))
        codes = np.searchsorted(tops, column.values)
        edges = _edge_names(column, np.append(present.min(), tops))
        labels = [f"({low}, {high}]" for low, high in pairwise(edges)]
        labels[0] = "[" + str(labels[0])[1:]
    return np.where(column.missing, len(labels), codes), [*labels, MISSING_LABEL]


def _edge_names(column: Column, edges: Floats) -> list[str]:
    if column.kind in ("date", "duration"):
        times = Column(column.name, column.kind, edges).to_series()
        return [str(time).removesuffix(" 00:00:00") for time in times]
    for digits in range(4, 18):
        # Whole parts are never rounded, so that a year stays a year.
        names = [
            f"{edge:.0f}" if abs(edge) >= 10**digits else f"{edge:.{digits}g}" for edge in edges
        ]
        if len(set(names)) == len(set(edges.tolist())):
            break
    return names
