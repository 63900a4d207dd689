"""Forests for conditional quantiles."""

from numpy.typing import ArrayLike
from typing_extensions import Unpack

from llforest.api.documentation import documented
from llforest.api.fit import fit_forest
from llforest.families.quantile import Quantile
from llforest.keywords import ForestKeywords, Levels, LLKeywords, Table
from llforest.options import quantile_levels
from llforest.results.quantile import QuantileForest


@documented()
def ll_quantile_forest(
    formula: str | Table | None = None,
    data: Table | None = None,
    *,
    X: Table | None = None,
    Y: ArrayLike | None = None,
    quantiles: Levels = (0.1, 0.5, 0.9),
    **options: Unpack[LLKeywords],
) -> QuantileForest:
    """Fit a local linear forest for conditional quantiles.

    Returns
    -------
    QuantileForest

    Notes
    -----
    Under the forest's weights a_i(x), a robust ridge gives the local location mu, and a ridge on
    absolute residuals the local scale s. Each neighbour's outcome is moved to x::

        y*_i = mu(x) + (y_i - mu(x_i)) s(x) / s(x_i)

    The estimates are the quantiles of y* under those weights, so they cannot cross. Tuning
    minimises the out-of-bag pinball loss.

    References
    ----------
    Athey, S., Tibshirani, J. and Wager, S. (2019). Generalized random forests. *Annals of
    Statistics*, 47(2), 1148-1178.

    Friedberg, R., Tibshirani, J., Athey, S. and Wager, S. (2021). Local linear forests. *Journal of
    Computational and Graphical Statistics*, 30(2), 503-517.

    Examples
    --------
    >>> import numpy as np, pandas as pd, llforest as llf
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(size=2000)})
    >>> data["y"] = 4 * data.x + rng.uniform(-1.25, 1.25, 2000)
    >>> fit = llf.ll_quantile_forest("y ~ x", data, num_trees=200, seed=1)
    >>> fit.predict({"x": [0.5]}).round().to_numpy()
    array([[1., 2., 3.]])
    """
    return fit_forest(
        ll_quantile_forest, Quantile(quantile_levels(quantiles)), (formula, data, X, Y), options
    )


@documented()
def quantile_forest(
    formula: str | Table | None = None,
    data: Table | None = None,
    *,
    X: Table | None = None,
    Y: ArrayLike | None = None,
    quantiles: Levels = (0.1, 0.5, 0.9),
    **options: Unpack[ForestKeywords],
) -> QuantileForest:
    """Fit a forest for conditional quantiles, without the correction.

    Returns
    -------
    QuantileForest

    Notes
    -----
    The estimates are the quantiles of the outcomes under the forest's weights: `ll_quantile_forest`
    with no terms.

    References
    ----------
    Athey, S., Tibshirani, J. and Wager, S. (2019). Generalized random forests. *Annals of
    Statistics*, 47(2), 1148-1178.

    Examples
    --------
    >>> import numpy as np, pandas as pd, llforest as llf
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(size=2000)})
    >>> data["y"] = 4 * data.x + rng.uniform(-1.25, 1.25, 2000)
    >>> fit = llf.quantile_forest("y ~ x", data, num_trees=200, seed=1)
    >>> fit.predict({"x": [0.5]}).round().to_numpy()
    array([[1., 2., 3.]])
    """
    return fit_forest(
        quantile_forest, Quantile(quantile_levels(quantiles)), (formula, data, X, Y), options
    )
