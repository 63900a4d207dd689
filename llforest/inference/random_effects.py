"""Partially pooled coefficients for the levels of factors.

The model is ``residual = sum over factors of multipliers @ u[level] + noise``, where each level's
u is normal around zero. Its covariance comes from the products of residuals that share a level but
not a cluster, which uneven noise does not bias. The estimates are the best linear predictions
(Henderson, 1975), so a level counts for as much as its rows can show.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.factor_codes import level_slots
from llforest.engine.queries import Points
from llforest.engine.sample import Sample

# With no more levels than this, their variance is too uncertain, and dummies serve better.
FEW_LEVELS = 4
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class LevelEffects:
    """The posterior `means` and `covariances` by slot, for the factor in one `column`.

    Slot zero, for a missing or new level, is the pool. A cell is the rows of one cluster at one
    level. `cells` are their ascending keys, and `held_out` their level's means without them.
    """

    column: int
    means: Floats
    covariances: Floats
    cells: Ints
    held_out: Floats

    def slots(self, x: Floats) -> Ints:
        """Return each row's slot."""
        slots = level_slots(x[:, self.column])
        return np.where((slots > 0) & (slots < len(self.means)), slots, 0)

    def at(self, points: Points) -> Floats:
        """Return points x outputs. Points that have clusters get estimates without them."""
        slots = self.slots(points.x)
        if points.clusters is None:
            return self.means[slots]
        keys = _keys(slots, len(self.means), points.clusters)
        found = np.searchsorted(self.cells, keys).clip(max=len(self.cells) - 1)
        is_own = (self.cells[found] == keys)[:, None]
        return np.where(is_own, self.held_out[found], self.means[slots])

    @property
    def variances(self) -> Floats:
        """Slots x outputs."""
        return np.abs(np.einsum("skk->sk", self.covariances))

    def read_out(self, readout: Floats) -> "LevelEffects":
        """Return the effects whose outputs are these outputs times a matrix."""
        means, held_out = self.means @ readout, self.held_out @ readout
        covariances = readout.T @ self.covariances @ readout
        return LevelEffects(self.column, means, covariances, self.cells, held_out)


def pooled_columns(sample: Sample) -> Ints:
    """Return the factors that have enough levels to be pooled."""
    return np.flatnonzero(sample.factors.n_levels(sample.x.shape[1]) > FEW_LEVELS)


def total_at(effects: Sequence[LevelEffects], points: Points) -> Any:
    """Return the sum of some factors' effects, which is zero if there are none."""
    return sum(each.at(points) for each in effects)


class RandomEffects:
    """Fits any residual of a sample's rows on their `multipliers`, by level."""

    def __init__(self, sample: Sample, multipliers: Floats, weight: Floats) -> None:
        self.rows = rows = np.flatnonzero(weight)
        self.weight = weight[rows] / weight[rows].mean()
        # With these made uncorrelated, neither their units nor the baseline arm matter.
        moments = multipliers[rows].T * self.weight @ multipliers[rows] / len(rows)
        sizes, axes = np.linalg.eigh(moments)
        kept = sizes > 1e-12 * sizes[-1]
        self.whitening = axes[:, kept] / np.sqrt(sizes[kept])
        self.multipliers = multipliers[rows] @ self.whitening
        weighted = self.multipliers * self.weight[:, None]
        squares = weighted[:, :, None] * self.multipliers[:, None]
        n_levels = sample.factors.n_levels(sample.x.shape[1])
        self.factors = [
            _Cells(
                int(j), level_slots(sample.x[rows, j]), n_levels[j], sample.clusters[rows], squares
            )
            for j in pooled_columns(sample)
        ]

    def fit(self, residual: Floats) -> tuple[LevelEffects, ...]:
        """Return the effects of each factor that has any. Each is fitted to what the rest leave."""
        scale = float(np.abs(residual[self.rows]).max()) or 1.0
        left, fitted = residual[self.rows] / scale, np.zeros((len(self.factors), len(self.rows)))
        found: list[_Posterior | None] = [None] * len(self.factors)
        for _ in range(_ROUNDS):
            for k, cells in enumerate(self.factors):
                left = left + fitted[k]
                scores = cells.totals(self.multipliers * (self.weight * left)[:, None])
                found[k] = own = cells.posterior(scores, found[k])
                fitted[k] = 0 if own is None else (own.means[cells.slots] * self.multipliers).sum(1)
                left = left - fitted[k]
            if not any(found):
                break
        return tuple(each.effects().read_out(scale * self.whitening.T) for each in found if each)


def _keys(slots: Ints, n_slots: int, clusters: Ints) -> Ints:
    return clusters.astype(np.int64) * n_slots + slots


def _totals(groups: Ints, values: Floats, count: int) -> Floats:
    flat = values.reshape(len(values), -1)
    sums = np.column_stack([np.bincount(groups, each, count) for each in flat.T])
    return np.asarray(sums, float).reshape(count, *values.shape[1:])


