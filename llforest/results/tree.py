"""One tree, for reading."""

import sys

import numpy as np
import pandas as pd

from llforest._typing import Array
from llforest.families.state import State
from llforest.results import ReadOnly


class Tree(ReadOnly):
    """A tree's splits and leaves. Rows are given as positions among the training rows."""

    def __init__(self, state: State, index: int) -> None:
        tree, sample = state.forest.forest.alone(index), state.problem.base
        self._nodes, self._rows = tree.nodes, tree.rows
        self._names = state.problem.data.design.names
        drawn = np.unpackbits(tree.drawn[0], bitorder="little")
        self._drawn = np.flatnonzero(drawn[sample.clusters])

    @property
    def drawn_samples(self) -> Array:
        """The rows of the clusters that the tree drew, for splitting or for its leaves."""
        return self._drawn.copy()

    @property
    def nodes(self) -> pd.DataFrame:
        """One row for each node, the root first.

        A row goes to ``left_child`` if its ``split_variable`` is at most ``split_value``, or is
        missing and ``send_missing_left``. A leaf lists its ``samples``.
        """
        records = []
        for threshold, feature, child in self._nodes.tolist():
            if feature < 0:
                samples = self._rows[child : child + ~feature].tolist()
                records.append((True, None, np.nan, None, None, None, samples))
            else:
                value = np.inf if threshold == sys.float_info.max else threshold
                name = self._names[feature // 2]
                records.append((False, name, value, feature % 2 == 0, child, child + 1, None))
        kinds = {
            "is_leaf": bool,
            "split_variable": object,
            "split_value": float,
            "send_missing_left": "boolean",
            "left_child": "Int64",
            "right_child": "Int64",
            "samples": object,
        }
        return pd.DataFrame(records, columns=list(kinds)).astype(kinds).rename_axis("node")

    def __repr__(self) -> str:
        nodes, lines, pending = list(self.nodes.itertuples()), [], [(0, 0)]
        while pending:
            index, depth = pending.pop()
            node = nodes[index]
            if node.is_leaf:
                text = f"leaf with {len(node.samples)} rows"
            else:
                side = "left" if node.send_missing_left else "right"
                text = f"{node.split_variable} <= {node.split_value:.6g} (missing go {side})"
                pending += [(node.right_child, depth + 1), (node.left_child, depth + 1)]
            lines.append(f"{'  ' * depth}({index}) {text}")
        return "\n".join(lines)
