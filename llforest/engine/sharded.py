"""A forest whose trees stay on the Dask workers that grew them.

All that a local fit needs of a tree is the rows in the query's leaf. So each shard sends the leaves
that a block of queries reaches, one worker joins them, and the usual kernel runs there. Sums of
Gram matrices would be about as large, would not serve quantiles or variances, and would round
differently for each way of cutting the forest.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import methodcaller
from typing import Any, cast

import numpy as np

from llforest._typing import Array, Ints
from llforest.core.predict.reached_leaves import reached_leaves
from llforest.engine import memory
from llforest.engine.dask_runner import DaskRunner, Extracts, Held
from llforest.engine.forest import Forest, join_parts
from llforest.engine.queries import Points, Queries
from llforest.engine.runner import Result, Runner, Task

# A forest is sharded beyond the first share of a worker's or the client's memory. The shards that
# a worker's threads are growing take the second.
_COPIED_SHARE, _SHARD_SHARE = 1 / 4, 1 / 10
# The leaves of the blocks that a worker's threads have in hand take this share of its memory.
_BLOCK_SHARE, _MOST_BLOCK_BYTES = 1 / 24, 200e6
# A leaf has a node and an entry in `reached`, beside its rows.
_LEAF_BYTES = 20


@dataclass(frozen=True)
class _Nothing:
    """The shared data of a task that needs none."""


@dataclass(frozen=True, eq=False)
class Shards:
    """Consecutive ranges of trees. Shard k begins with tree ``first_trees[k]``.

    `leaf_size` is that of a typical row's leaf.
    """

    runner: DaskRunner
    held: list[Held]
    first_trees: Ints
    n_bytes: int
    leaf_size: float
    _regrown: list[Forest] = field(default_factory=list)

    def regrown(self, n_rows: int, group_size: int) -> Forest:
        """Grow the same trees in this process, once."""
        if not self._regrown:
            what = "The Dask client is closed, and growing its forest again here"
            remedy = "Keep the client open while you use a forest of this size."
            memory.require(self.n_bytes, what, remedy)
            first, chunks = self.held[0], [held.chunk for held in self.held]
            shards = self.runner.stream(first.task, first.shared, chunks, "Growing trees")
            parts = (shard.arrays for shard in shards)
            n_bags = self.first_trees[-1] // group_size
            self._regrown.append(join_parts(parts, n_bags, n_rows, group_size))
        return self._regrown[0]


@dataclass(frozen=True, eq=False)
class ShardedForest:
    """The trees from `start` up to `stop` of some shards."""

    shards: Shards
    start: int
    stop: int
    n_rows: int
    group_size: int

    @property
    def n_trees(self) -> int:
        """The number of trees."""
        return self.stop - self.start

    def trees(self, start: int, stop: int) -> "ShardedForest":
        """Return a view of a range of trees."""
        return replace(self, start=self.start + start, stop=min(self.stop, self.start + stop))

    def alone(self, index: int) -> Forest:
        """Fetch one tree."""
        [tree] = self.trees(index, index + 1).of_each(methodcaller("alone", 0))
        return cast(Forest, tree)

    def leaf_sizes(self) -> Ints:
        """Fetch the number of rows in each leaf."""
        return np.concatenate(list(self.of_each(Forest.leaf_sizes)))

    def split_counts(self, n_columns: int, max_depth: int) -> Ints:
        """Count the splits on each column at each depth, from the root down."""
        return np.sum(list(self.of_each(methodcaller("split_counts", n_columns, max_depth))), 0)

    def within_reach(self) -> "Forest | ShardedForest":
        """Return the forest itself; or once its cluster has gone, the same trees in memory."""
        if self.shards.runner.is_open:
            return self
        return self.shards.regrown(self.n_rows, self.group_size).trees(self.start, self.stop)

    def of_each(self, function: Callable[[Forest], Result]) -> Iterator[Result]:
        """Yield a function of each shard's trees in turn. Only a few results exist at once."""
        forest = self.within_reach()
        if isinstance(forest, Forest):
            return iter([function(forest)])
        chunks = [Extracts([call]) for call in self._calls(function)]
        return self.shards.runner.stream(_only_extract, _Nothing(), chunks, "Reading trees")

    def largest_block(self, is_out_of_bag: bool) -> int:
        """Return the most queries whose leaves a thread should hold."""
        limit, n_threads = self.shards.runner.worker_size()
        room = min(_MOST_BLOCK_BYTES, _BLOCK_SHARE * limit / n_threads)
        # By default, a row is out of bag for half of the trees.
        n_leaves = self.n_trees / (2 if is_out_of_bag else 1)
        return max(1, int(room / n_leaves / (_LEAF_BYTES + 4 * self.shards.leaf_size)))

    def with_leaves(self, blocks: Sequence[Queries]) -> Sequence[Extracts]:
        """Return chunks whose task gets a block, and the leaves that it reaches in each shard."""
        return _BlocksWithLeaves(self, blocks)

    def _calls(self, function: Callable[[Forest], Any]) -> list[tuple[Callable[..., Any], Held]]:
        ends = zip(self.shards.first_trees, self.shards.first_trees[1:], strict=False)
        return [
            (partial(_on_trees, function, max(0, self.start - first), self.stop - first), held)
            for held, (first, after) in zip(self.shards.held, ends, strict=True)
            if first < self.stop and after > self.start
        ]


