"""A fixed list of simple ways in which an effect could vary with the covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.factor_codes import Dummies

LINE, STEP, PRODUCT, CORNER = range(4)
# Each kind's prior mass. The rest is for all the lines at once.
_MASS = np.array([0.3, 0.25, 0.125, 0.125])
ALL_LINES_MASS = 1 - _MASS.sum()
_STEPS_AT = (0.1, 0.25, 0.5, 0.75, 0.9)
_TAIL = 0.01
_MOST_PAIRED = 20
_IS_LINE, _IS_ABOVE, _IS_UP_TO, _IS_MISSING, _IS_ONE = range(5)


@dataclass(frozen=True)
class Factor:
    """A function of one column. A line is cut off at `low` and `high`, and a step is at `cut`."""

    column: int
    shape: int
    cut: float = 0.0
    low: float = 0.0
    high: float = 1.0

    def at(self, x: Floats) -> Floats:
        """Return its values. A missing value is at a line's centre, and on no side of a step."""
        values = x[:, self.column]
        if self.shape == _IS_LINE:
            spread = self.high - self.low
            return np.nan_to_num((np.clip(values, self.low, self.high) - self.cut) / spread)
        if self.shape in (_IS_ABOVE, _IS_UP_TO):
            is_on_side = values > self.cut if self.shape == _IS_ABOVE else values <= self.cut
            return is_on_side.astype(float)
        return np.isnan(values).astype(float) if self.shape == _IS_MISSING else np.ones(len(x))

    def describe(self, name: str) -> str:
        """Name it, given its column's name."""
        sign = {_IS_ABOVE: ">", _IS_UP_TO: "<="}.get(self.shape)
        if sign is not None:
            return f"{name} {sign} {self.cut:.6g}"
        return f"{name} is missing" if self.shape == _IS_MISSING else name


_ONE = Factor(0, _IS_ONE)


@dataclass(frozen=True, eq=False)
class Patterns:
    """Each pattern is the product of a pair of factors, and is of one kind.

    Their columns are the `dummies`.
    """

    pairs: list[tuple[Factor, Factor]]
    kind: Ints
    dummies: Dummies

    @classmethod
    def of(cls, x: Floats, priority: Floats, dummies: Dummies) -> "Patterns":
        """List each column's line, square and steps, and each pair's product and corners.

        `x` is the dummies' matrix. Of many columns, only those of highest `priority` are paired.
        """
        found: list[tuple[int, Factor, Factor]] = []
        paired: list[tuple[Factor, list[Factor]]] = []
        for column in np.argsort(-priority, kind="stable").tolist():
            values = x[~np.isnan(x[:, column]), column]
            if 0 < len(values) < len(x):
                found.append((STEP, Factor(column, _IS_MISSING), _ONE))
            if len(values) == 0 or np.ptp(values) == 0:
                continue
            line, cuts = _line(column, values), _cuts(values)
            found.append((LINE, line, _ONE))
            if np.any((values > values.min()) & (values < values.max())):
                found += [(STEP, Factor(column, _IS_ABOVE, cut), _ONE) for cut in cuts]
                found.append((STEP, line, line))
            middle = min(cuts, key=lambda cut: abs(np.mean(values > cut) - 0.5))
            paired.append((line, [Factor(column, side, middle) for side in (_IS_UP_TO, _IS_ABOVE)]))
        paired = sorted(paired[:_MOST_PAIRED], key=lambda each: each[0].column)
        for (first, sides), (second, others) in combinations(paired, 2):
            found.append((PRODUCT, first, second))
            found += [(CORNER, *corner) for corner in product(sides, others)]
        kinds = np.array([each[0] for each in found], int)
        return cls([each[1:] for each in found], kinds, dummies)

    def __len__(self) -> int:
        return len(self.pairs)

    @property
    def mass(self) -> Floats:
        """Each pattern's prior mass, which is even within its kind.

        The lines of a categorical's dummies share the mass of one.
        """
        columns = self.dummies.column[[first.column for first, _ in self.pairs]]
        is_line, shares = self.kind == LINE, np.ones(len(self))
        shares[is_line] /= np.bincount(columns[is_line])[columns[is_line]]
        return np.asarray(_MASS[self.kind] * shares / np.bincount(self.kind, shares)[self.kind])

    @cached_property
    def _factors(self) -> tuple[list[Factor], Ints]:
        """The distinct factors, and each pair's positions among them."""
        position: dict[Factor, int] = {}
        pairs = [[position.setdefault(each, len(position)) for each in pair] for pair in self.pairs]
        return list(position), np.array(pairs, int).reshape(-1, 2)

    def at(self, x: Floats) -> Floats:
        """Return patterns x rows, for covariates in which a categorical is one column."""
        (factors, pairs), x = self._factors, np.asfortranarray(self.dummies.matrix(x))
        values = np.array([each.at(x) for each in factors]).reshape(len(factors), len(x))
        products = values[pairs[:, 0]]
        products *= values[pairs[:, 1]]
        return np.asarray(products)

    def describe(self, pattern: int, names: Sequence[str]) -> str:
        """Name one, given the names of all the dummies."""
        first, second = self.pairs[pattern]
        own = [each for each in (first, second) if each != _ONE]
        parts = [each.describe(names[self.dummies.position[each.column]]) for each in own]
        if first == second:
            return f"{parts[0]}^2"
        return (" and " if self.kind[pattern] == CORNER else " * ").join(parts)


def _line(column: int, values: Floats) -> Factor:
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
    if low == high:
        low, high = values.min(), values.max()
    return Factor(column, _IS_LINE, float(np.clip(values, low, high).mean()), low, high)


def _cuts(values: Floats) -> list[float]:
    """Return values near some quantiles, each with rows on both sides."""
    highest = values[values < values.max()].max()
    return np.unique(np.minimum(np.quantile(values, _STEPS_AT, method="lower"), highest)).tolist()