def _turned(matrices: Floats, axes: Floats) -> Floats:
    """Return ``axes.T @ matrix @ axes`` for each of many small matrices, in one product."""
    turned = matrices.reshape(len(matrices), -1) @ np.kron(axes, axes)
    return turned.reshape(len(matrices), axes.shape[1], -1)


class _Cells:
    """One factor's cells. `information` is the sum of the multipliers' squares in each."""

    def __init__(
        self, column: int, slots: Ints, n_levels: int, clusters: Ints, squares: Floats
    ) -> None:
        self.column, self.slots, self.n_slots = column, slots, int(n_levels) + 1
        keys = _keys(slots, self.n_slots, clusters)
        self.keys, self.of_row = np.unique(keys, return_inverse=True)
        self.slot = self.keys % self.n_slots
        self.information = self.totals(squares)
        self.level_information = self.by_level(self.information)
        sizes = np.einsum("skk->s", self.level_information)
        # Pairs grow as a level's square, and without this the largest would decide alone.
        self.pair_weight = 1 / (sizes + np.median(sizes[sizes > 0] if sizes.any() else 1)) ** 2
        flat = self.information.reshape(len(self.keys), -1)
        count = squares.shape[1]
        pairs = self._pairs(flat, self.pair_weight).reshape((count,) * 4)
        # The expected products of pairs of scores are this matrix times the covariance.
        self.solver = np.linalg.pinv(pairs.swapaxes(1, 2).reshape(count**2, -1), 1e-9)
        self.has_pairs = np.bincount(self.slot, minlength=2)[1:].max() > 1

    def totals(self, values: Floats) -> Floats:
        """Sum rows by cell. The pool's own rows count for nothing."""
        sums = _totals(self.of_row, values, len(self.keys))
        sums[self.slot == 0] = 0
        return sums

    def by_level(self, values: Floats) -> Floats:
        """Sum cells by slot."""
        return _totals(self.slot, values, self.n_slots)

    def _pairs(self, values: Floats, weight: Floats) -> Floats:
        """Return the weighted sum of products between different cells of one level."""
        sums = self.by_level(values)
        return np.asarray(sums.T * weight @ sums - values.T * weight[self.slot] @ values)

    def posterior(self, scores: Floats, last: "_Posterior | None") -> "_Posterior | None":
        """Return the fit to the cells' scores, or None if the levels do not differ."""
        if not (self.has_pairs and scores.any()):
            return None
        noise = self._noise(scores, last)
        moments = self.solver @ self._pairs(scores, self.pair_weight).ravel()
        sizes, axes = np.linalg.eigh(moments.reshape(scores.shape[1], -1))
        # A variance that is within its standard error under no differences is taken as zero,
        # and the others are shrunk by James and Stein's rule.
        along = np.einsum("ckk->ck", _turned(self.information, axes))
        first, second = (np.diag(self._pairs(along, self.pair_weight**k)) for k in (1, 2))
        is_kept = (first > 0) & (sizes * first > noise * np.sqrt(2 * np.abs(second)))
        if not is_kept.any():
            return None
        sizes, chance = sizes[is_kept], 2 * noise**2 * second[is_kept] / first[is_kept] ** 2
        return _Posterior(self, scores, axes[:, is_kept] * np.sqrt(sizes - chance / sizes), noise)

    def _noise(self, scores: Floats, last: "_Posterior | None") -> float:
        """Return the scores' variance for each unit of information, once a fit is taken out."""
        total, size = float(np.einsum("ckk->", self.information)), float(np.sum(scores**2))
        if last is None:
            return size / total
        left = scores - np.einsum("cjk,ck->cj", self.information, last.means[self.slot])
        kept = max(1 - last.freedom / np.count_nonzero(self.slot), 1 / 4)
        return max(float(np.sum(left**2)) / kept, 1e-9 * size) / total


class _Posterior:
    """Each level's effects are `root` times independent standard normals."""

    def __init__(self, cells: _Cells, scores: Floats, root: Floats, noise: float) -> None:
        self.cells, self.root, self.noise, self.pulls = cells, root, noise, scores @ root / noise
        self.precision = np.eye(root.shape[1]) + _turned(cells.level_information, root) / noise
        self.spread, self.level_pulls = np.linalg.inv(self.precision), cells.by_level(self.pulls)
        self.means = np.einsum("sjk,sk->sj", self.spread, self.level_pulls) @ root.T
        self.freedom = float(np.sum(1 - np.einsum("skk->sk", self.spread)))

    def effects(self) -> LevelEffects:
        """Add the means without each cell."""
        cells, root = self.cells, self.root
        precision = self.precision[cells.slot] - _turned(cells.information, root) / self.noise
        pulls = self.level_pulls[cells.slot] - self.pulls
        held_out = np.linalg.solve(precision, pulls[:, :, None])[:, :, 0] @ root.T
        covariances = root @ self.spread @ root.T
        return LevelEffects(cells.column, self.means, covariances, cells.keys, held_out)
