"""Covariates, sorted once per fit."""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Array, Floats, Ints, Mask
from llforest.core.grow.node_order import RECORD_LEAD
from llforest.engine.chains import ChainLayout, lay_out_chains
from llforest.engine.factor_codes import FactorCodes, level_slots

# Up to this many distinct values, counting at each node is cheaper than keeping order.
FEW_VALUES = 32
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class SortedColumns:
    """The covariates as the grower reads them; see ``node_order.pxd`` and ``chains.pxd``.

    There an unordered factor is a constant, as it is read from `slots` (``level_order.pxd``).
    """

    x: Floats
    slot: Ints
    n_values: Ints
    has_missing: Mask
    positions: Ints
    records: Array
    rank_fields: Ints
    chains: ChainLayout | None
    values: Floats
    value_starts: Ints
    factor_of: Ints
    slots: Ints


def sort_columns(x: Floats, factors: FactorCodes) -> SortedColumns:
    """Rank every column of a C-contiguous matrix, which may hold NaN."""
    n_rows, n_columns = x.shape
    slot = np.empty(n_columns, np.int32)
    positions: list[Array] = []
    ranks: list[Array] = []
    values, is_unordered = [], factors.unordered(n_columns)
    for j in range(n_columns):
        column = np.zeros(n_rows) if is_unordered[j] else np.ascontiguousarray(x[:, j])
        distinct = np.unique(column[~np.isnan(column)])
        values.append(distinct)
        if len(distinct) <= FEW_VALUES:
            slot[j] = ~(j - len(positions))
            ranks.append(np.searchsorted(distinct, column).astype(np.uint8))
            continue
        slot[j] = len(positions)
        position, rank = _rank_column(column, len(distinct))
        positions.append(position)
        ranks.append(rank.astype(np.min_scalar_type(len(distinct)), copy=False))
    n_values = np.array([len(distinct) for distinct in values], np.int32)
    has_missing = np.asarray(np.isnan(x).any(axis=0) & ~is_unordered)
    records, rank_fields = _as_records(ranks, slot, n_values, has_missing)
    codes = records[:, RECORD_LEAD : RECORD_LEAD + n_columns - len(positions)]
    return SortedColumns(
        x=x,
        slot=slot,
        n_values=n_values,
        has_missing=has_missing,
        positions=np.array(positions, _position_type(n_rows)).reshape(-1, n_rows),
        records=records,
        rank_fields=rank_fields,
        chains=lay_out_chains(codes, slot, n_values),
        values=np.concatenate(values),
        value_starts=np.cumsum(n_values, dtype=np.int64) - n_values,
        factor_of=np.where(is_unordered, np.cumsum(is_unordered) - 1, -1).astype(np.int32),
        slots=np.ascontiguousarray(level_slots(x[:, is_unordered]).T),
    )


def _position_type(n_rows: int) -> type:
    return np.uint16 if n_rows <= 2**16 else np.uint32


def _as_records(
    ranks: list[Array], slot: Ints, n_values: Ints, has_missing: Mask
) -> tuple[Array, Ints]:
    """Return rows x bytes; and columns x sides x (where a field ends, and its length)."""
    fields, parts, width = np.zeros((len(slot), 2, 2), np.int32), [], RECORD_LEAD
    for j in np.argsort(slot >= 0, kind="stable"):
        parts.append(ranks[j])
        width += ranks[j].itemsize
        fields[j] = width, ranks[j].itemsize
    for j in np.flatnonzero(has_missing):
        parts.append(ranks[j] * (ranks[j] < n_values[j]))
        width += ranks[j].itemsize
        fields[j, 0, 0] = width
    layout = [("", np.uint8, RECORD_LEAD), *(("", part.dtype.newbyteorder("<")) for part in parts)]
    records = np.zeros(len(ranks[0]), layout)
    for first in range(0, len(records), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        for k, part in enumerate(parts, 1):
            records[f"f{k}"][rows] = part[rows]
    return records.view(np.uint8).reshape(len(records), width), fields


def _rank_column(column: Floats, n_values: int) -> tuple[Array, Array]:
    """Return each row's position in a stable sort, and its rank among the distinct values."""
    can_tie = n_values < len(column)
    order = np.argsort(column, kind="stable" if can_tie else None)
    position: Array = np.empty(len(column), _position_type(len(column)))
    position[order] = np.arange(len(column))
    if not can_tie:
        return position, position
    ordered = column[order]
    steps = np.concatenate([[0], np.cumsum(ordered[1:] != ordered[:-1])])
    return position, np.minimum(steps, n_values).astype(np.int32)[position]
