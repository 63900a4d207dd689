"""Stepwise selection of products of lines, hinges and steps, in the manner of Friedman's MARS.

Each round screens every way to give a term one more factor, and then adds and drops terms among
the most promising, by exact least squares.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import TypeVar

import numpy as np

from llforest._typing import Floats, Ints, Mask
from llforest.core.search import factors
from llforest.global_fit.models import MAX_FACTORS, GlobalModel, Indices, Products, product_values
from llforest.global_fit.selection import Selection
from llforest.global_fit.task import TrainingRows

# A factor is a column, a shape and a knot. A term is a direction and some factors, in order.
Factor = tuple[int, int, float]
Term = tuple[int, tuple[Factor, ...]]
Item = TypeVar("Item")

# A term enters if its squared t statistic passes its cost times each of these in turn.
STRICTNESS = (1.1, 0.55, 0.22)
_FIRST_ROUNDS, _LATER_ROUNDS = 8, 4
_MAX_TERMS, _ROWS_PER_TERM = 150, 5
_PARENTS, _CANDIDATES, _PARENTS_PER_COLUMN = 64, 70, 6
# Beyond choosing its column, a term pays for each knot, each further factor and being an effect.
_KNOT_COST, _FACTOR_COST, _EFFECT_COST = 3.0, 4.0, 2.0
# Screening understates the gain of a term that is much like one in the model.
_SIMILAR_BOOST = 1.7
_MAX_BINS = 24


@dataclass(frozen=True, eq=False)
class Bins:
    """Column j has the bins from `starts[j]`. A bin's knot is the greatest value that it holds.

    `of_rows` lists each row's bins from `row_starts`, except those that are their column's
    `commonest`. So a dummy costs only the rows in which it is one.
    """

    starts: Ints
    knots: Floats
    means: Floats
    commonest: Ints
    row_starts: Ints
    of_rows: Ints


def cut(columns: Floats, rng: np.random.Generator) -> Bins:
    """Cut at quantiles that are shifted at random, so that an average of models has many knots."""
    n_rows = columns.shape[1]
    ranks = (np.arange(_MAX_BINS - 1) + rng.uniform(0.2, 1.8)) * n_rows / _MAX_BINS
    edges = np.sort(columns, axis=1)[:, [0, *ranks.astype(int), -1]]
    # The least value gets a bin of its own only if the column would have none but the greatest.
    knots = [np.unique(each[int(each[1] < each[-1]) :]) for each in edges]
    starts = np.cumsum([0, *map(len, knots)], dtype=np.int64)
    codes = np.empty(columns.shape, np.int32)
    for j, column in enumerate(columns):
        # Among so few knots, comparing with each is quicker than bisecting.
        codes[j] = (column > knots[j][:, None]).view(np.uint8).sum(axis=0, dtype=np.uint8)
    codes += starts[:-1, None]
    counts = np.bincount(codes.ravel())
    commonest: Ints = np.add(starts[:-1], [c.argmax() for c in np.split(counts, starts[1:-1])])
    is_listed = np.not_equal(codes.T, commonest)
    return Bins(
        starts,
        np.concatenate(knots),
        np.bincount(codes.ravel(), columns.ravel()) / counts,
        commonest,
        np.concatenate([[0], np.cumsum(is_listed.sum(axis=1))]).astype(np.int64),
        codes.T[is_listed],
    )


class ProductSearch:
    """`selection` is the least-squares fit on the chosen terms."""

    def __init__(self, rows: TrainingRows, rng: np.random.Generator) -> None:
        self.rows, self.rng, self.bins = rows, rng, cut(rows.columns, rng)
        self.has_knots = np.diff(self.bins.starts) > 2
        # Twice the logarithm of a count is about the largest of that many squared t statistics.
        self.column_cost = 2 * np.log(len(rows.columns) + 1)
        self._cost = cache(partial(_cost, self.has_knots))
        constants: list[Term] = [(block, ()) for block in range(rows.n_blocks)]
        self.selection = Selection(constants, rows.target, partial(_write, rows))

    @property
    def terms(self) -> list[Term]:
        """The chosen terms."""
        return self.selection.chosen

    def models(self) -> Iterator[GlobalModel]:
        """Yield ever larger models, one for each strictness."""
        for stage, strictness in enumerate(STRICTNESS):
            for round_ in range(_LATER_ROUNDS if stage else _FIRST_ROUNDS):
                n_added = self._select(self._candidates(round_ == 1), strictness)
                if round_ and n_added <= len(self.terms) // 25:
                    break
            yield self._model()

    def _untied(self, scores: Floats) -> Floats:
        """Break ties at random. Terms often fit alike, and the data's units must not decide."""
        return scores * (1 + 1e-3 * self.rng.random(scores.shape))

    def _some(self, items: Iterable[Item], most: int) -> list[Item]:
        distinct = list(dict.fromkeys(items))
        if len(distinct) <= most:
            return distinct
        return [distinct[k] for k in self.rng.permutation(len(distinct))[:most]]

    def _candidates(self, with_pairs: bool) -> list[Term]:
        """Return longer terms, shorter ones, and the chosen ones in other directions."""
        rows, directions = self.rows, range(len(self.rows.directions))
        cuts = [
            ((direction, own[:k] + own[k + 1 :]), factor[0])
            for direction, own in self.terms
            for k, factor in enumerate(own)
        ]
        shorter = [term for term, _ in cuts if term[1]]
        extendable = [term for term in self.terms if 0 < len(term[1]) < MAX_FACTORS]
        parents: list[Term] = [(direction, ()) for direction in directions]
        parents += self._some(extendable + shorter, _PARENTS - len(parents))
        if with_pairs:
            # A pair of columns can matter where neither does alone.
            lines = [
                (0, ((j, factors.LINEAR, 0.0),)) for j in np.flatnonzero(self.has_knots).tolist()
            ]
            parents += self._some(lines, _PARENTS // 4)
        moved = [
            (direction, own)
            for _, own in self.terms
            for direction in directions
            if own and own[-1][0] < rows.n_covariates
        ]
        chosen = set(self.terms)
        related = self._some((term for term in shorter + moved if term not in chosen), _CANDIDATES)
        return [t for t in dict.fromkeys(self._longer(parents, cuts) + related) if t not in chosen]

    def _longer(self, parents: list[Term], cuts: list[tuple[Term, int]]) -> list[Term]:
        values, residual = self.selection.values(parents), self.selection.residual
        gain, shape, knot = factors.best_factors(self.bins, values, residual)
        costs = np.array([self._cost(parent) + _FACTOR_COST for parent in parents])[:, None, None]
        gain /= self.column_cost + costs + _KNOT_COST * np.outer(self.has_knots, [0, 1, 1])
        gain[[direction > 0 for direction, _ in parents], self.rows.n_covariates :] = 0
        gain = self._untied(gain)
        position = {parent: k for k, parent in enumerate(parents)}
        for parent, j in set(cuts):
            if parent in position and self.has_knots[j]:
                gain[position[parent], j] *= _SIMILAR_BOOST
        # Otherwise one strong column would fill the list, times every parent.
        if len(parents) > _PARENTS_PER_COLUMN:
            gain *= gain >= np.partition(gain, -_PARENTS_PER_COLUMN, axis=0)[-_PARENTS_PER_COLUMN]
        promising = np.flatnonzero(gain)
        best = promising[np.argsort(-gain.flat[promising], kind="stable")[:_CANDIDATES]]
        where = np.unravel_index(best, gain.shape)
        found = zip(
            *(each.tolist() for each in (*where[:2], shape[where], knot[where])), strict=True
        )
        longer = []
        for k, j, own_shape, own_knot in found:
            direction, own = parents[k]
            shapes = [own_shape]
            if own_shape in (factors.STEP_UP, factors.STEP_DOWN) and own:
                shapes = [factors.STEP_UP, factors.STEP_DOWN]
            longer += [(direction, tuple(sorted((*own, (j, s, own_knot))))) for s in shapes]
        return longer

    def _select(self, candidates: list[Term], strictness: float) -> int:
        """Add and drop terms, and count those added."""
        terms = self.terms + candidates
        thresholds = strictness * (self.column_cost + np.array([self._cost(t) for t in terms]))
        thresholds = self._untied(thresholds)
        thresholds[: self.rows.n_blocks] = 0
        most = min(_MAX_TERMS, len(self.rows.target) // _ROWS_PER_TERM)
        return self.selection.step(candidates, thresholds, max(6, len(self.terms) // 2), most)

    def _model(self) -> GlobalModel:
        """Refit under a ridge whose prior gives each term about the size that it was found with."""
        rows, n_blocks, fit = self.rows, self.rows.n_blocks, self.selection
        noise = fit.residual @ fit.residual / (len(rows.target) - len(self.terms))
        penalty = np.concatenate([np.zeros(n_blocks), noise / fit.coefficients[n_blocks:] ** 2])
        sizes = rows.spread * np.linalg.solve(fit.gram + np.diag(penalty), fit.pull)
        sizes[0] += rows.centre
        arrays = _as_arrays(self.terms)
        values = product_values(rows.columns, *arrays)
        # The columns are bounded already, but a product could still go far beyond what was seen.
        low, high = values.min(axis=1), values.max(axis=1)
        margin = (high - low) * [len(own) == 1 for _, own in self.terms]
        coefficients = sizes[:, None] * rows.directions[[direction for direction, _ in self.terms]]
        products = Products(*arrays, low - margin, high + margin, coefficients)
        return GlobalModel(products, Indices.none(len(rows.columns), n_blocks))


def _cost(has_knots: Mask, term: Term) -> float:
    """Return a term's cost beyond that of choosing a column."""
    direction, own = term
    cost = _FACTOR_COST * (len(own) - 1) + _EFFECT_COST * (direction > 0)
    for j, shape, _ in own:
        if shape != factors.LINEAR and has_knots[j]:
            cost += _KNOT_COST
    return cost


def _write(rows: TrainingRows, terms: list[Term], out: Floats) -> None:
    directions = np.array([direction for direction, _ in terms], np.int64)
    factors.fill_products(out, rows.roots, directions, rows.columns, *_as_arrays(terms))


def _as_arrays(terms: list[Term]) -> tuple[Ints, Ints, Floats]:
    padding = ((0, factors.ABSENT, 0.0),) * MAX_FACTORS
    padded = chain.from_iterable([own + padding[len(own) :] for _, own in terms])
    flat = np.fromiter(chain.from_iterable(padded), float)
    column, shape, knot = flat.reshape(-1, MAX_FACTORS, 3).transpose(2, 0, 1).copy()
    return column.astype(np.int64), shape.astype(np.int64), knot
