"""Forests for class probabilities."""

import pandas as pd
from numpy.typing import ArrayLike
from typing_extensions import Unpack

from llforest.api.documentation import documented
from llforest.api.fit import fit_forest
from llforest.families.probability import probability
from llforest.keywords import ForestKeywords, LLKeywords, Table
from llforest.results.pointwise import PointwiseForest


class ProbabilityForest(PointwiseForest[pd.DataFrame], family=probability):
    """A fitted forest for class probabilities, with a column for each class in level order."""


@documented()
def ll_probability_forest(
    formula: str | Table | None = None,
    data: Table | None = None,
    *,
    X: Table | None = None,
    Y: ArrayLike | None = None,
    **options: Unpack[LLKeywords],
) -> ProbabilityForest:
    """Fit a local linear forest for the probabilities of an outcome's classes.

    Returns
    -------
    ProbabilityForest

    Notes
    -----
    Each distinct value of the outcome is a class. With forest weights a_i(x), and d_i a row's terms
    less those of x, the estimate of P(Y = c | X = x) is p_c in::

        minimise  sum_i a_i(x) (1{y_i = c} - p_c - d_i' theta_c)^2 + ll_lambda m |theta_c|^2

    Here m is the mean diagonal entry of the weighted moment matrix. The classes share the weights,
    the terms and lambda, so the p_c sum to one. If one is negative, they are projected onto the
    simplex. Splits and tuning minimise Brier's score.

    References
    ----------
    Friedberg, R., Tibshirani, J., Athey, S. and Wager, S. (2021). Local linear forests. *Journal of
    Computational and Graphical Statistics*, 30(2), 503-517.

    Examples
    --------
    >>> import numpy as np, pandas as pd, llforest as llf
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(size=500)})
    >>> data["y"] = pd.cut(data.x + rng.normal(0, 0.1, 500), [-1, 0.3, 0.7, 2], labels=list("abc"))
    >>> fit = llf.ll_probability_forest("y ~ x", data, num_trees=200, seed=1)
    >>> fit.predict({"x": [0.1, 0.5, 0.9]}).idxmax(axis=1).tolist()
    ['a', 'b', 'c']
    """
    return fit_forest(ll_probability_forest, probability(), locals())


@documented(ll_probability_forest)
def probability_forest(
    formula: str | Table | None = None,
    data: Table | None = None,
    *,
    X: Table | None = None,
    Y: ArrayLike | None = None,
    **options: Unpack[ForestKeywords],
) -> ProbabilityForest:
    """Fit a forest for the probabilities of an outcome's classes, without the correction.

    Notes
    -----
    The estimates are the classes' shares under the forest's weights: `ll_probability_forest` with
    no terms.
    """
    return fit_forest(probability_forest, probability(), locals())
