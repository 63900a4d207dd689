"""Forests for conditional effects, with an instrument."""

from typing import Any

from llforest.api.documentation import with_options
from llforest.api.fit import either, fit_forest
from llforest.results.effects import InstrumentalForest


@with_options
def ll_instrumental_forest(
    formula: Any = None,
    data: Any = None,
    W: Any = None,
    Z: Any = None,
    *,
    X: Any = None,
    Y: Any = None,
    treatment: Any = None,
    instrument: Any = None,
    y_hat: Any = None,
    w_hat: Any = None,
    z_hat: Any = None,
    **options: Any,
) -> InstrumentalForest:
    """Fit a local linear forest for conditional effects, with an instrument.

    Returns
    -------
    InstrumentalForest
    """
    roles = _exposures(treatment, W, instrument, Z) | {
        "y_hat": y_hat,
        "w_hat": w_hat,
        "z_hat": z_hat,
    }
    return fit_forest("instrumental", True, (formula, data, X, Y), options, roles)


@with_options
def instrumental_forest(
    formula: Any = None,
    data: Any = None,
    W: Any = None,
    Z: Any = None,
    *,
    X: Any = None,
    Y: Any = None,
    treatment: Any = None,
    instrument: Any = None,
    y_hat: Any = None,
    w_hat: Any = None,
    z_hat: Any = None,
    **options: Any,
) -> InstrumentalForest:
    """Fit a forest for conditional effects, with an instrument, without the correction.

    Returns
    -------
    InstrumentalForest
    """
    roles = _exposures(treatment, W, instrument, Z) | {
        "y_hat": y_hat,
        "w_hat": w_hat,
        "z_hat": z_hat,
    }
    return fit_forest("instrumental", False, (formula, data, X, Y), options, roles)


def _exposures(treatment: Any, w: Any, instrument: Any, z: Any) -> dict[str, Any]:
    return {
        "treatment": either(treatment, w, "treatment or W"),
        "instrument": either(instrument, z, "instrument or Z"),
    }
