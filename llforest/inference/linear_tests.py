"""statsmodels' t and Wald tests, with the degrees of freedom that each hypothesis really has."""

from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModelResults

from llforest._typing import Floats
from llforest.errors import OptionError
from llforest.inference.hypotheses import contrast_df
from llforest.inference.uncertainty import SamplingDistribution

# With this many degrees of freedom from independent rows, a regression gets the usual F test.
_MANY_DF = 100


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


def _contrasts(model: Any, distribution: SamplingDistribution, hypothesis: Any) -> Floats:
    n_params = len(distribution.params)
    probe = _Results(model, np.zeros(n_params), np.eye(n_params), use_t=False)
    probe.df_resid = distribution.nobs
    try:
        probe.t_test(hypothesis)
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
    return np.asarray(probe.contrasts, dtype=float)


def t_test(model: Any, distribution: SamplingDistribution, hypothesis: Any, of_groups: bool) -> Any:
    """Test each row of a hypothesis alone."""
    rows = _contrasts(model, distribution, hypothesis)
    df = np.array([contrast_df(distribution, row[None], of_groups) for row in rows])
    return _results(model, distribution, float(df[0]) if np.all(df == df[0]) else df).t_test(
        hypothesis
    )


def wald_test(
    model: Any, distribution: SamplingDistribution, hypothesis: Any, of_groups: bool, **options: Any
) -> Any:
    """Test the rows of a hypothesis jointly. Return None if there are too few clusters for it."""
    contrasts = _contrasts(model, distribution, hypothesis)
    df, inflation = contrast_df(distribution, contrasts, of_groups), 1.0
    is_noisy = of_groups or df < _MANY_DF or np.isfinite(distribution.max_df)
    if np.isfinite(df) and is_noisy and options.get("use_f") is not False:
        # Hotelling's correction: inverting a noisy covariance makes a plain Wald test too eager.
        fewer = df - np.linalg.matrix_rank(contrasts) + 1
        if fewer < 1 - 1e-9:
            return None
        df, inflation = fewer, df / fewer
    return _results(model, distribution, df, inflation).wald_test(hypothesis, **options)
