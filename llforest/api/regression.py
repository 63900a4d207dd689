"""Forests for the conditional mean."""

from typing import Any

from llforest.api.documentation import with_options
from llforest.api.fit import fit_forest
from llforest.results.regression import RegressionForest


@with_options
def ll_regression_forest(
    formula: Any = None,
    data: Any = None,
    *,
    X: Any = None,
    Y: Any = None,
    **options: Any,
) -> RegressionForest:
    """Fit a local linear forest for the conditional mean.

    Returns
    -------
    RegressionForest
    """
    return fit_forest("regression", True, (formula, data, X, Y), options)


@with_options
def regression_forest(
    formula: Any = None,
    data: Any = None,
    *,
    X: Any = None,
    Y: Any = None,
    **options: Any,
) -> RegressionForest:
    """Fit a forest for the conditional mean, without the correction.

    Returns
    -------
    RegressionForest
    """
    return fit_forest("regression", False, (formula, data, X, Y), options)
