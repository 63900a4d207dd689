"""One tree, for reading."""

import sys

import numpy as np
import pandas as pd

from llforest._typing import Array
from llforest.engine.forest import start_of_set
from llforest.errors import some_of
from llforest.families.state import State
from llforest.results import ReadOnly


class Tree(ReadOnly):
    """A tree's splits and leaves. Rows are given as positions among the training rows."""

    def __init__(self, state: State, index: int) -> None:
        tree, sample = state.forest.forest.alone(index), state.problem.base
        self._nodes, self._rows, self._sets = tree.nodes, tree.rows, tree.sets
        design = state.problem.data.design
        self._names, self._levels = design.column_names, design.level_names()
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
        missing and ``send_missing_left``. A split of a factor has no value, and lists the names of
        its ``left_levels``. A leaf lists its ``samples``.
        """
        records: list[tuple[object, ...]] = []
        starts = start_of_set(self._nodes["threshold"])
        for (threshold, feature, child), start in zip(self._nodes.tolist(), starts, strict=True):
            if feature < 0:
                samples = self._rows[child : child + ~feature].tolist()
                records.append((True, None, np.nan, None, None, None, samples, None))
                continue
            column, missing_left, left = feature // 2, feature % 2 == 0, None
            value = np.inf if threshold == sys.float_info.max else threshold
            if (levels := self._levels.get(column)) is not None:
                is_left = np.append(missing_left, np.arange(len(levels)) <= threshold)
                if start >= 0:
                    listed = self._sets[start + 1 : start + 1 + self._sets[start]]
                    is_left = np.isin(np.arange(len(is_left)), listed) != missing_left
                value, missing_left = np.nan, bool(is_left[0])
                left = [levels[code] for code in np.flatnonzero(is_left[1:])]
            name = self._names[column]
            records.append((False, name, value, missing_left, child, child + 1, None, left))
        kinds = {
            "is_leaf": bool,
            "split_variable": object,
            "split_value": float,
            "send_missing_left": "boolean",
            "left_child": "Int64",
            "right_child": "Int64",
            "samples": object,
            "left_levels": object,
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
                condition = f"<= {node.split_value:.6g}"
                if node.left_levels is not None:
                    condition = f"is one of {some_of(node.left_levels)}"
                text = f"{node.split_variable} {condition} (missing go {side})"
                pending += [(node.right_child, depth + 1), (node.left_child, depth + 1)]
            lines.append(f"{'  ' * depth}({index}) {text}")
        return "\n".join(lines)
