"""Sums of the larger leaves' Gram matrices, which spare a query the pass over their rows."""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Array, Floats, Ints
from llforest.core.predict.leaf_sums import leaf_sums, needed_cells
from llforest.core.simd import ROW_PADDING
from llforest.engine.equation import Equation, Penalties
from llforest.engine.forest import Forest
from llforest.engine.memory import LEAF_SUM_BYTES
from llforest.engine.runner import Runner
from llforest.engine.sharded import AnyForest

_MIN_SIZES = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)
_TREES_LOOKED_AT = 8
_ROWS_PER_CHUNK = 50_000


@dataclass(frozen=True, eq=False)
class SumsPlan:
    """Leaves of at least `min_size` rows are summed, about `origin`.

    Only the `cells` of the Gram matrices are kept that penalties with these `has_slopes` need.
    """

    min_size: int
    has_slopes: tuple[bool, bool]
    cells: Ints
    origin: Floats

    @property
    def length(self) -> int:
        """The padded length of a leaf's sums."""
        return -(-len(self.cells) // ROW_PADDING) * ROW_PADDING


@dataclass(frozen=True, eq=False)
class LargeLeaves:
    """The leaf that begins at `start` in the forest's rows has ``sums[index[start >> shift]]``."""

    sums: Floats
    index: Ints
    shift: int

    def __sizeof__(self) -> int:
        return self.sums.nbytes + self.index.nbytes


@dataclass(frozen=True, eq=False)
class _Inputs:
    forest: Forest
    equation: Equation
    plan: SumsPlan


def plan_sums(forest: AnyForest, equation: Equation, penalties: Penalties | None) -> SumsPlan:
    """Choose the size that makes queries cheapest. It depends on no query, so nor does rounding."""
    has_slopes = (True, True) if penalties is None else penalties.has_slopes
    cells = needed_cells(equation, has_slopes)
    length, some = max(ROW_PADDING, len(cells)), forest.trees(0, _TREES_LOOKED_AT)
    sizes, n_rows = some.leaf_sizes().astype(float), forest.n_rows
    chances = sizes / max(1, sizes.sum()) * forest.n_trees / 2

    def cost(min_size: int) -> float:
        """Count the additions of a Gram matrix for an out-of-bag query, roughly."""
        large, scale = sizes >= min_size, forest.n_trees / some.n_trees
        filled = 8 * length * large.sum() * scale / LEAF_SUM_BYTES
        if min_size < length and filled > 1:
            return np.inf
        entries = chances[~large] @ sizes[~large]
        # A row is added once however many leaves it is in, but each of its entries is looked up.
        distinct = -0.5 * n_rows * np.expm1(-0.7 * entries / n_rows)
        summing, n_used = sizes[large].sum() * scale / n_rows, chances[large].sum()
        # The more sums there are, the further out in memory they lie. Using any has a fixed cost.
        reading = (2 + 4 * filled) * n_used - 30 * np.expm1(-n_used)
        return float(reading + 2 * summing + distinct + 12 * entries / (length + 50))

    min_size = min([length, *(size for size in _MIN_SIZES[::-1] if size < length)], key=cost)
    origin = np.zeros(equation.matrix.shape[1])
    for k, outcome in enumerate(equation.outcomes.T, 1 + equation.n_terms):
        origin[k] = _round_centre(outcome)
    return SumsPlan(min_size, has_slopes, cells, origin)


def _round_centre(values: Floats) -> float:
    """Return a number near values that are far from zero, and too round to depend on any one."""
    low, high = float(values.min()), float(values.max())
    if low == high:
        return low
    step = 2.0 ** (np.frexp(high - low)[1] + 5)
    return float(step * round(low / step))


def sum_large_leaves(
    forest: Forest, equation: Equation, plan: SumsPlan, runner: Runner
) -> LargeLeaves | None:
    """Return the sums, or None if no leaf is large."""
    starts, sizes = forest.leaves_of_size(plan.min_size)
    if len(starts) == 0:
        return None
    ends = np.flatnonzero(np.diff(np.cumsum(sizes, dtype=np.int64) // _ROWS_PER_CHUNK)) + 1
    chunks = list(zip(np.split(starts, ends), np.split(sizes, ends), strict=True))
    parts = runner.stream(_sum, _Inputs(forest, equation, plan), chunks, "Summarising leaves")
    sums, done = np.empty((len(starts), plan.length)), 0
    for part in parts:
        sums[done : done + len(part)] = part
        done += len(part)
    # Large leaves do not overlap, so no two begin within the same stretch of this length.
    shift = plan.min_size.bit_length() - 1
    index = np.zeros((starts[-1] >> shift) + 1, np.int32)
    index[starts >> shift] = np.arange(len(starts))
    return LargeLeaves(sums, index, shift)


def _sum(inputs: _Inputs, leaves: tuple[Ints, Ints], cancelled: Array) -> Floats:
    return leaf_sums(inputs.equation, inputs.plan, inputs.forest.rows, *leaves, cancelled)
