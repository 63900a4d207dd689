"""Fits functions of the covariates beside fixed effects, by alternating between the two.

The model is ``target = fixed effects + level(x) + sum_k effect_k(x) * regressor_k``. Each function
is a sum of pieces: linear and screened terms, then out-of-bag forests of what is still unexplained.
After each new piece, least squares on the demeaned pieces sets all their sizes afresh. That solves
for the fixed effects exactly, so a few rounds do what plain backfitting would need many for.
"""

from dataclasses import replace

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.queries import Points
from llforest.engine.sampling import some_rows
from llforest.engine.terms import SQUARE
from llforest.inference.absorption import Absorber
from llforest.inference.random_effects import RandomEffects, pooled_columns
from llforest.inference.regressions import least_squares
from llforest.tuning.blas import one_blas_thread
from llforest.tuning.lasso import ScreeningLasso
from llforest.tuning.loss import BEYOND_NOISE
from llforest.tuning.nuisance_forests import NuisanceForests
from llforest.tuning.screening import lasso_rows

_ROUNDS = 3
_ROWS_PER_CONTROL, _MAX_CONTROLS = 30, 100
_TREE_SHARE = 1 / 8
# Noise in the effect's pieces would look like heterogeneity, so they must prove more.
_EFFECT_T = 2.0
# A piece is new if those before it leave this share of its size.
_LEAST_NEW = 1e-6