AnyForest = Forest | ShardedForest


@dataclass(frozen=True, eq=False)
class _BlocksWithLeaves(Sequence[Extracts]):
    forest: ShardedForest
    blocks: Sequence[Queries]

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, index: Any) -> Any:
        queries = self.blocks[index]
        reach = partial(cut_down, points=Points(queries.x, queries.clusters))
        return Extracts(self.forest._calls(reach), queries)


def cut_down(forest: Forest, points: Points) -> Forest:
    """Return only the leaves that some points reach."""
    nodes, node_starts, rows, row_starts, reached = reached_leaves(forest, points)
    no_sets, no_draws = (rows[:0], 0 * row_starts), np.zeros((forest.n_trees, 0), np.uint8)
    arrays = nodes, node_starts, rows, row_starts, *no_sets, no_draws
    return Forest(*arrays, forest.n_rows, forest.group_size, reached=reached)


def shard_bags(runner: Runner, n_bags: int, forest_bytes: float) -> int | None:
    """Return the number of bags in a shard, or None if the forest is small enough to copy."""
    if not (isinstance(runner, DaskRunner) and runner.is_open):
        return None
    limit, n_threads = runner.worker_size()
    if forest_bytes <= _COPIED_SHARE * min(limit, memory.available_bytes()):
        return None
    n_shards = max(2 * runner.n_workers, forest_bytes / (_SHARD_SHARE * limit / n_threads))
    return max(1, int(n_bags / n_shards))


def grow_sharded(
    runner: Any, task: Task[Forest], job: Any, chunks: list[Any], n_rows: int, group_size: int
) -> ShardedForest:
    """Grow a shard from each chunk, and leave it where it grew."""
    held = [Held(task, job, chunk) for chunk in chunks]
    measuring = [Extracts([(_measure, each)]) for each in held]
    sizes = np.array(runner.map(_only_extract, _Nothing(), measuring, "Growing trees"))
    first_trees = np.append(0, np.cumsum(sizes[:, 0])).astype(np.int64)
    n_bytes, rows, squares = sizes[:, 1:].sum(axis=0)
    shards = Shards(runner, held, first_trees, int(n_bytes), squares / max(1, rows))
    return ShardedForest(shards, 0, int(first_trees[-1]), n_rows, group_size)


def _measure(shard: Forest) -> tuple[float, ...]:
    sizes = shard.leaf_sizes().astype(float)
    return shard.n_trees, shard.__sizeof__(), sizes.sum(), sizes @ sizes


def _on_trees(function: Callable[[Forest], Result], start: int, stop: int, shard: Forest) -> Result:
    return function(shard.trees(start, stop))


def _only_extract(shared: _Nothing, chunk: tuple[None, list[Any]], cancelled: Array) -> Any:
    return chunk[1][0]
