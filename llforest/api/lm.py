"""Forests for the coefficients of several regressors."""

import pandas as pd
from numpy.typing import ArrayLike
from typing_extensions import Unpack

from llforest.api.documentation import documented
from llforest.api.fit import fit_forest
from llforest.families.lm import lm
from llforest.keywords import (
    EffectKeywords,
    Estimator,
    LLEffectKeywords,
    PerRow,
    PerRowColumns,
    Table,
)
from llforest.results.effects import EffectForest

_ARGUMENTS = {
    "W": ("matrix or data frame, optional", "The regressors, as grf names them."),
    "regressors": (
        "list of column names or expressions, matrix or data frame",
        "The variables whose coefficients vary. One with two values is coded as 0 and 1.",
    ),
    "w_hat": (
        "data frame, matrix, list, dict or scikit-learn estimator, optional",
        "E[W | X] for each regressor, by name or in order. By default, estimated.",
    ),
    "stabilize_splits": ("bool", "Require each regressor to vary in each child."),
}


class LMForest(EffectForest[pd.DataFrame], family=lm):
    """A fitted forest for varying coefficients, with a column for each regressor.

    The methods for effects treat each coefficient as one: `average_treatment_effect` gives their
    averages.
    """


@documented(**_ARGUMENTS)
def ll_lm_forest(
    formula: str | Table | None = None,
    data: Table | None = None,
    W: PerRowColumns | None = None,
    *,
    X: Table | None = None,
    Y: ArrayLike | None = None,
    regressors: PerRowColumns | None = None,
    y_hat: PerRow | Estimator | None = None,
    w_hat: PerRowColumns | Estimator | None = None,
    **options: Unpack[LLEffectKeywords],
) -> LMForest:
    """Fit a local linear forest for the coefficients of several regressors.

    Returns
    -------
    LMForest

    Notes
    -----
    The model is E[Y | X = x, W = w] = c(x) + sum_k h_k(x) w_k. Write u = y - y_hat and
    v_k = w_k - w_hat_k. With forest weights a_i(x), and d_i a row's terms less those of x, the
    estimate of h_k(x) is h_k in::

        minimise  sum_i a_i(x) (u_i - c - d_i' theta_a - sum_k (h_k + d_i' theta_k) v_ik)^2
                  + m (lambda_a |theta_a|^2 + lambda_tau sum_k |theta_k|^2)

    Here m is the mean diagonal entry of the weighted moment matrix, and the v_k are on a common
    scale, so their units do not matter. With one regressor, this is `ll_causal_forest`.

    References
    ----------
    Friedberg, R., Tibshirani, J., Athey, S. and Wager, S. (2021). Local linear forests. *Journal of
    Computational and Graphical Statistics*, 30(2), 503-517.

    Hastie, T. and Tibshirani, R. (1993). Varying-coefficient models. *Journal of the Royal
    Statistical Society, Series B*, 55(4), 757-796.

    Examples
    --------
    >>> import numpy as np, pandas as pd, llforest as llf
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame(rng.normal(size=(500, 3)), columns=["x", "w1", "w2"])
    >>> data["y"] = (2 + data.x) * data.w1 - data.w2 + rng.normal(0, 0.5, 500)
    >>> fit = llf.ll_lm_forest("y ~ x", data, regressors=["w1", "w2"], num_trees=200, seed=1)
    >>> fit.average_treatment_effect().params.round().to_dict()
    {'w1': 2.0, 'w2': -1.0}
    """
    return fit_forest(ll_lm_forest, lm(), locals())


@documented(ll_lm_forest, **_ARGUMENTS)
def lm_forest(
    formula: str | Table | None = None,
    data: Table | None = None,
    W: PerRowColumns | None = None,
    *,
    X: Table | None = None,
    Y: ArrayLike | None = None,
    regressors: PerRowColumns | None = None,
    y_hat: PerRow | Estimator | None = None,
    w_hat: PerRowColumns | Estimator | None = None,
    **options: Unpack[EffectKeywords],
) -> LMForest:
    """Fit a forest for the coefficients of several regressors, without the correction.

    Notes
    -----
    The estimates are the slopes of y - y_hat on the columns of w - w_hat under the forest's
    weights: `ll_lm_forest` with no terms.
    """
    return fit_forest(lm_forest, lm(), locals())
