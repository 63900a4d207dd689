"""Small forests that stand in for large ones when tree settings are compared."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from llforest._typing import Floats
from llforest.engine.columns import SortedColumns
from llforest.engine.growing import grow_forest
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.sampling import derive_seed, plan_sampling, some_rows
from llforest.engine.terms import Terms
from llforest.options import ListedColumns, Options
from llforest.tuning.correction import Path
from llforest.tuning.loss import BEYOND_NOISE
from llforest.tuning.relevance import relevant_columns
from llforest.tuning.screening import Screen

_MIN_TRIAL_TREES, _TRIAL_SHARE = 100, 0.15
# Trials are scored on this share of the most rows that the final forest is tuned on.
_TRIAL_ROW_SHARE = 1 / 4
# Beyond these many rows, the noise of fewer trees averages out of a loss. So small forests can make
# more of the choices.
MANY_ROWS = 2500
# A leaf size is tried only if the splitting sample holds this many of the smallest split nodes.
_MIN_NODES = 3
# These letters are hashed into the trial forests' seed, so changing them would change every fit.
_SEED_PURPOSE = "pilots"


@dataclass(frozen=True, eq=False)
class Trial:
    """What a trial forest tried, each tuning row's loss, and its row in the record of trials."""

    options: Options
    split_terms: Terms
    losses: Floats
    record: dict[str, Any]


class TrialForests:
    """Grows and scores small forests, all on the same rows and from the same seed."""

    def __init__(
        self, screen: Screen, options: Options, columns: SortedColumns, runner: Runner
    ) -> None:
        self.path, self.columns, self.runner = Path(screen, options, coarse=True), columns, runner
        n_rows = len(columns.x)
        scored = screen.objective.max_tuning_rows
        most = max(int(_TRIAL_ROW_SHARE * scored), min(scored, n_rows // 10))
        self.rows = some_rows(n_rows, most, screen.seed)
        self.seed = derive_seed(screen.seed, _SEED_PURPOSE)
        self.records: list[dict[str, Any]] = []

    def run(
        self,
        stage: str,
        options: Options,
        split_terms: Terms,
        num_trees: int,
        shown: tuple[str, ...] = (),
    ) -> Trial:
        """Estimate the loss of a forest with these options and infinitely many trees."""
        objective, rows = self.path.objective, self.rows
        half = max(1, num_trees // (2 * options.ci_group_size)) * options.ci_group_size
        small = replace(options, num_trees=2 * half, seed=self.seed)
        forest = grow_forest(objective.sample, self.columns, small, split_terms, self.runner)
        first, second = (
            self.path.estimates(forest.trees(start, start + half), rows, self.runner)
            for start in (0, half)
        )
        # Monte Carlo error halves when the trees double, so extrapolate it to nothing.
        losses = 2 * objective.losses((first + second) / 2, rows)
        losses -= (objective.losses(first, rows) + objective.losses(second, rows)) / 2
        best = self.path.choose(losses, rows)
        record = {
            "stage": stage,
            "num_trees": small.num_trees,
            "enable_ll_split": len(split_terms) > 0,
            **{name: getattr(options, name) for name in ("min_node_size", *shown)},
            **self.path.candidates[best].describe(),
            "error": float(objective.mean(losses, rows)[best]),
            "chosen": False,
        }
        self.records.append(record)
        return Trial(options, split_terms, losses[:, best], record)

    def gain(self, incumbent: Trial, challenger: Trial) -> float:
        """Return the challenger's gain in standard errors, and record it."""
        gain = self.path.objective.gain(incumbent.losses, challenger.losses, self.rows)
        challenger.record["gain_in_se"] = gain
        return gain


def trial_trees(num_trees: int, n_rows: int) -> int:
    """Return the size of a trial forest for a forest of the given size."""
    return max(_MIN_TRIAL_TREES, int(_TRIAL_SHARE * num_trees / (2 if n_rows > MANY_ROWS else 1)))


def _with_larger_leaves(sample: Sample, options: Options) -> Options | None:
    """Return the options with the next leaf size, if that is free and the sample has room."""
    # With balanced regressors in both children, a node needs four times min_node_size to split.
    step, smallest = (3, 4) if sample.n_blocks > 1 and options.stabilize_splits else (4, 1)
    size = step * options.min_node_size
    has_room = (
        _MIN_NODES * smallest * size <= plan_sampling(sample.clusters, options).max_split_rows
    )
    return replace(options, min_node_size=size) if options.leaf_size_is_free and has_room else None


def choose_structure(
    trials: TrialForests, options: Options, split_terms: Terms
) -> tuple[Options, Terms]:
    """Take larger leaves if they help at all, then residual splits if they gain beyond noise."""
    sample, cart = trials.path.objective.sample, split_terms.none()
    larger = _with_larger_leaves(sample, options)
    if larger is None and len(split_terms) == 0:
        return options, cart

    trees = trial_trees(options.num_trees, len(sample.x))
    best = trials.run("structure", options, cart, trees)
    if larger:
        coarse = trials.run("structure", larger, cart, trees)
        # Several coefficients share each leaf's rows, so there small leaves must prove their worth.
        if trials.gain(best, coarse) > (-BEYOND_NOISE if sample.n_blocks > 2 else 0):
            best = coarse
    if len(split_terms):
        residual = trials.run("structure", best.options, split_terms, trees)
        if trials.gain(best, residual) > BEYOND_NOISE:
            best = residual
    best.record["chosen"] = True
    return best.options, best.split_terms


def choose_tree_variables(
    trials: TrialForests, options: Options, split_terms: Terms, least_node_size: int
) -> Options:
    """Keep the trees to the columns that matter, if that gains beyond noise."""
    sample, options = trials.path.objective.sample, replace(options, tree_variables="all")
    relevant, n_columns = relevant_columns(trials.path.objective, trials.seed), sample.x.shape[1]
    if not 0 < len(relevant) < n_columns:
        return options

    def run(tried: Options, count: int) -> Trial:
        trees = trial_trees(options.num_trees, len(sample.x))
        trial = trials.run("variables", tried, split_terms, trees)
        trial.record["n_tree_variables"] = count
        return trial

    best = run(options, n_columns)
    # Trees that missed the signal favour large leaves, so the leaf size is chosen afresh.
    listed = ListedColumns(tuple(np.searchsorted(sample.dummies.column, relevant).tolist()))
    fewer = replace(options, tree_variables=listed, min_node_size=least_node_size)
    challenger = run(fewer, len(relevant))
    if larger := _with_larger_leaves(sample, fewer):
        coarse = run(larger, len(relevant))
        challenger = coarse if trials.gain(challenger, coarse) > BEYOND_NOISE else challenger
    if trials.gain(best, challenger) > BEYOND_NOISE:
        best = challenger
    best.record["chosen"] = True
    return best.options
