"""Degrees of freedom for tests of several estimates, and sets that survive a weak instrument."""

from math import inf

import numpy as np
from scipy import special

from llforest._typing import Floats, Ints, Mask
from llforest.inference.uncertainty import SamplingDistribution, critical_value

# A group enters the joint test if it has this many rows, and degrees of freedom.
_MIN_ROWS, _MIN_DF = 15, 3
_DF_PER_LEAD = 2
_DRAWS_AT_ONCE, _BATCHES = 5000, 20


def contrast_df(distribution: SamplingDistribution, contrasts: Floats, of_groups: bool) -> float:
    """Return the degrees of freedom in the estimated covariance of some linear combinations.

    Groups have their own rows, so theirs add up as in Welch's test: the covariance is matched to
    a Wishart by its total variance. A regression's coefficients share rows, and get the fewest of
    any that is involved.
    """
    involved = contrasts.any(axis=0)
    contrasts, df = contrasts[:, involved], distribution.df[involved]
    fewest = float(df.min(initial=inf))
    variances = np.diag(distribution.cov)[involved]
    if not of_groups or fewest == inf or not variances.all():
        return fewest
    scaled = contrasts * np.sqrt(variances / variances.max())
    shares = np.diag(np.linalg.pinv(scaled) @ scaled)
    rank, unsteadiness = shares.sum(), float(np.sum(shares**2 / df))
    pooled = rank * (rank + 1) / 2 / unsteadiness if unsteadiness > 0 else inf
    return max(fewest, min(distribution.max_df, float(pooled)))


def testable_groups(distribution: SamplingDistribution, sizes: Ints, output_of: Ints) -> Mask:
    """Return the groups that enter the test of equal effects.

    The standard error of a handful of rows is often far too small, and their scores far from
    normal, so such a group would decide the test. It is left out, if two others remain for
    its output.
    """
    known = np.isfinite(np.diag(distribution.cov))
    large = known & (sizes >= _MIN_ROWS) & (distribution.df >= _MIN_DF)
    return np.where(np.bincount(output_of, large)[output_of] >= 2, large, known)


def testable_leads(distribution: SamplingDistribution, leads: Mask) -> Mask:
    """Return the leads that enter the test of parallel trends: as many as the clusters can bear.

    Distant leads often rest on a few units, which would leave the whole test no degrees of freedom.
    """
    known = np.flatnonzero(leads & (np.diag(distribution.cov) > 0))
    nearest_first = known[::-1]
    order = nearest_first[np.argsort(-distribution.df[nearest_first], kind="stable")]
    is_borne = distribution.df[order] >= _DF_PER_LEAD * np.arange(1, len(order) + 1)
    return np.isin(np.arange(len(leads)), order[is_borne])


def pointwise_alpha(cov: Floats, alpha: float) -> float:
    """Return the level of each interval, such that all cover together with chance 1 - alpha.

    This is the sup-t band (Montiel Olea and Plagborg-Moller, 2019), from fixed normal draws.
    """
    known = np.flatnonzero(np.diag(cov) > 0)
    if len(known) < 2:
        return alpha
    errors = np.sqrt(np.diag(cov)[known])
    values, vectors = np.linalg.eigh(cov[np.ix_(known, known)] / np.outer(errors, errors))
    root, rng = vectors * np.sqrt(np.maximum(values, 0)), np.random.default_rng(0)
    draws = (rng.standard_normal((_DRAWS_AT_ONCE, len(known))) for _ in range(_BATCHES))
    largest = np.concatenate([np.abs(each @ root.T).max(axis=1) for each in draws])
    found = 2 * special.ndtr(-np.quantile(largest, 1 - alpha))
    return float(np.clip(found, alpha / len(known), alpha))


def anderson_rubin(distribution: SamplingDistribution, alpha: float) -> tuple[Floats, Mask]:
    """Return the ends of each ratio's Anderson-Rubin set, and whether the set lies between them.

    The set holds each value b at which the mean of ``numerator - b * denominator`` is not
    significant. With d = estimate - b, that is d^2 <= c^2 Var(error + d * e), where e is the
    denominator's relative error. If the first stage is not significant either, the set is all
    values outside the ends, or the whole line, for which the ends are NaN.
    """
    assert distribution.ratio is not None
    square = critical_value(alpha, distribution.df) ** 2
    curvature = 1 - square * distribution.ratio.variance
    tilt = square * distribution.ratio.covariance
    with np.errstate(invalid="ignore", divide="ignore"):
        root = np.sqrt(tilt**2 + curvature * square * np.diag(distribution.cov))
        gaps = np.column_stack([tilt + root, tilt - root]) / curvature[:, None]
    return np.sort(distribution.params[:, None] - gaps, axis=1), ~(curvature <= 0)
