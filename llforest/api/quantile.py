"""Forests for conditional quantiles."""

from typing import Any

from llforest.api.documentation import with_options
from llforest.api.fit import fit_forest
from llforest.options import quantile_levels
from llforest.results.quantile import QuantileForest


@with_options
def ll_quantile_forest(
    formula: Any = None,
    data: Any = None,
    *,
    X: Any = None,
    Y: Any = None,
    quantiles: Any = (0.1, 0.5, 0.9),
    **options: Any,
) -> QuantileForest:
    """Fit a local linear forest for conditional quantiles.

    Returns
    -------
    QuantileForest
    """
    return fit_forest(
        "quantile", True, (formula, data, X, Y), options, quantiles=quantile_levels(quantiles)
    )


@with_options
def quantile_forest(
    formula: Any = None,
    data: Any = None,
    *,
    X: Any = None,
    Y: Any = None,
    quantiles: Any = (0.1, 0.5, 0.9),
    **options: Any,
) -> QuantileForest:
    """Fit a forest for conditional quantiles, without the correction.

    Returns
    -------
    QuantileForest
    """
    return fit_forest(
        "quantile", False, (formula, data, X, Y), options, quantiles=quantile_levels(quantiles)
    )
