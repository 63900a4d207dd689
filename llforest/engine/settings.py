"""The settings that shape trees."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class ForestSettings:
    """Options with grf's names and meanings, all decided."""

    mtry: int
    num_trees: int = 2000
    sample_fraction: float = 0.5
    min_node_size: int = 5
    honesty: bool = True
    honesty_fraction: float = 0.5
    honesty_prune_leaves: bool = True
    alpha: float = 0.05
    imbalance_penalty: float = 0.0
    ci_group_size: int = 2
    equalize_cluster_weights: bool = False
    stabilize_splits: bool = True

    @property
    def n_bags(self) -> int:
        """The number of little bags; the last is completed."""
        return -(-self.num_trees // self.ci_group_size)


def default_mtry(n_columns: int) -> int:
    """Return the mean number of columns that a node tries."""
    return min(n_columns, math.ceil(math.sqrt(n_columns) + 20))
