"""statsmodels' t and Wald tests, with the degrees of freedom that each hypothesis really has."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from llforest._typing import Floats
from llforest.errors import OptionError
from llforest.inference.hypotheses import contrast_df, sup_t_pvalue
from llforest.inference.uncertainty import SamplingDistribution, upper_tail

# With this many degrees of freedom from independent rows, a regression gets the usual F test.
_MANY_DF = 100
# In units of standard errors: a variance, and a distance, that are only rounding error.
_NO_VARIANCE, _NO_DISTANCE = 1e-13, 1e-9


class _Results(LikelihoodModelResults):
    """Keeps the matrix that statsmodels makes of a hypothesis such as ``"a = b"``."""

    def cov_params(self, r_matrix: Any = None, *others: Any, **named: Any) -> Any:
        """Return the covariance of linear combinations, and remember them."""
        self.contrasts = np.atleast_2d(r_matrix)
        return super().cov_params(r_matrix, *others, **named)


def _results(
    model: Any, distribution: SamplingDistribution, df: Any, inflation: float = 1.0
) -> _Results:
    params, cov = np.nan_to_num(distribution.params), inflation * np.nan_to_num(distribution.cov)
    use_t = bool(np.isfinite(df).any())
    results = _Results(model, params, cov, use_t=use_t)
    results.df_resid = df if use_t else distribution.nobs
    return results


def _restrictions(
    model: Any, distribution: SamplingDistribution, hypothesis: Any
) -> tuple[Floats, Floats]:
    """Return the R and q of a hypothesis R b = q."""
    n_params = len(distribution.params)
    probe = _Results(model, np.zeros(n_params), np.eye(n_params), use_t=False)
    probe.df_resid = distribution.nobs
    try:
        at_zero = probe.t_test(hypothesis)
    except Exception as error:
        raise OptionError(
            f"The hypothesis cannot be read: {error}\nGive text that uses the names in params, or "
            f"a matrix with {n_params} columns."
        ) from None
    if not np.isfinite(np.asarray(probe.contrasts, dtype=float)).all():
        raise OptionError("The hypothesis has a missing or infinite entry.")
    if probe.contrasts[:, np.isnan(np.diag(distribution.cov))].any():
        raise OptionError(
            "The hypothesis involves a group that has no estimate, or no standard error."
        )
    values = -np.ravel(at_zero.tvalue) * np.ravel(at_zero.sd)
    return np.asarray(probe.contrasts, dtype=float), values


def t_test(model: Any, distribution: SamplingDistribution, hypothesis: Any, of_groups: bool) -> Any:
    """Test each row of a hypothesis alone."""
    rows = _restrictions(model, distribution, hypothesis)[0]
    df = np.array([contrast_df(distribution, row[None], of_groups) for row in rows])
    return _results(model, distribution, float(df[0]) if np.all(df == df[0]) else df).t_test(
        hypothesis
    )


def wald_test(
    model: Any, distribution: SamplingDistribution, hypothesis: Any, of_groups: bool, **options: Any
) -> Any:
    """Test the rows of a hypothesis jointly. Return None if the covariance cannot bear them all."""
    contrasts, values = _restrictions(model, distribution, hypothesis)
    independent = _independent_gaps(distribution, contrasts, values)
    if independent is None:
        return None
    count = len(independent)
    df, inflation = contrast_df(distribution, contrasts, of_groups), 1.0
    is_noisy = of_groups or df < _MANY_DF or np.isfinite(distribution.max_df)
    if np.isfinite(df) and is_noisy and options.get("use_f") is not False:
        # Hotelling's correction: inverting a noisy covariance makes a plain Wald test too eager.
        fewer = df - count + 1
        if fewer < 1 - 1e-9:
            return None
        df, inflation = fewer, df / fewer
    standard = replace(distribution, params=independent, cov=np.eye(count))
    names = [f"c{k}" for k in range(count)]
    named = SimpleNamespace(data=SimpleNamespace(param_names=names, cov_names=names))
    return _results(named, standard, df, inflation).wald_test(np.eye(count), **options)


def _independent_gaps(
    distribution: SamplingDistribution, contrasts: Floats, values: Floats
) -> Floats | None:
    """Restate R b - q as uncorrelated gaps of variance one, or None if one has no variance.

    Ranks are judged in units of standard errors, so that no column's own units matter. A
    restriction is dropped only if the others imply it, or it holds as an identity.
    """
    cov = np.nan_to_num(distribution.cov)
    errors = np.sqrt(np.maximum(np.diag(cov), 0))
    unit = np.where(errors > 0, errors, 1.0)
    lengths = np.linalg.norm(contrasts * unit, axis=1)
    lengths[lengths == 0] = 1
    gaps = (contrasts @ np.nan_to_num(distribution.params) - values) / lengths
    left, sizes, right = np.linalg.svd(contrasts * unit / lengths[:, None], full_matrices=False)
    kept = sizes > _NO_VARIANCE * max(contrasts.shape)
    left, sizes, right = left[:, kept], sizes[kept], right[kept]
    tolerance = _NO_DISTANCE * (1 + np.abs(gaps).max())
    if np.abs(gaps - left @ (left.T @ gaps)).max() > tolerance:
        raise OptionError("The restrictions of the hypothesis contradict each other.")
    variances, vectors = np.linalg.eigh(right @ (cov / np.outer(unit, unit)) @ right.T)
    gaps, varies = vectors.T @ (left.T @ gaps / sizes), variances > _NO_VARIANCE
    if not varies.any() or (np.abs(gaps[~varies]) > tolerance).any():
        return None
    return np.asarray(gaps[varies] / np.sqrt(variances[varies]))


def one_sided_test(distribution: SamplingDistribution, contrast: Floats) -> Any:
    """Test that a contrast between groups is zero, against its being positive."""
    effect = contrast @ np.nan_to_num(distribution.params)
    error = np.sqrt(contrast @ np.nan_to_num(distribution.cov) @ contrast)
    df = contrast_df(distribution, contrast[None], of_groups=True)
    test = ContrastResults(
        t=effect / error, sd=np.array([error]), effect=np.array([effect]), df_denom=df
    )
    test.pvalue = float(upper_tail(effect / error, np.array(df)))
    # Scripts read every joint test by these names too.
    test.df_num, test.fvalue = 1, test.statistic**2
    return test


class SupTResults(ContrastResults):
    """A joint test by the most significant of several t statistics."""

    def __init__(self, statistic: float, pvalue: float, df_num: int, df_denom: float) -> None:
        self.statistic, self.pvalue, self.distribution = statistic, pvalue, "sup-t"
        self.df_num, self.df_denom, self.effect = df_num, df_denom, None
        # Scripts read an F test by this name too, and F is the square of t.
        self.fvalue = statistic**2

    def summary(self, *unused: Any, **also_unused: Any) -> str:
        """Describe the result in a line."""
        return f"<sup-t test: |t|={self.statistic}, p={self.pvalue}, df_num={self.df_num}>"


def sup_t_test(distribution: SamplingDistribution, contrasts: Floats, of_groups: bool) -> Any:
    """Test that some contrasts are all zero, or return None if none has a variance.

    No covariance is inverted, so there may be more contrasts than clusters. Each keeps its own
    degrees of freedom, so one that rests on a few clusters takes no power from the others.
    """
    cov = contrasts @ np.nan_to_num(distribution.cov) @ contrasts.T
    varies = np.diag(cov) > 0
    if not varies.any():
        return None
    contrasts, cov = contrasts[varies], cov[np.ix_(varies, varies)]
    t = np.abs(contrasts @ np.nan_to_num(distribution.params)) / np.sqrt(np.diag(cov))
    df = np.array([contrast_df(distribution, row[None], of_groups) for row in contrasts])
    each = 2 * upper_tail(t, df)
    k = int(np.argmin(each))
    return SupTResults(float(t[k]), sup_t_pvalue(cov, float(each[k])), len(t), float(df[k]))
