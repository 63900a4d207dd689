"""Lays out the few-valued columns' bins as ``core/grow/chains.pxd`` describes."""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Array, Ints
from llforest.core.grow.chains import CHAINS_ABREAST, CHAINS_PER_COLUMN, LIST_PADDING

_CELLS_AT_ONCE = 500_000
_MOST_BINS = 2**16 - LIST_PADDING


@dataclass(frozen=True, eq=False)
class ChainLayout:
    """The length of each group of chains, each column's chains, and each row's list of bins.

    A chain past the last stands for none, and bins past the last pad the lists.
    """

    lengths: Ints
    of_columns: Ints
    listed_bins: Array
    list_starts: Ints


def lay_out_chains(codes: Array, slot: Ints, n_values: Ints) -> ChainLayout | None:
    """Return the layout of rows x few-valued columns; or None, if it has no bins or too many."""
    # An order is a column's codes from left to right. Missing values have the last code.
    orders: list[int] = []
    unlisted: list[int] = []
    chains: list[tuple[Array, int, int, int]] = []
    for column in np.flatnonzero(slot < 0).tolist():
        counts = np.bincount(codes[:, ~slot[column]])
        for shift in range(1 + (len(counts) > n_values[column])):
            order = np.roll(np.arange(len(counts)), shift)
            commonest = counts[order].argmax()
            for side, chain in enumerate((order[:commonest], order[:commonest:-1])):
                chains += [(chain, len(orders), column, 2 * shift + side)] * bool(len(chain))
            orders.append(~slot[column])
            unlisted.append(order[commonest])
    chains.sort(key=lambda each: -len(each[0]))
    lengths = np.array([len(each[0]) for each in chains[::CHAINS_ABREAST]], np.int32)
    starts = CHAINS_ABREAST * np.cumsum([0, *lengths])
    if not 0 < starts[-1] <= _MOST_BINS:
        return None
    of_columns = np.full((len(slot), CHAINS_PER_COLUMN), CHAINS_ABREAST * len(lengths), np.int32)
    bin_of = np.full((len(orders), int(codes.max()) + 1), -1, np.int32)
    for position, (chain, owner, column, k) in enumerate(chains):
        group, lane = divmod(position, CHAINS_ABREAST)
        bin_of[owner, chain] = starts[group] + lane + CHAINS_ABREAST * np.arange(len(chain))
        of_columns[column, k] = position
    lists, sizes = [], [np.zeros(1, np.int64)]
    step, unlisted_codes = 1 + _CELLS_AT_ONCE // len(orders), np.array(unlisted, codes.dtype)
    for first in range(0, len(codes), step):
        block = codes[first : first + step].take(orders, axis=1)
        cells = np.flatnonzero(block != unlisted_codes)
        rows, owners = np.divmod(cells, len(orders))
        counts = np.bincount(rows, minlength=len(block))
        lists.append(_padded(bin_of[owners, block.ravel()[cells]], counts, starts[-1]))
        sizes.append(counts + -counts % LIST_PADDING)
    list_starts = np.cumsum(np.concatenate(sizes), dtype=np.int64)
    return ChainLayout(lengths, of_columns, np.concatenate(lists), list_starts)


def _padded(bins: Ints, counts: Ints, first_spare: int) -> Array:
    """Fill up each row's run of `counts` bins with spare ones."""
    rows, spares = np.nonzero(np.arange(LIST_PADDING) < -counts[:, None] % LIST_PADDING)
    return np.insert(bins, np.cumsum(counts)[rows], first_spare + spares).astype(np.uint16)
