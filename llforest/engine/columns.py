"""Covariates, sorted once per fit."""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Array, Floats, Ints, Mask

# Up to this many distinct values, counting at each node is cheaper than keeping order.
FEW_VALUES = 32
_CELLS_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class SortedColumns:
    """The covariates as the grower reads them; see ``node_order.pxd`` and ``few_valued.pxd``."""

    x: Floats
    slot: Ints
    n_values: Ints
    has_missing: Mask
    positions: Ints
    ranks: Ints
    codes: Array
    sides: Array
    cut_starts: Ints
    values: Floats
    value_starts: Ints


def sort_columns(x: Floats) -> SortedColumns:
    """Rank every column of a C-contiguous matrix, which may hold NaN."""
    n_rows, n_columns = x.shape
    slot = np.empty(n_columns, np.int32)
    positions: list[Array] = []
    ranks: list[Array] = []
    codes: list[Array] = []
    values = []
    for j in range(n_columns):
        column = np.ascontiguousarray(x[:, j])
        distinct = np.unique(column[~np.isnan(column)])
        values.append(distinct)
        if len(distinct) <= FEW_VALUES:
            slot[j] = ~len(codes)
            codes.append(np.searchsorted(distinct, column).astype(np.uint8))
            continue
        slot[j] = len(positions)
        position, rank = _rank_column(column, len(distinct))
        positions.append(position)
        ranks.append(rank)
    n_values = np.array([len(distinct) for distinct in values], np.int32)
    has_missing = np.asarray(np.isnan(x).any(axis=0))
    code_rows = np.ascontiguousarray(np.array(codes, np.uint8).reshape(-1, n_rows).T)
    sides, cut_starts = _sides_of_cuts(code_rows, n_values[slot < 0], has_missing[slot < 0])
    return SortedColumns(
        x=x,
        slot=slot,
        n_values=n_values,
        has_missing=has_missing,
        positions=np.array(positions, np.int32).reshape(-1, n_rows),
        ranks=np.array(ranks, np.int32).reshape(-1, n_rows),
        codes=code_rows,
        sides=sides,
        cut_starts=cut_starts,
        values=np.concatenate(values),
        value_starts=np.cumsum(n_values, dtype=np.int64) - n_values,
    )


def _rank_column(column: Floats, n_values: int) -> tuple[Ints, Ints]:
    """Return each row's position in a stable sort, and its rank among the distinct values."""
    can_tie = n_values < len(column)
    order = np.argsort(column, kind="stable" if can_tie else None)
    position = np.empty(len(column), np.int32)
    position[order] = np.arange(len(column))
    if not can_tie:
        return position, position
    ordered = column[order]
    steps = np.concatenate([[0], np.cumsum(ordered[1:] != ordered[:-1])])
    return position, np.minimum(steps, n_values).astype(np.int32)[position]


def _sides_of_cuts(codes: Array, n_values: Ints, has_missing: Mask) -> tuple[Array, Ints]:
    """Return each row's bits, set for the cuts that send it left, and each column's first cut."""
    # Missing values have the last code. They go right in one set of cuts, and left in another.
    cuts = [
        (column, last_left, count if missing_left else -1)
        for column, (count, gappy) in enumerate(zip(n_values, has_missing, strict=True))
        for missing_left in range(1 + gappy)
        for last_left in range(count - 1 if missing_left else max(1, count - 1 + gappy))
    ]
    column, last_left, also_left = np.array(cuts, np.int32).reshape(-1, 3).T
    sides = np.zeros((len(codes), -(-len(cuts) // 16) * 2), np.uint8)
    step = 1 + _CELLS_AT_ONCE // max(1, len(cuts))
    for first in range(0, len(codes), step):
        block = codes[first : first + step, column]
        bits = np.packbits((block <= last_left) | (block == also_left), axis=1, bitorder="little")
        sides[first : first + step, : bits.shape[1]] = bits
    starts = np.searchsorted(column, np.arange(len(n_values) + 1)).astype(np.int32)
    return sides.view(np.uint16), starts
