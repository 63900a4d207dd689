"""A forest's arrays as a file holds them. A sharded forest's are fetched a shard at a time."""

from functools import partial
from typing import Any

import numpy as np

from llforest._typing import Array, Floats, Ints
from llforest.core.routing import NODE
from llforest.engine.forest import Forest, start_of_set
from llforest.engine.sharded import AnyForest
from llforest.engine.stored_arrays import expect, floats, integers, narrow
from llforest.storage.archive import Streamed

_KEYS = (
    "feature",
    "child",
    "threshold",
    "node_starts",
    "rows",
    "row_starts",
    "sets",
    "set_starts",
    "drawn",
)


def pack_forest(forest: AnyForest) -> dict[str, Any]:
    """Return a whole forest's arrays in compact form."""
    if isinstance(forest, Forest):
        return {key: _packed(key, forest) for key in _KEYS}
    outlines, packed = list(forest.of_each(_outline)), dict[str, Any]()
    for key in _KEYS:
        parts = [outline[key] for outline in outlines]
        if key.endswith("_starts"):
            packed[key] = np.append(0, np.cumsum(np.concatenate(list(map(np.diff, parts)))))
            continue
        shapes, ends = zip(*parts, strict=True)
        extremes = np.concatenate(ends)
        dtype = extremes.dtype if key == "threshold" else narrow(extremes).dtype
        shape = (sum(own[0] for own in shapes), *shapes[0][1:])
        packed[key] = Streamed(shape, dtype, partial(forest.of_each, partial(_packed, key)))
    return packed


def _packed(key: str, forest: Forest) -> Array:
    if key == "threshold":
        return np.asarray(forest.nodes["threshold"][forest.nodes["feature"] >= 0])
    if key in ("feature", "child"):
        return narrow(forest.nodes[key])
    array = np.asarray(getattr(forest, key))
    return narrow(array) if key in ("rows", "sets") else array


def _outline(shard: Forest) -> dict[str, Any]:
    """Return a shard's offsets, and the shape and the extremes of each other array."""
    outline: dict[str, Any] = {}
    for key in _KEYS:
        array = _packed(key, shard)
        ends = np.array([array.min(initial=0), array.max(initial=0)])
        outline[key] = array if key.endswith("_starts") else (array.shape, ends)
    return outline


def unpack_forest(
    saved: dict[str, Any], shape: tuple[int, ...], n_clusters: int, group_size: int
) -> Forest:
    """Rebuild a forest on a matrix of the given shape, with every index in range."""
    n_rows, n_columns = shape
    feature = integers(saved["feature"], ~n_rows, 2 * n_columns, "split variables", np.int32)
    child = integers(saved["child"], 0, 2**31 - 1, "children", np.int32)
    rows = integers(saved["rows"], 0, n_rows, "leaf rows", np.int32)
    node_starts = _offsets(saved["node_starts"], len(feature), 1, "node offsets")
    row_starts = _offsets(saved["row_starts"], len(rows), 0, "row offsets")
    sets = integers(saved["sets"], 0, 2**31 - 1, "sets of levels", np.int32)
    # Formats before 8 have no sets.
    set_starts = 0 * row_starts if saved["set_starts"] is None else saved["set_starts"]
    set_starts = _offsets(set_starts, len(sets), 0, "set offsets")
    expect(len(set_starts) == len(row_starts), "arrays differ in length")
    drawn, n_trees = saved["drawn"], len(node_starts) - 1
    expect(len(child) == len(feature) and len(row_starts) == n_trees + 1, "arrays differ in length")
    expect(drawn.dtype == np.uint8, "the draws are not bits")
    expect(drawn.shape == (n_trees, (n_clusters + 7) // 8), "the draws have the wrong shape")
    nodes, splits = np.zeros(len(feature), NODE), feature >= 0
    nodes["feature"], nodes["child"] = feature, child
    nodes["threshold"][splits] = floats(
        saved["threshold"], (int(splits.sum()),), "thresholds", True
    )
    arrays = nodes, node_starts, rows, row_starts, sets, set_starts, np.ascontiguousarray(drawn)
    forest = Forest(*arrays, n_rows, group_size)
    for tree in map(forest.alone, range(n_trees)):
        _check_tree(tree.nodes, tree.rows)
        _check_sets(tree.nodes["threshold"], tree.sets)
    return forest


def _offsets(value: Any, total: int, least_step: int, what: str) -> Ints:
    starts = integers(value, 0, total + 1, what)
    spans = len(starts) > 1 and starts[0] == 0 and starts[-1] == total
    expect(spans and np.diff(starts).min() >= least_step, f"{what} are out of order")
    return starts


def _check_sets(thresholds: Floats, sets: Ints) -> None:
    starts = start_of_set(thresholds)
    starts = starts[starts >= 0]
    expect(np.all(starts < len(sets)), "a set of levels is out of range")
    expect(np.all((sets[starts] > 0) & (starts + sets[starts] < len(sets))), "a set is too long")


def _check_tree(nodes: Array, rows: Ints) -> None:
    splits, child = nodes["feature"] >= 0, nodes["child"].astype(np.int64)
    # Children come after their parent, so every walk ends; and each node has one parent.
    expect(np.all(child[splits] > np.flatnonzero(splits)), "a tree has a loop")
    one_parent_each = np.array_equal(np.sort(child[splits]), np.arange(1, len(nodes), 2))
    expect(one_parent_each and len(nodes) % 2, "a tree's children are out of range")
    sizes = ~nodes["feature"][~splits]
    starts, sizes = child[~splits], sizes.astype(np.int64)
    expect(np.all(starts + sizes <= len(rows)), "a leaf's rows are out of range")
    order = np.lexsort((sizes, starts))
    expect(np.array_equal(starts[order], np.cumsum(sizes[order]) - sizes[order]), "leaves overlap")
