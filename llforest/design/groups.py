"""Cuts rows into labelled groups."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.design.columns import Column, read_column, require_finite
from llforest.design.text import check_factor, check_spellings
from llforest.errors import DataError, OptionError, did_you_mean
from llforest.options import whole

# A numeric column with no more distinct values than this gets one group for each.
MAX_DISCRETE_VALUES = 12
MISSING_LABEL = "(missing)"
DEFAULT_BINS = 5
_MAX_GROUPS = 2000
_ID_WORDS = {
    "code",
    "fips",
    "id",
    "identifier",
    "ids",
    "naics",
    "postcode",
    "sic",
    "zip",
    "zipcode",
}
_ENTITIES = {
    *("bank", "block", "branch", "city", "class", "classroom", "clinic", "cluster", "company"),
    *("country", "county", "district", "employer", "family", "firm", "group", "hospital"),
    *("household", "individual", "industry", "market", "municipality", "occupation", "person"),
    *("plant", "province", "psu", "region", "school", "sector", "site", "state", "store"),
    *("strata", "stratum", "subject", "teacher", "town", "tract", "unit", "village", "worker"),
}
_ID_SUFFIX = re.compile(r"(.+?)_?(id|code|fips?|icp|no|nr|num|number)?")


@dataclass(frozen=True)
class Grouping:
    """Each row's group, the labels of the groups, and the columns that were cut at quantiles."""

    groups: Ints
    labels: pd.Index
    binned: list[Column]


def has_identifier_name(column: Column) -> bool:
    """Whether a column of whole numbers is named like an ID, or like what IDs are given to."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", column.name).casefold()
    words = set(re.findall(r"[^\W\d_]+", spaced))
    stem = _ID_SUFFIX.fullmatch(spaced)
    is_named = bool(words & _ID_WORDS) or spaced in ("nr", "pid", "hhid", "uid", "sid", "fcode")
    return column.is_whole and (is_named or (stem is not None and stem[1] in _ENTITIES))


def group_rows(columns: list[Column], identifiers: list[bool], groups: Any) -> Grouping:
    """Cross the columns. `groups` is a number of bins, their edges, or a dict of those by name."""
    cuts, binned = [], []
    for column, is_identifier, bins in zip(
        columns, identifiers, _bins_of(columns, identifiers, groups), strict=True
    ):
        if not isinstance(bins, int):
            codes, names = _cut_at(column, _read_edges(column, bins))
        elif is_identifier or not _is_continuous(column, bins):
            codes, names = _by_value(column)
        else:
            codes, names = _cut_at(column, _quantile_edges(column, bins))
            binned.append(column)
        missing = MISSING_LABEL if MISSING_LABEL not in names else "(missing value)"
        cuts.append((np.where(column.missing, len(names), codes), [*names, missing]))
    combinations, membership = np.unique(
        np.column_stack([codes for codes, _ in cuts]), axis=0, return_inverse=True
    )
    if len(combinations) > _MAX_GROUPS:
        raise DataError(
            f"by gives {len(combinations)} groups, too many for a table. Use fewer columns, and "
            "none that identifies rows."
        )
    labels = [
        pd.Index([names[code] for code in codes], name=column.name)
        for codes, (_, names), column in zip(combinations.T, cuts, columns, strict=True)
    ]
    index = labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)
    return Grouping(membership.ravel(), index, binned)


def bin_count(groups: Any) -> int | None:
    """Return the number of bins that `groups` asks for, or None if it gives edges."""
    if isinstance(groups, Iterable) and not isinstance(groups, str):
        return None
    return int(whole(2, 1000)("groups, unless it lists bin edges,", groups))


def _is_continuous(column: Column, n_bins: int) -> bool:
    n_values = len(np.unique(column.values[~column.missing]))
    return not column.is_factor and n_values > max(n_bins, MAX_DISCRETE_VALUES)


def _bins_of(columns: list[Column], identifiers: list[bool], groups: Any) -> list[Any]:
    """Return a number of bins, or edges, for each column."""
    names = [column.name for column in columns]
    if isinstance(groups, Mapping):
        for name in groups.keys() - set(names):
            raise OptionError(
                f"groups names {name!r}, which is not in by.{did_you_mean(name, names)}"
            )
        chosen = [groups.get(name, DEFAULT_BINS) for name in names]
        return [bin_count(bins) or bins for bins in chosen]
    if (count := bin_count(groups)) or len(columns) == 1:
        return [count or groups] * len(columns)
    takes_edges = [
        _is_continuous(column, DEFAULT_BINS) and not is_identifier
        for column, is_identifier in zip(columns, identifiers, strict=True)
    ]
    if sum(takes_edges) != 1:
        raise OptionError(
            f"Say which column the bin edges are for, as in groups={{{names[0]!r}: [...]}}."
        )
    return [groups if takes else DEFAULT_BINS for takes in takes_edges]


def _by_value(column: Column) -> tuple[Ints, list[Any]]:
    if column.kind == "text":
        (check_spellings if len(column.levels) > MAX_DISCRETE_VALUES else check_factor)(column)
    factor = column.as_factor().compact()
    levels: list[Any] = list(factor.levels)
    if len({" ".join(str(level).split()) for level in levels}) < len(levels):
        levels = [repr(level).replace(" ", r"\x20") for level in levels]
    return factor.codes, levels


def _quantile_edges(column: Column, n_bins: int) -> Floats:
    present = column.values[~column.missing]
    require_finite(present, column.name)
    levels = np.linspace(0, 1, n_bins + 1)[1:]
    return np.append(present.min(), np.unique(np.quantile(present, levels, method="inverted_cdf")))


def _read_edges(column: Column, edges: Any) -> Floats:
    if column.is_factor:
        raise OptionError(f"Bin edges need numbers or dates, and {column.name!r} holds labels.")
    given = read_column(pd.Series(list(edges), dtype=object), "groups")
    if column.kind == "date" and given.kind == "text":
        given = read_column(pd.to_datetime(pd.Series(list(edges)), errors="coerce"), "groups")
    kind = "number" if column.kind == "bool" else column.kind
    rising = np.all(given.values[1:] > given.values[:-1]) and not given.missing.any()
    if given.kind != kind or len(given.values) == 0 or not rising:
        raise OptionError(
            f"The bin edges for {column.name!r} must be {kind}s in increasing order, not {edges!r}."
        )
    return given.in_zone(column.zone).values


def _cut_at(column: Column, edges: Floats) -> tuple[Ints, list[Any]]:
    """Return bins that are closed on the right. Rows beyond the edges get bins of their own.

    A first edge that is the column's least value only says where the bins start, so the first bin
    is then closed on the left too.
    """
    names = _edge_names(column, edges)
    inner = [f"({low}, {high}]" for low, high in pairwise(names)]
    codes = np.searchsorted(edges, column.values)
    if inner and not (column.values < edges[0]).any():
        inner[0] = "[" + inner[0][1:]
        codes = np.maximum(codes, 1)
    return codes, [f"<= {names[0]}", *inner, f"> {names[-1]}"]


def _edge_names(column: Column, edges: Floats) -> list[str]:
    if column.kind in ("date", "duration"):
        return replace(column, values=edges).time_names()
    for digits in range(4, 18):
        # Whole parts are never rounded, so that a year stays a year.
        names = [
            f"{edge:.0f}" if abs(edge) >= 10**digits else f"{edge:.{digits}g}" for edge in edges
        ]
        if len(set(names)) == len(set(edges.tolist())):
            break
    return names
