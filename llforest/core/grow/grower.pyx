"""Grows little bags of honest trees."""

cimport cython
from libc.float cimport DBL_MAX
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memset

from llforest.core.grow.node_order cimport NodeOrder, Span, rank_of, smaller_at
from llforest.core.grow.rank_router cimport RankRouter
from llforest.core.grow.relabel cimport Relabeller
from llforest.core.grow.rng cimport stream
from llforest.core.grow.sampling cimport Sampler
from llforest.core.level_sets cimport splits_levels, threshold_of_set
from llforest.core.simd.kernels cimport Node, is_set
from llforest.core.grow.split cimport Split, Splitter
from llforest.core.workspace cimport Workspace

import numpy as np

from llforest.core.routing import NODE

# A tree's sets have room for so many levels for each row that it splits. If they ever fill it, the
# rest of the tree splits only on numbers.
cdef enum:
    SET_ROOM = 8


cdef struct Pending:
    Span span
    int32_t node


# The rows on either side of a split's cut.
cdef struct Cut:
    int32_t node
    int32_t column
    int32_t below
    int32_t above


@cython.final
cdef class Grower(Workspace):
    cdef Sampler sampler
    cdef NodeOrder order
    cdef Relabeller labels
    cdef Splitter splitter
    cdef RankRouter router
    cdef bint prune
    cdef const uint8_t* cancelled
    cdef Node* draft
    cdef Py_ssize_t n_draft
    cdef Pending* pending
    cdef Cut* cuts
    cdef const double* values
    cdef const int64_t* value_starts
    cdef int32_t* leaf_of
    cdef int32_t* filled
    cdef int32_t* source
    cdef int32_t* sets
    cdef Py_ssize_t set_room, sets_used

    def __init__(self, job, cancelled):
        cdef Py_ssize_t capacity = job.plan.max_split_rows
        self.sampler = Sampler(job.plan, job.rule.equation.weight)
        self.order = NodeOrder(job.columns, capacity)
        self.labels = job.rule.relabeller(job.rule, job.options, self.order.n_ids)
        self.splitter = Splitter(self.order, self.labels, job)
        self.router = RankRouter(job.columns, 2 * capacity)
        self.prune = job.options.honesty_prune_leaves
        self.cancelled = <const uint8_t*>self.borrow(cancelled, np.uint8)
        self.draft = <Node*>self.take(2 * capacity, sizeof(Node))
        self.pending = <Pending*>self.take(capacity + 1, sizeof(Pending))
        self.leaf_of = self.ints(job.plan.max_fill_rows)
        self.cuts = <Cut*>self.take(capacity, sizeof(Cut))
        self.values = <const double*>self.borrow(job.columns.values, np.float64)
        self.value_starts = <const int64_t*>self.borrow(job.columns.value_starts, np.int64)
        self.filled = self.ints(2 * capacity)
        self.source = self.ints(2 * capacity)
        self.set_room = SET_ROOM * capacity if len(job.columns.slots) else 0

    cdef void draft_splits(self, uint64_t* state) noexcept nogil:
        cdef Py_ssize_t n_smaller, n_larger, depth = 1
        cdef const int32_t* arranged
        cdef int32_t node, child
        cdef bint left_is_smaller
        cdef Pending* larger
        cdef Pending* smaller
        cdef Split split
        cdef Span span = self.order.start_tree(self.sampler.split_rows, self.sampler.n_split)
        self.labels.start_tree(self.order.row_of, self.sampler.n_split)
        self.splitter.start_tree(state)
        self.pending[0].span, self.pending[0].node = span, 0
        self.n_draft, self.sets_used = 1, 0
        # Invariant: `pending` holds the nodes still to split, whose spans do not overlap. The
        # smaller child is on top, so its subtree is finished before its sibling's begins.
        while depth:
            depth -= 1
            span, node = self.pending[depth].span, self.pending[depth].node
            self.splitter.tries_factors = self.sets_used + span.count < self.set_room
            if (
                span.count < self.splitter.min_to_split
                or is_set(self.cancelled)
                or not self.splitter.find(&span, state, &split)
            ):
                self.draft[node] = Node(0, -1, 0)
                continue
            arranged, child = self.splitter.arranged, <int32_t>self.n_draft
            self.draft[node] = Node(0, <int32_t>(2 * split.column + split.missing_right), child)
            if split.levels_left:
                self.keep_set(self.draft + node, split)
            self.cuts[child // 2] = Cut(
                node,
                <int32_t>split.column,
                self.order.row_of[arranged[split.n_left - 1]],
                self.order.row_of[arranged[split.n_left]],
            )
            self.n_draft += 2
            left_is_smaller = 2 * split.n_left < span.count
            n_smaller = split.n_left if left_is_smaller else span.count - split.n_left
            n_larger = span.count - n_smaller
            if n_larger >= self.splitter.min_to_split:
                self.order.partition(
                    span,
                    arranged if left_is_smaller else arranged + split.n_left,
                    n_smaller,
                    n_smaller >= self.splitter.min_to_split,
                )
            larger, smaller = self.pending + depth, self.pending + depth + 1
            larger.span = smaller.span = span
            larger.span.count, larger.node = n_larger, child + left_is_smaller
            smaller.span.count, smaller.node = n_smaller, child + 1 - left_is_smaller
            smaller.span.start += smaller_at(span, n_smaller)
            depth += 2

    cdef void keep_set(self, Node* node, Split split) noexcept nogil:
        cdef int32_t* own = self.sets + self.sets_used
        cdef bint others_right = self.splitter.levels.write_set(split.levels_left, own)
        node.feature = <int32_t>(2 * split.column + others_right)
        node.threshold = threshold_of_set(self.sets_used)
        self.sets_used += 1 + own[0]

    cdef void set_thresholds(self) noexcept nogil:
        # In passes of their own, so that their cache misses overlap.
        cdef Py_ssize_t i
        cdef int32_t rank
        cdef Cut* cut
        cdef Node* split
        for i in range(self.n_draft // 2):
            cut = self.cuts + i
            cut.below = rank_of(self.order, cut.column, cut.below)
            cut.above = rank_of(self.order, cut.column, cut.above)
        self.router.sets = self.sets if self.sets_used else NULL
        self.router.enter(self.draft, self.n_draft)
        for i in range(self.n_draft // 2):
            cut, split = self.cuts + i, self.draft + self.cuts[i].node
            if splits_levels(split):
                continue
            if cut.above == self.order.n_values[cut.column]:
                rank, split.threshold = cut.above - 1, DBL_MAX
            else:
                # The training value midway in rank: central, yet blind to any monotone rescaling.
                rank = cut.below + (cut.above - cut.below) // 2
                split.threshold = self.values[self.value_starts[cut.column] + rank]
            self.router.set_split(cut.node, self.order.fields[split.feature], rank)

    cdef void count_fill_rows(self) noexcept nogil:
        cdef Py_ssize_t i
        self.router.route(self.sampler.fill_rows, self.sampler.n_fill, self.leaf_of)
        memset(self.filled, 0, self.n_draft * sizeof(int32_t))
        for i in range(self.sampler.n_fill):
            self.filled[self.leaf_of[i]] += 1
        # Split i made nodes 2i + 1 and 2i + 2. Going backwards, both are counted before it is.
        for i in range(self.n_draft // 2 - 1, -1, -1):
            self.filled[self.cuts[i].node] = self.filled[2 * i + 1] + self.filled[2 * i + 2]

    cdef int32_t skip_empty(self, int32_t node) noexcept nogil:
        cdef int32_t child
        while self.prune and self.draft[node].feature >= 0:
            child = self.draft[node].child
            if self.filled[child] and self.filled[child + 1]:
                break
            node = child if self.filled[child] else child + 1
        return node

    cdef Py_ssize_t emit(self, Node* nodes, int32_t* rows) noexcept nogil:
        # Depth first, so that a subtree's nodes and rows lie together in memory.
        cdef Py_ssize_t i, depth = 1, n_nodes = 1
        cdef int32_t node, drafted, n_rows = 0
        self.source[0], self.pending[0].node = 0, 0
        # Invariant: each pending node has its place in `nodes`, and `source` is its draft. A
        # finished draft leaf's `child` is where its next row goes.
        while depth:
            depth -= 1
            node = self.pending[depth].node
            drafted = self.skip_empty(self.source[node])
            if self.draft[drafted].feature < 0:
                nodes[node] = Node(0, ~self.filled[drafted], n_rows)
                self.draft[drafted].child = n_rows
                n_rows += self.filled[drafted]
                continue
            nodes[node] = self.draft[drafted]
            nodes[node].child = <int32_t>n_nodes
            for i in range(2):
                self.source[n_nodes + i] = <int32_t>(self.draft[drafted].child + i)
                self.pending[depth + i].node = <int32_t>(n_nodes + 1 - i)
            n_nodes += 2
            depth += 2
        for i in range(self.sampler.n_fill):
            drafted = self.leaf_of[i]
            rows[self.draft[drafted].child] = self.sampler.fill_rows[i]
            self.draft[drafted].child += 1
        return n_nodes


def grow_bags(job, Py_ssize_t first_bag, Py_ssize_t n_bags, cancelled):
    """Grow a range of bags. Returns their `Forest.arrays`."""
    cdef Grower grower = Grower(job, cancelled)
    cdef Py_ssize_t group = job.options.ci_group_size, n_trees = n_bags * group, tree
    cdef uint64_t seed = job.options.seed, state = 0
    all_nodes = np.empty(n_trees * 2 * job.plan.max_split_rows, NODE)
    all_rows = np.empty(n_trees * job.plan.max_fill_rows + 1, np.int32)
    all_sets = np.empty(n_trees * grower.set_room + 1, np.int32)
    cdef Node[::1] nodes = all_nodes
    cdef int32_t[::1] sets = all_sets
    cdef int64_t[::1] set_starts = np.zeros(n_trees + 1, np.int64)
    cdef int32_t[::1] rows = all_rows
    cdef int64_t[::1] node_starts = np.zeros(n_trees + 1, np.int64)
    cdef int64_t[::1] row_starts = np.zeros(n_trees + 1, np.int64)
    cdef uint8_t[:, ::1] drawn = np.zeros((n_trees, (grower.sampler.n_clusters + 7) // 8), np.uint8)
    with nogil:
        for tree in range(n_trees):
            if is_set(grower.cancelled):
                break
            if tree % group == 0:
                state = stream(seed, first_bag + tree // group)
                grower.sampler.draw_bag(&state)
            grower.sampler.draw_tree(&state, &drawn[tree, 0])
            grower.sets = &sets[set_starts[tree]]
            grower.draft_splits(&state)
            set_starts[tree + 1] = set_starts[tree] + grower.sets_used
            grower.set_thresholds()
            grower.count_fill_rows()
            node_starts[tree + 1] = node_starts[tree] + grower.emit(
                &nodes[node_starts[tree]], &rows[row_starts[tree]]
            )
            row_starts[tree + 1] = row_starts[tree] + grower.sampler.n_fill
    # Views, since the unused ends were never touched and take no memory.
    return (
        all_nodes[:node_starts[n_trees]],
        np.asarray(node_starts),
        all_rows[:row_starts[n_trees]],
        np.asarray(row_starts),
        all_sets[:set_starts[n_trees]],
        np.asarray(set_starts),
        np.asarray(drawn),
    )
