"""A forest's flat arrays."""

from dataclasses import dataclass, replace

import numpy as np

from llforest._typing import Array, Ints
from llforest.core.routing import NODE


@dataclass(frozen=True, eq=False)
class Forest:
    """Trees end to end; ``core/simd.h`` describes a node.

    Tree t owns ``nodes[node_starts[t]:node_starts[t + 1]]``, and likewise the training rows
    in its leaves. Bit c of ``drawn[t]`` says that it drew cluster c.
    """

    nodes: Array
    node_starts: Ints
    rows: Ints
    row_starts: Ints
    drawn: Array
    n_rows: int
    group_size: int

    @property
    def n_trees(self) -> int:
        """The number of trees."""
        return len(self.drawn)

    def trees(self, start: int, stop: int) -> "Forest":
        """Return a view of a range of trees."""
        return replace(
            self,
            node_starts=self.node_starts[start : stop + 1],
            row_starts=self.row_starts[start : stop + 1],
            drawn=self.drawn[start:stop],
        )

    def tree(self, index: int) -> tuple[Array, Ints]:
        """Return one tree's nodes and the rows in its leaves."""
        return (
            self.nodes[self.node_starts[index] : self.node_starts[index + 1]],
            self.rows[self.row_starts[index] : self.row_starts[index + 1]],
        )

    def leaves_of_size(self, min_size: int) -> tuple[Ints, Ints]:
        """Return the ascending starts in `rows`, and the sizes, of leaves at least so large."""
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


def join_parts(parts: list[tuple[Array, ...]], n_rows: int, group_size: int) -> Forest:
    """Join the grower's chunks. The list is emptied on the way, to keep the peak low."""
    node_starts, row_starts = (
        np.cumsum(np.concatenate([[0], *(np.diff(part[k]) for part in parts)])) for k in (1, 3)
    )
    drawn = np.concatenate([part[4] for part in parts])
    nodes, rows = np.empty(node_starts[-1], NODE), np.empty(row_starts[-1], np.int32)
    stop = len(drawn)
    while parts:
        part_nodes, _, part_rows, _, part_drawn = parts.pop()
        start = stop - len(part_drawn)
        nodes[node_starts[start] : node_starts[stop]].view(np.uint8)[:] = part_nodes.view(np.uint8)
        rows[row_starts[start] : row_starts[stop]] = part_rows
        stop = start
    return Forest(nodes, node_starts, rows, row_starts, drawn, n_rows, group_size)
