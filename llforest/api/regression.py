"""Forests for the conditional mean."""

from numpy.typing import ArrayLike
from typing_extensions import Unpack

from llforest.api.documentation import documented
from llforest.api.fit import fit_forest
from llforest.families.regression import Regression
from llforest.keywords import ForestKeywords, LLMeanKeywords, Table
from llforest.results.regression import RegressionForest


@documented()
def ll_regression_forest(
    formula: str | Table | None = None,
    data: Table | None = None,
    *,
    X: Table | None = None,
    Y: ArrayLike | None = None,
    **options: Unpack[LLMeanKeywords],
) -> RegressionForest:
    """Fit a local linear forest for the conditional mean.

    Returns
    -------
    RegressionForest

    Notes
    -----
    The forest gives each training row a weight a_i(x), by how often it shares a leaf with x. With
    d_i the row's standardised terms less those of x, the estimate of E[Y | X = x] is mu in::

        minimise  sum_i a_i(x) (y_i - mu - d_i' theta)^2 + ll_lambda m |theta|^2

    Here m is the mean diagonal entry of the weighted moment matrix. docs/method.md says how the
    terms, lambda and the splits are chosen.

    References
    ----------
    Friedberg, R., Tibshirani, J., Athey, S. and Wager, S. (2021). Local linear forests. *Journal of
    Computational and Graphical Statistics*, 30(2), 503-517.

    Examples
    --------
    >>> import numpy as np, pandas as pd, llforest as llf
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(size=500)})
    >>> data["y"] = 4 * data.x + rng.normal(0, 0.5, 500)
    >>> fit = llf.ll_regression_forest("y ~ x", data, num_trees=200, seed=1)
    >>> fit.predict({"x": [0.25, 0.75]}).round().tolist()
    [1.0, 3.0]
    """
    return fit_forest(ll_regression_forest, Regression(), (formula, data, X, Y), options)


@documented()
def regression_forest(
    formula: str | Table | None = None,
    data: Table | None = None,
    *,
    X: Table | None = None,
    Y: ArrayLike | None = None,
    **options: Unpack[ForestKeywords],
) -> RegressionForest:
    """Fit a forest for the conditional mean, without the correction.

    Returns
    -------
    RegressionForest

    Notes
    -----
    The estimate is the mean of the outcomes under the forest's weights: `ll_regression_forest` with
    no terms.

    References
    ----------
    Athey, S., Tibshirani, J. and Wager, S. (2019). Generalized random forests. *Annals of
    Statistics*, 47(2), 1148-1178.

    Examples
    --------
    >>> import numpy as np, pandas as pd, llforest as llf
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(size=500)})
    >>> data["y"] = 4 * data.x + rng.normal(0, 0.5, 500)
    >>> fit = llf.regression_forest("y ~ x", data, num_trees=200, seed=1)
    >>> fit.predict({"x": [0.25, 0.75]}).round().tolist()
    [1.0, 3.0]
    """
    return fit_forest(regression_forest, Regression(), (formula, data, X, Y), options)
