"""Small forests that stand in for large ones when tree settings are compared."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.columns import SortedColumns
from llforest.engine.growing import Detrending, grow_forest
from llforest.engine.runner import Runner
from llforest.engine.sampling import plan_sampling
from llforest.engine.settings import ForestSettings
from llforest.tuning.correction import Path
from llforest.tuning.loss import BEYOND_NOISE

_MIN_PILOT_TREES = 100
_PILOT_SHARE = 0.15
# A leaf size is tried only if the splitting sample holds this many of the smallest split nodes.
_MIN_NODES = 3


@dataclass(frozen=True, eq=False)
class Trial:
    """A pilot's settings, each tuning row's loss, and its row in the record of trials."""

    settings: ForestSettings
    detrending: Detrending
    losses: Floats
    record: dict[str, Any]


@dataclass(eq=False)
class Pilots:
    """Grows and scores pilots, all on the same rows and from the same seed."""

    path: Path
    columns: SortedColumns
    rows: Ints
    seed: int
    runner: Runner
    records: list[dict[str, Any]] = field(default_factory=list)

    def run(
        self,
        stage: str,
        settings: ForestSettings,
        detrending: Detrending,
        num_trees: int,
        shown: tuple[str, ...] = (),
    ) -> Trial:
        """Estimate the loss of a forest with these settings and infinitely many trees."""
        objective, rows = self.path.objective, self.rows
        half = max(1, num_trees // (2 * settings.ci_group_size)) * settings.ci_group_size
        small = replace(settings, num_trees=2 * half)
        forest = grow_forest(
            objective.sample, self.columns, small, detrending, self.seed, self.runner
        )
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
            "enable_ll_split": len(detrending.terms) > 0,
            **{name: getattr(settings, name) for name in ("min_node_size", *shown)},
            **self.path.candidates[best].describe(),
            "error": float(objective.mean(losses, rows)[best]),
            "chosen": False,
        }
        self.records.append(record)
        return Trial(settings, detrending, losses[:, best], record)

    def gain(self, incumbent: Trial, challenger: Trial) -> float:
        """Return the challenger's gain in standard errors, and record it."""
        gain = self.path.objective.gain(incumbent.losses, challenger.losses, self.rows)
        challenger.record["gain_in_se"] = gain
        return gain


def pilot_trees(num_trees: int) -> int:
    """Return the size of a pilot for a forest of the given size."""
    return max(_MIN_PILOT_TREES, int(_PILOT_SHARE * num_trees))


def choose_structure(
    pilots: Pilots, settings: ForestSettings, detrending: Detrending, free_leaf_size: bool
) -> tuple[ForestSettings, Detrending]:
    """Take larger leaves if they help at all, then residual splits if they gain beyond noise."""
    sample = pilots.path.objective.sample
    cart = Detrending(detrending.terms.take(np.zeros(0, int)))
    # With balanced treatment in both children, a node needs four times min_node_size to split.
    step, smallest = (3, 4) if sample.n_blocks == 2 and settings.stabilize_splits else (4, 1)
    larger = replace(settings, min_node_size=step * settings.min_node_size)
    room = plan_sampling(sample.clusters, settings).max_split_rows
    try_larger = free_leaf_size and _MIN_NODES * smallest * larger.min_node_size <= room
    if not try_larger and len(detrending.terms) == 0:
        return settings, cart

    trees = pilot_trees(settings.num_trees)
    best = pilots.run("structure", settings, cart, trees)
    if try_larger:
        coarse = pilots.run("structure", larger, cart, trees)
        if pilots.gain(best, coarse) > 0:
            best = coarse
    if len(detrending.terms):
        residual = pilots.run("structure", best.settings, detrending, trees)
        if pilots.gain(best, residual) > BEYOND_NOISE:
            best = residual
    best.record["chosen"] = True
    return best.settings, best.detrending
