"""A forest's flat arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from llforest._typing import Array, Floats, Ints
from llforest.core.routing import NODE, SET_UNIT

_HEADROOM = 1.25


@dataclass(frozen=True, eq=False)
class Forest:
    """Trees end to end; ``core/simd/simd.h`` describes a node.

    Tree t owns ``nodes[node_starts[t]:node_starts[t + 1]]``, and likewise the training rows
    in its leaves and its sets of levels (``core/level_sets.pxd``). Bit c of ``drawn[t]`` says
    that it drew cluster c. No leaf has more than `largest_leaf` rows, if that is known.

    A forest that was cut down to one block of queries has only their leaves. It needs no splits
    or draws, as ``reached[t, q]`` is query q's node in tree t, or -1 for none.
    """

    nodes: Array
    node_starts: Ints
    rows: Ints
    row_starts: Ints
    sets: Ints
    set_starts: Ints
    drawn: Array
    n_rows: int
    group_size: int
    largest_leaf: int | None = None
    reached: Ints | None = None

    def __sizeof__(self) -> int:
        # Dask asks this, to place tasks and to know when to spill to disk.
        return sum(part.nbytes for part in vars(self).values() if isinstance(part, np.ndarray))

    @property
    def n_trees(self) -> int:
        """The number of trees."""
        return len(self.drawn)

    @property
    def arrays(self) -> tuple[Array, ...]:
        """The arrays, in the order of the grower's chunks."""
        nodes, rows = (self.nodes, self.node_starts), (self.rows, self.row_starts)
        return *nodes, *rows, self.sets, self.set_starts, self.drawn

    def trees(self, start: int, stop: int) -> "Forest":
        """Return a view of a range of trees."""
        return replace(
            self,
            node_starts=self.node_starts[start : stop + 1],
            row_starts=self.row_starts[start : stop + 1],
            set_starts=self.set_starts[start : stop + 1],
            drawn=self.drawn[start:stop],
        )

    def alone(self, index: int) -> "Forest":
        """Return one tree as a forest that keeps no other's arrays."""
        nodes, rows = self.tree(index)
        sets = self.sets[self.set_starts[index] : self.set_starts[index + 1]]
        starts = np.array([[0, len(each)] for each in (nodes, rows, sets)], np.int64)
        drawn = self.drawn[index : index + 1]
        return Forest(nodes, starts[0], rows, starts[1], sets, starts[2], drawn, self.n_rows, 1)

    def tree(self, index: int) -> tuple[Array, Ints]:
        """Return one tree's nodes and the rows in its leaves."""
        return (
            self.nodes[self.node_starts[index] : self.node_starts[index + 1]],
            self.rows[self.row_starts[index] : self.row_starts[index + 1]],
        )

    def leaf_sizes(self) -> Ints:
        """Return the number of rows in each leaf."""
        features = self.nodes["feature"][self.node_starts[0] : self.node_starts[-1]]
        return np.asarray(~features[features < 0])

    def leaves_of_size(self, min_size: int) -> tuple[Ints, Ints]:
        """Return the ascending starts in `rows`, and the sizes, of leaves at least so large."""
        if self.largest_leaf is not None and self.largest_leaf < min_size:
            return np.empty(0, np.int64), np.empty(0, np.int32)
        first = self.node_starts[0]
        found = first + np.flatnonzero(
            self.nodes["feature"][first : self.node_starts[-1]] <= ~min_size
        )
        tree = np.searchsorted(self.node_starts, found, side="right") - 1
        starts = self.row_starts[tree] + self.nodes["child"][found]
        order = np.argsort(starts)
        return starts[order], ~self.nodes["feature"][found[order]]

    def split_counts(self, n_columns: int, max_depth: int) -> Ints:
        """Count the splits on each column at each depth, from the root down."""
        counts = np.zeros((max_depth, n_columns), np.int64)
        level = roots = self.node_starts[:-1]
        for depth in range(max_depth):
            splits = self.nodes["feature"][level] >= 0
            nodes, roots = self.nodes[level[splits]], roots[splits]
            counts[depth] = np.bincount(nodes["feature"] // 2, minlength=n_columns)
            left = roots + nodes["child"]
            level, roots = np.concatenate([left, left + 1]), np.tile(roots, 2)
        return counts


def join_reached(parts: Sequence[Forest]) -> Forest:
    """Join the leaves that one block of queries reached in consecutive shards."""
    n_trees = sum(part.n_trees for part in parts)
    reached = np.concatenate([cast(Ints, part.reached) for part in parts])
    joined = join_parts((part.arrays for part in parts), n_trees, parts[0].n_rows, 1)
    return replace(joined, group_size=parts[0].group_size, reached=reached)


def join_parts(
    parts: Iterable[tuple[Array, ...]], n_bags: int, n_rows: int, group_size: int
) -> Forest:
    """Join the grower's chunks as they arrive, so that few are in memory at once."""
    n_trees = n_bags * group_size
    starts, drawn = np.zeros((3, n_trees + 1), np.int64), []
    # The nodes, the rows and the sets.
    joined: list[Array] = [np.empty(0, dtype) for dtype in (NODE, np.int32, np.int32)]
    start = largest_leaf = 0
    for *part, part_drawn in parts:
        stop = start + len(part_drawn)
        for k, own in enumerate(starts):
            joined[k] = _append(joined[k], own[start], part[2 * k], stop / n_trees)
            own[start : stop + 1] = own[start] + part[2 * k + 1]
        drawn.append(part_drawn)
        largest_leaf = max(largest_leaf, ~int(part[0]["feature"].min(initial=-1)))
        start = stop
    nodes, rows, sets = (each[: own[-1]] for each, own in zip(joined, starts, strict=True))
    arrays = nodes, starts[0], rows, starts[1], sets, starts[2], np.concatenate(drawn)
    return Forest(*arrays, n_rows, group_size, largest_leaf)


def start_of_set(thresholds: Floats) -> Ints:
    """Return where each node's set starts among its tree's, or -1 if it has none."""
    return np.maximum(thresholds / -SET_UNIT, 0).clip(max=2**31).astype(np.int64) - 1


def _append(buffer: Array, used: int, part: Array, share_done: float) -> Array:
    needed = used + len(part)
    if needed > len(buffer):
        # Room that is never written to takes no memory.
        larger = np.empty(int(_HEADROOM * needed / share_done), buffer.dtype)
        larger[:used] = buffer[:used]
        buffer = larger
    # NumPy copies bytes far faster than records.
    buffer[used:needed].view(np.uint8)[:] = part.view(np.uint8)
    return buffer
