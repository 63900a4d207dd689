"""Forests for conditional average treatment effects."""

from typing import Any

from llforest.api.documentation import with_options
from llforest.api.fit import either, fit_forest
from llforest.results.effects import CausalForest


@with_options
def ll_causal_forest(
    formula: Any = None,
    data: Any = None,
    W: Any = None,
    *,
    X: Any = None,
    Y: Any = None,
    treatment: Any = None,
    y_hat: Any = None,
    w_hat: Any = None,
    **options: Any,
) -> CausalForest:
    """Fit a local linear forest for conditional average treatment effects.

    Returns
    -------
    CausalForest
    """
    roles = {"treatment": either(treatment, W, "treatment or W"), "y_hat": y_hat, "w_hat": w_hat}
    return fit_forest("causal", True, (formula, data, X, Y), options, roles)


@with_options
def causal_forest(
    formula: Any = None,
    data: Any = None,
    W: Any = None,
    *,
    X: Any = None,
    Y: Any = None,
    treatment: Any = None,
    y_hat: Any = None,
    w_hat: Any = None,
    **options: Any,
) -> CausalForest:
    """Fit a forest for conditional average treatment effects, without the correction.

    Returns
    -------
    CausalForest
    """
    roles = {"treatment": either(treatment, W, "treatment or W"), "y_hat": y_hat, "w_hat": w_hat}
    return fit_forest("causal", False, (formula, data, X, Y), options, roles)