class WithinFit:
    """Block 0 is the level, and block k + 1 the effect of regressor k. Effects start constant."""

    def __init__(
        self,
        absorber: Absorber,
        forests: NuisanceForests,
        target: Floats,
        regressors: Floats | None = None,
    ) -> None:
        self.absorber, self.forests, self.target = absorber, forests, target
        ones = np.ones((len(target), 1))
        self.multipliers = ones if regressors is None else np.hstack([ones, regressors])
        self.root = np.sqrt(absorber.weight)
        self.within_regressors = absorber.demean(self.multipliers[:, 1:])
        self.within_target = self.residual = absorber.demean(target)
        self.pieces: list[tuple[int, Floats]] = []
        self.columns, self.sizes = np.zeros((len(target), 0)), np.zeros(0)
        for block in range(1, self.multipliers.shape[1]):
            self._add(block, ones[:, 0])

    @property
    def functions(self) -> Floats:
        """Each block's function at each row. The level leaves the target a mean of zero."""
        values = np.zeros(self.multipliers.shape)
        for (block, piece), size in zip(self.pieces, self.sizes, strict=True):
            values[:, block] += size * piece
        left = self.target - (values * self.multipliers).sum(axis=1)
        values[:, 0] += np.average(left, weights=self.absorber.weight)
        return values

    def fit(self, purpose: str, level: bool = True) -> "WithinFit":
        """Learn how any effects vary with the covariates, and the `level` too if asked."""
        varying = list(range(0 if level else 1, self.multipliers.shape[1]))
        if not (varying and len(self.forests.candidates)):
            return self
        if level:
            self._add_controls()
        self._add_terms(varying)
        if level:
            self._add_pooled_levels()
        forests, effects = replace(self.forests, tree_share=_TREE_SHARE), varying[-1] > 0
        may_add_level = level
        for round_ in range(_ROUNDS):
            name = f"{purpose} {round_ + 1}" if round_ else purpose
            level = level and self._add(0, forests.mean(self.residual, name), BEYOND_NOISE)
            effects = effects and self._add_effect_forest(forests, name, may_add_level)
            # A new effect changes what is left for the level.
            level = level or (effects and may_add_level)
            forests = replace(forests, quick=True)
        return self

    def _add_effect_forest(self, forests: NuisanceForests, name: str, may_add_level: bool) -> bool:
        spread = np.sqrt(np.average(self.within_regressors**2, axis=0, weights=self.root**2))
        regressors = self.within_regressors / np.where(spread > 0, 2 * spread, 1)
        local = forests.coefficients(
            self.residual, regressors, np.zeros(len(spread)), f"{name} effect"
        )
        added = [piece for k, piece in enumerate(local.T) if self._add(k + 1, piece, _EFFECT_T)]
        # The level has so far stood in for the effect times the regressor's local mean.
        for piece in added if may_add_level else ():
            self._add(0, piece)
        return bool(added)

    def _term(self, position: int) -> Floats:
        terms = self.forests.candidates.take(np.array([position]))
        return terms.evaluate(self.forests.base.x)[:, 0]

    def _add_controls(self) -> None:
        """Control for every column as a regression would, if the rows can afford that."""
        linear = np.flatnonzero(self.forests.candidates.kind != SQUARE).tolist()
        if len(linear) <= min(_MAX_CONTROLS, np.count_nonzero(self.root) / _ROWS_PER_CONTROL):
            self._extend([(0, self._term(position)) for position in linear])

    @one_blas_thread()
    def _add_pooled_levels(self) -> None:
        """Control for the levels of each large factor, most of which have no dummy."""
        base = self.forests.base
        if len(pooled_columns(base)):
            pool = RandomEffects(base, self.multipliers[:, :1], self.absorber.weight)
            for effects in pool.fit(self.residual):
                self._add(0, effects.at(Points(base.x, base.clusters))[:, 0], BEYOND_NOISE)

    @one_blas_thread()
    def _add_terms(self, blocks: list[int]) -> None:
        """Add the terms that a lasso finds for each block, beyond what is already fitted."""
        pairs = [(b, term) for b in blocks for term in range(len(self.forests.candidates))]
        used = np.flatnonzero(self.root)
        rows: Ints = used[some_rows(len(used), lasso_rows(len(pairs)), self.forests.options.seed)]
        columns = [self._demeaned(block, self._term(term))[rows] for block, term in pairs]
        stacked, fixed = np.column_stack([*columns, self.residual[rows]]), self.columns[rows]
        sizes = np.linalg.norm(stacked, axis=0)
        stacked -= fixed @ _least_squares(fixed, stacked, self.root[rows])
        is_new = np.linalg.norm(stacked, axis=0) > _LEAST_NEW * sizes
        weight, clusters = self.absorber.weight[rows], self.forests.base.clusters[rows]
        lasso = ScreeningLasso(
            stacked[:, :-1], stacked[:, -1], np.ones((len(rows), 1)), weight, clusters
        )
        chosen = np.flatnonzero(lasso.strengths(np.flatnonzero(is_new[:-1] & is_new[-1])))
        self._extend([(pairs[k][0], self._term(pairs[k][1])) for k in chosen])

    def _extend(self, pieces: list[tuple[int, Floats]]) -> None:
        self.pieces += pieces
        self._solve(np.column_stack([self.columns, *(self._demeaned(*each) for each in pieces)]))

    def _demeaned(self, block: int, piece: Floats) -> Floats:
        return self.absorber.demean(piece * self.multipliers[:, block])

    def _add(self, block: int, piece: Floats, least_t: float = -np.inf) -> bool:
        """Keep a piece if it is new, and its cluster-robust t statistic is large enough."""
        column = self._demeaned(block, piece)
        new = column - self.columns @ _least_squares(self.columns, column[:, None], self.root)[:, 0]
        if np.linalg.norm(self.root * new) <= _LEAST_NEW * np.linalg.norm(self.root * column):
            return False
        gains = np.bincount(self.forests.base.clusters, self.root**2 * new * self.residual)
        if np.isfinite(least_t) and gains.sum() <= least_t * np.linalg.norm(gains):
            return False
        self.pieces.append((block, piece))
        self._solve(np.column_stack([self.columns, column]))
        return True

    def _solve(self, columns: Floats) -> None:
        self.columns = columns
        self.sizes = _least_squares(columns, self.within_target[:, None], self.root)[:, 0]
        self.residual = self.within_target - columns @ self.sizes


@one_blas_thread()
def _least_squares(columns: Floats, targets: Floats, root_weight: Floats) -> Floats:
    return least_squares(root_weight[:, None] * columns, root_weight[:, None] * targets, 1e-8)
