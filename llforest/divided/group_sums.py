"""Averages in groups, from two passes of sums over the blocks.

The first gives the estimates. The second gives each cluster's influence on them. No cluster spans
two blocks, so the blocks' covariances add up.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.design.groups import Cut
from llforest.divided.rows import BlockRows
from llforest.divided.selection import Selection
from llforest.inference.uncertainty import (
    SamplingDistribution,
    Units,
    degrees_of_freedom,
    variance_parts,
)

# A cluster that has nearly all of a group's weight has its variance raised no more than this.
_MAX_INFLATION = 20.0
_EXTREMES = ("highest", "lowest")


@dataclass(frozen=True, eq=False)
class Spread:
    """Some blocks' sums for the covariance of estimates, and for their degrees of freedom.

    `parts` is 2 x 2 x estimates: the sum of the units' `variance_parts`, and of their squares; for
    noise in outcomes, and for effects that vary by cluster. `n_units` is for each estimate.
    """

    cov: Floats
    parts: Floats
    n_units: Floats
    n_rows: int
    n_clusters: int

    def distribution(
        self, params: Floats, is_clustered: bool, n_params: int | None = None
    ) -> SamplingDistribution:
        """Return the estimates' distribution. Any that are NaN have no covariance."""
        sums, squares = self.parts
        each = np.broadcast_to(self.n_units, sums.shape).astype(float)
        effective = np.divide(sums**2, squares, out=each, where=squares > 0).min(axis=0)
        pairs = zip(self.n_units, effective, strict=True)
        df = np.array([degrees_of_freedom(int(n), e, not is_clustered, n_params) for n, e in pairs])
        cov = np.where(np.isnan(params) | np.isnan(params)[:, None], np.nan, self.cov)
        max_df = max(1, self.n_clusters - 1) if is_clustered else np.inf
        return SamplingDistribution(params, cov, self.n_rows, df, max_df)


def add_spreads(spreads: list[Spread]) -> Spread:
    """Return the sums of all their blocks."""
    columns = zip(*(vars(each).values() for each in spreads), strict=True)
    totals: list[Any] = [sum(column) for column in columns]
    return Spread(*totals)


def add_tables(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Do so for `GroupSums.first_pass`."""
    by_group = pd.concat(tables).groupby(level=list(range(tables[0].index.nlevels)))
    return by_group.sum().assign(**{name: by_group[name].max() for name in _EXTREMES})


@dataclass(frozen=True, eq=False)
class GroupSums:
    """The sums for a target's average in each group that some `cuts` make; without any, in one.

    An event is an outcome other than one of the two `commonest`.
    """

    selection: Selection
    cuts: list[Cut]
    target: str
    commonest: Floats

    def _groups(self, block: BlockRows) -> tuple[Ints, list[Ints]]:
        rows = self.selection.rows(block)
        columns = zip(self.cuts, self.selection.columns(block, rows).values(), strict=True)
        return rows, [cut.codes(column) for cut, column in columns] or [np.zeros(len(rows), int)]

    def first_pass(self, block: BlockRows) -> pd.DataFrame:
        """Return a row of sums for each output and group, indexed by those codes."""
        (rows, codes), scores, target = self._groups(block), block.scores, self.target
        assert scores is not None
        weight, outcome, tables = block.weight[rows], block.outcome[rows], []
        effect, untreated = block.effect_scores(target), block.untreated_scores(target)
        for k in range(effect.shape[1]):
            population = weight * scores.population[target][rows, k]
            treatment, sign = scores.treatments[rows, k], scores.balancing["all"][rows, k]
            columns = {
                "n": np.ones(len(rows)),
                "weight": weight,
                "population": population,
                "effect": weight * effect[rows, k],
                "untreated": weight * untreated[rows, k],
                "thin": population * scores.thin[target][rows, k],
                "treatment": weight * treatment,
                "highest": treatment,
                "lowest": -treatment,
                "negative": outcome < 0,
            }
            for j, value in enumerate(self.commonest):
                columns |= {f"events {j}": outcome != value, f"squares {j}": (outcome - value) ** 2}
            for arm, is_in in enumerate([sign > 0, sign < 0]):
                noise = weight * scores.balancing[target][rows, k] * is_in
                columns |= {f"n {arm}": is_in, f"noise {arm}": noise**2}
                for j, value in enumerate(self.commonest):
                    columns[f"events {arm} {j}"] = is_in & (outcome != value)
            index = pd.MultiIndex.from_arrays([np.full(len(rows), k), *codes])
            tables.append(pd.DataFrame(columns, index, dtype=float))
        return add_tables(tables)

    def second_pass(self, groups: Ints, totals: Floats, means: Floats, block: BlockRows) -> Spread:
        """Return the spread of `means`, given each group's total population, as outputs x groups.

        The `groups` are codes, as groups x cuts. Any further rows of the `means` are each output's
        untreated means.
        """
        from scipy import sparse

        (rows, codes), scores, target = self._groups(block), block.scores, self.target
        assert scores is not None
        # Each task makes its own index, which older pandas cannot share between threads.
        known = pd.MultiIndex.from_arrays(list(groups.T))
        group, n_groups = known.get_indexer(pd.MultiIndex.from_arrays(codes)), len(groups)
        # A cell is one cluster's rows in one group.
        cells = Units(block.weight[rows], block.clusters[rows].astype(np.int64) * n_groups + group)
        assert cells.clusters is not None
        cluster_of, group_of = np.divmod(np.unique(cells.clusters), n_groups)
        values = np.hstack([block.effect_scores(target), block.untreated_scores(target)])[rows]
        tables, parts = [], []
        for position, mean in enumerate(np.nan_to_num(means)):
            is_untreated, k = divmod(position, len(totals))
            loading = cells.weight / np.where(totals[k] > 0, totals[k], np.inf)[group]
            population, noise = (
                scores.population[target][rows, k],
                scores.balancing[target][rows, k],
            )
            noise = loading * (np.minimum(noise, 0) if is_untreated else noise)
            influence = cells.totals(loading * (values[:, position] - mean[group] * population))
            # For equal units, this is the usual G / (G - 1).
            leverage = loading * population
            influence /= np.sqrt(np.maximum(1 - cells.totals(leverage), 1 / _MAX_INFLATION))
            shape = len(block.clusters), n_groups
            tables.append(sparse.csr_matrix((influence, (cluster_of, group_of)), shape))
            kinds = variance_parts(noise, noise, cells), variance_parts(leverage, loading, cells)
            parts.append(
                [[np.bincount(group_of, each**p, n_groups) for each in kinds] for p in (1, 2)]
            )
        table = sparse.hstack(tables)
        return Spread(
            (table.T @ table).toarray(),
            np.concatenate(parts, axis=-1),
            np.tile(np.bincount(group_of, minlength=n_groups), len(means)),
            len(rows),
            len(np.unique(cluster_of)),
        )
