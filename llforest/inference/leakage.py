"""Recognises a vector that was made from a forest's own predictions, or from its data.

Such a vector shares noise with the scores, so groups or ranks by it differ even when the effect
is constant. A covariate can resemble the predictions too, if the effect really varies with it,
and must not be taken for them.
"""

import numpy as np

from llforest._typing import Floats
from llforest.inference.riesz import Basis
from llforest.inference.uncertainty import Units

# Chance must give this many times the changes, or turns, that are seen.
_BEYOND_CHANCE = 8
_MAX_TURNS = 2
_FEW_VALUES = 20
# Groups that lie this many of their standard deviations apart are real, not cut from a continuum.
_REAL_GAP = 0.5
# Below this rank correlation, two vectors do not resemble each other at all.
_RESEMBLANCE = 0.55
_SMOOTH = 0.06
# Rounding, and a few corrected entries, may put this share of neighbouring rows out of order.
_DISORDER = 0.02
_BINS = 10


def direction(values: Floats, source: Floats) -> int:
    """Return 1 if `values` orders the rows as `source` does, -1 if in reverse, and else 0.

    Rounding may tie some of the values, but they must not be mere bins.
    """
    n_values = len(np.unique(values))
    if n_values < 3 or n_values < min(_FEW_VALUES, len(np.unique(source))):
        return 0
    for sign in (1, -1):
        steps = np.diff(sign * values[np.lexsort((-sign * values, source))])
        if (steps >= 0).all():
            return sign
    return 0


def is_recoding(values: Floats, source: Floats) -> bool:
    """Whether two vectors tie the same rows, and order the others alike or in reverse."""
    own, other = (np.unique(each, return_inverse=True)[1] for each in (values, source))
    return np.array_equal(own, other) or np.array_equal(own.max() - own, other)


def follows(values: Floats, source: Floats) -> bool:
    """Whether `values` is a simple function of `source`: bins of it, or a curve with few turns."""
    order = np.lexsort((values, source))
    steps, ties = np.diff(values[order]), np.diff(source[order]) == 0
    if steps[ties].any() or not steps.any():
        return False
    shares = np.unique(values, return_counts=True)[1] / len(values)
    by_chance = np.count_nonzero(~ties) * (1 - shares @ shares)
    if len(shares) <= _FEW_VALUES:
        changes = np.count_nonzero(steps)
        return bool(changes <= 2 * (len(shares) - 1) and by_chance >= _BEYOND_CHANCE * changes)
    turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    return bool(turns <= _MAX_TURNS)


def is_cut_from(values: Floats, source: Floats) -> bool:
    """Whether `values` follows `source`, other than as groups that it sets clearly apart."""
    if not follows(values, source):
        return False
    order = np.argsort(source, kind="stable")
    ordered, changes = source[order], np.diff(values[order]) != 0
    runs = np.append(0, np.cumsum(changes))
    within = np.std(ordered - (np.bincount(runs, ordered) / np.bincount(runs))[runs])
    return len(np.unique(values)) > _FEW_VALUES or bool(
        np.diff(ordered)[changes].min() <= _REAL_GAP * within
    )


def is_from_one_covariate(values: Floats, x: Floats) -> bool:
    """Whether `values` is a function of a single column of `x`."""
    for column in np.nan_to_num(x, nan=np.finfo(float).max).T:
        n_distinct = len(np.unique(column))
        n_pairs = len(np.unique(column + 1j * values))
        if n_pairs == n_distinct and (n_distinct <= len(x) / 4 or follows(values, column)):
            return True
    return False


def shared_wiggles(values: Floats, predictions: Floats, x: Floats) -> float:
    """Return the rank correlation with the predictions that smooth functions of `x` leave."""
    from scipy.stats import rankdata

    ranks = rankdata(np.column_stack([values, predictions]), axis=0)
    ranks = ranks - ranks.mean(axis=0)
    if _correlation(ranks) < _RESEMBLANCE:
        return 0.0
    if x.shape[1] < len(x) / 2:
        basis = Basis(x, np.ones(x.shape[1])).evaluate(x)
        basis /= np.maximum(np.abs(basis).max(axis=0), np.finfo(float).tiny)
        rest = ranks - basis @ np.linalg.lstsq(basis, ranks, rcond=None)[0]
        # An index of the covariates has no wiggles. What is left of it comes from taking ranks.
        if rest[:, 0] @ rest[:, 0] < _SMOOTH * (ranks[:, 0] @ ranks[:, 0]):
            return 0.0
        ranks = rest
    return _correlation(ranks)


def _correlation(centred_ranks: Floats) -> float:
    (first, cross), (_, second) = centred_ranks.T @ centred_ranks
    # Ranks differ by whole steps, so less than this is rounding error.
    return float(abs(cross) / np.sqrt(first * second)) if min(first, second) > 1e-6 else 0.0


def copies_of(outcome: Floats, x: Floats, also_bins: bool) -> list[int]:
    """Return the columns that are the outcome in other units, up to rounding.

    With `also_bins`, so are a column that is cut from the outcome and one that it is cut from. Rows
    must be in random order.
    """
    # Pairs of rows rule out most columns at a glance.
    agreement = np.sign(np.diff(x, axis=0)) * np.sign(np.diff(outcome))[:, None]
    alike, unlike = (agreement > 0).sum(axis=0), (agreement < 0).sum(axis=0)
    found = []
    for j in np.flatnonzero(np.minimum(alike, unlike) < _DISORDER * (alike + unlike)):
        known = ~np.isnan(x[:, j])
        values, own = np.sign(alike[j] - unlike[j]) * x[known, j], outcome[known]
        if _rises_with(values, own) or (also_bins and _is_binned(values, own)):
            found.append(int(j))
    return found


def _rises_with(values: Floats, source: Floats) -> bool:
    """Whether even neighbouring rows are in the same order, as no mere predictor has them."""
    n_values = min(len(np.unique(each)) for each in (values, source))
    falls = np.count_nonzero(np.diff(values[np.lexsort((values, source))]) < 0)
    if n_values > _FEW_VALUES:
        return bool(falls <= _DISORDER * n_values)
    # Few values can agree by chance, unless many rows differ from the commonest.
    n_unusual = len(source) - np.unique(source, return_counts=True)[1].max()
    return bool(n_unusual >= _FEW_VALUES and is_recoding(values, source))


def _is_binned(values: Floats, source: Floats) -> bool:
    return is_cut_from(values, source) or is_cut_from(source, values)


def share_explained(values: Floats, residual: Floats, units: Units) -> float:
    """Return the share of a residual's variance that lies between bins of `values`, less chance."""
    distinct, bins = np.unique(values, return_inverse=True)
    if len(distinct) > _FEW_VALUES:
        edges = np.quantile(values, np.arange(1, _BINS) / _BINS, method="lower")
        bins = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
    share, residual = units.share, residual - units.mean(residual)
    between = np.sum(np.bincount(bins, share * residual) ** 2 / np.bincount(bins, share))
    parts = units.totals(share * residual**2)
    if parts.sum() == 0:
        return 0.0
    # A few rows or clusters may hold most of the variance, and then count as few.
    count, df = parts.sum() ** 2 / (parts @ parts), bins.max()
    return float(between / parts.sum() - (df + 4 * np.sqrt(2 * df)) / count)
