"""The standardised, bounded terms of the local regression."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import numpy as np

from llforest._typing import Array, Floats, Ints
from llforest.core import term_values
from llforest.engine.factor_codes import Dummies, level_counts
from llforest.engine.sample import Sample

LINEAR, SQUARE = term_values.LINEAR, term_values.SQUARE
MISSING, DUMMY = term_values.MISSING, term_values.DUMMY

# An extreme value is an outlier if the gap before it is this many times the range of the rest.
OUTLIER_GAP = 3.0
OUTLIER_SHARE = 0.01
# The reach extends past each end of the data by the width of this share of it...
MARGIN_SHARE = 0.05
# ...but by no more than this share of its range.
MAX_MARGIN = 0.25
MIN_VALUES_FOR_SQUARE = 5
# A factor with more levels has dummies only for its commonest, and any with one in this many rows.
MOST_DUMMIES = 100


@dataclass(frozen=True, eq=False)
class Terms:
    """One entry per term.

    A column is clipped to [low, high] and standardised by `mean` and `sd`. A square or a missing
    indicator is then standardised again, by `offset` and `scale`. So is the dummy of the level
    whose code is `low`. A missing value counts as the term's mean.
    """

    column: Ints
    kind: Ints
    low: Floats
    high: Floats
    mean: Floats
    sd: Floats
    offset: Floats
    scale: Floats

    def __len__(self) -> int:
        return len(self.column)

    def take(self, chosen: Array) -> "Terms":
        """Return the terms at some positions, or under a mask."""
        return Terms(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def none(self) -> "Terms":
        """Return no terms at all."""
        return self.take(np.zeros(0, int))

    def winsorised(self, sds: float) -> "Terms":
        """Return the terms with each column that has a square clipped at so many `sds`."""
        is_clipped = np.isin(self.column, self.column[self.kind == SQUARE]) & (self.kind != MISSING)
        width = np.where(is_clipped, sds * self.sd, np.inf)
        low, high = self.mean - width, self.mean + width
        return replace(self, low=np.maximum(self.low, low), high=np.minimum(self.high, high))

    def positions(self, dummies: Dummies) -> Ints:
        """Return each term's position among all the `dummies`; for an indicator, its first."""
        found = np.searchsorted(dummies.column, self.column)
        keys = dummies.column + 1j * dummies.level
        order, is_dummy = np.argsort(keys), self.kind == DUMMY
        found[is_dummy] = order[
            np.searchsorted(keys[order], (self.column + 1j * self.low)[is_dummy])
        ]
        return found

    def evaluate(self, x: Floats, rows: Ints | None = None, out: Floats | None = None) -> Floats:
        """Return the terms at each row of `x`, or at some `rows`. They may be written to `out`."""
        rows = np.ascontiguousarray(np.arange(len(x)) if rows is None else rows, np.int64)
        out = np.empty((len(rows), len(self))) if out is None else out
        term_values.fill_terms(self, x, rows, out)
        return out

    def derivatives(self, x: Floats) -> Floats:
        """Return each term's derivative in its own column, as if inside the reach."""
        standard = (np.clip(x[:, self.column], self.low, self.high) - self.mean) / self.sd
        slopes = np.where(self.kind == SQUARE, 2 * standard, self.kind == LINEAR)
        return slopes / (self.sd * self.scale)


def reach(ordered: Floats) -> tuple[float, float]:
    """Return the range over which a column's trend is followed, from its sorted values."""
    n = len(ordered)
    tail = max(2, int(OUTLIER_SHARE * n))
    if n >= 20 and ordered[-1 - tail] > ordered[tail]:
        upper, lower = ordered[-1 - tail :], ordered[tail::-1]
        far_above = np.diff(upper) > OUTLIER_GAP * (upper[:-1] - lower[0])
        far_below = -np.diff(lower) > OUTLIER_GAP * (upper[0] - lower[:-1])
        start = tail - int(far_below.argmax()) if far_below.any() else 0
        stop = n - tail + int(far_above.argmax()) if far_above.any() else n
        ordered = ordered[start:stop]
    low, high = ordered[0], ordered[-1]
    edge = min(len(ordered) - 1, max(5, int(MARGIN_SHARE * n)))
    most = MAX_MARGIN * (high - low)
    return low - min(most, ordered[edge] - low), high + min(most, high - ordered[-1 - edge])


def candidate_terms(sample: Sample, listed: Iterable[int] = ()) -> Terms:
    """Return every column that varies, its square if it has enough values, and its indicator.

    A factor has the dummies of its common levels, and of any others whose positions are `listed`.
    """
    x, weight, records, patterns = sample.x, sample.weight, [], set()
    n_levels, every, wanted = sample.factors.n_levels(x.shape[1]), sample.dummies, list(listed)
    for j in range(x.shape[1]):
        # A copy, since each pass down a wide matrix's column is slow.
        column = x[:, j].copy() if weight is None else x[weight > 0, j]
        present = np.sort(column[~np.isnan(column)])
        gaps = 1 - len(present) / len(column)
        # Columns that are missing together share an indicator.
        if 0 < gaps < 1 and (pattern := np.packbits(np.isnan(column)).tobytes()) not in patterns:
            patterns.add(pattern)
            records.append((j, MISSING, 0.0, 0.0, 0.0, 1.0, gaps, np.sqrt(gaps * (1 - gaps))))
        if n_levels[j]:
            shares = level_counts(present, n_levels[j]) / max(1, len(present))
            is_kept = (shares >= 1 / MOST_DUMMIES) | (n_levels[j] <= MOST_DUMMIES)
            is_kept[shares.argmax()] = True
            is_kept[every.level[wanted][every.column[wanted] == j]] = True
            for level in np.flatnonzero(is_kept & (shares > 0) & (shares < 1)):
                code, share = float(level), shares[level]
                records.append((j, DUMMY, code, code, 0, 1, share, np.sqrt(share * (1 - share))))
            continue
        if len(present) == 0 or present[0] == present[-1]:
            continue
        low, high = reach(present)
        # On the unit interval, squaring neither overflows nor underflows.
        unit = (np.clip(present, low, high) - low) / (high - low)
        shape = (low, high, low + (high - low) * unit.mean(), (high - low) * unit.std())
        records.append((j, LINEAR, *shape, 0.0, 1.0))
        if np.count_nonzero(np.diff(unit)) + 1 >= MIN_VALUES_FOR_SQUARE:
            squares = ((unit - unit.mean()) / unit.std()) ** 2
            records.append((j, SQUARE, *shape, 1.0, squares.std()))
    table = np.array(sorted(records), float).reshape(-1, len(fields(Terms))).T.copy()
    return Terms(table[0].astype(np.int64), table[1].astype(np.int64), *table[2:])
