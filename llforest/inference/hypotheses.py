"""Degrees of freedom for tests of several estimates, and sets that survive a weak instrument."""

from math import inf

import numpy as np

from llforest._typing import Floats, Ints, Mask
from llforest.inference.uncertainty import SamplingDistribution, critical_value

# A group enters the joint test if it has this many rows, and degrees of freedom.
_MIN_ROWS, _MIN_DF = 15, 3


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
    known = np.isfinite(distribution.params)
    large = known & (sizes >= _MIN_ROWS) & (distribution.df >= _MIN_DF)
    return np.where(np.bincount(output_of, large)[output_of] >= 2, large, known)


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
