"""Says which columns of the covariate matrix hold a factor's codes.

A factor is one column, whose values number its levels from zero. Options and outputs still name a
dummy for each level. A *position* is a place in the wider matrix that those dummies would make.
"""

from dataclasses import dataclass

import numpy as np

from llforest._typing import Array, Floats, Ints, Mask

# The level of a column that is not a factor's.
AS_IT_IS = -1


@dataclass(frozen=True, eq=False)
class Dummies:
    """Each is a `column` of x as it is, or the indicator of one `level` in it."""

    column: Ints
    level: Ints
    position: Ints

    def __len__(self) -> int:
        return len(self.column)

    def take(self, chosen: Array | slice) -> "Dummies":
        """Return some of them."""
        return Dummies(self.column[chosen], self.level[chosen], self.position[chosen])

    def matrix(self, x: Floats) -> Floats:
        """Return rows x dummies. A missing code is missing in all of its dummies."""
        values = np.take(x, self.column, axis=1)
        is_dummy = (self.level != AS_IT_IS) & ~np.isnan(values)
        return np.equal(values, self.level, out=values, where=is_dummy, casting="unsafe")


@dataclass(frozen=True, eq=False)
class FactorCodes:
    """`columns` ascend. ``levels[k]`` has the code of each of factor k's dummies, in their order.

    An ordered factor's codes follow its order, so trees can split them as numbers.
    """

    columns: tuple[int, ...] = ()
    levels: tuple[tuple[int, ...], ...] = ()
    is_ordered: tuple[bool, ...] = ()

    def n_levels(self, n_columns: int) -> Ints:
        """Return each column's number of levels, which is zero for a number."""
        counts = np.zeros(n_columns, np.int32)
        counts[list(self.columns)] = [len(each) for each in self.levels]
        return counts

    def unordered(self, n_columns: int) -> Mask:
        """Return the columns that trees split into sets of levels."""
        found = np.zeros(n_columns, bool)
        found[list(self.columns)] = np.logical_not(self.is_ordered)
        return found

    def among(self, kept: Ints) -> "FactorCodes":
        """Return those of a matrix that has only some ascending columns."""
        own = [k for k, column in enumerate(self.columns) if column in kept]
        return FactorCodes(
            tuple(int(np.searchsorted(kept, self.columns[k])) for k in own),
            tuple(self.levels[k] for k in own),
            tuple(self.is_ordered[k] for k in own),
        )

    def dummies(self, n_columns: int) -> Dummies:
        """Return every numeric column, and every level's dummy."""
        n_levels = self.n_levels(n_columns)
        column = np.repeat(np.arange(n_columns), np.maximum(n_levels, 1))
        level = np.full(len(column), AS_IT_IS)
        level[n_levels[column] > 0] = [code for codes in self.levels for code in codes]
        return Dummies(column, level, np.arange(len(column)))

    def common_dummies(self, x: Floats, most: int) -> Dummies:
        """Return those, but of a factor with over `most` levels only any with 1 / `most` of x."""
        every = self.dummies(x.shape[1])
        kept = np.ones(len(every), bool)
        for column, levels in zip(self.columns, self.levels, strict=True):
            if len(levels) > most:
                counts = level_counts(x[:, column], len(levels))
                kept[every.column == column] = most * counts[list(levels)] >= len(x)
        return every.take(kept)

    def expanded(self, x: Floats, most: int) -> Floats:
        """Return x with each factor replaced by its `common_dummies`."""
        return self.common_dummies(x, most).matrix(x) if self.columns else x


NO_FACTORS = FactorCodes()


def level_slots(codes: Floats) -> Ints:
    """Return each code plus one, and zero for a missing value."""
    return np.nan_to_num(codes + 1).astype(np.int32)


def level_counts(codes: Floats, n_levels: int) -> Ints:
    """Count the rows at each level."""
    return np.bincount(level_slots(codes), minlength=n_levels + 1)[1:]
