"""Robust least squares on scores and residuals, by statsmodels."""

from dataclasses import replace

import numpy as np

from llforest._typing import Floats
from llforest.errors import DataError
from llforest.inference.averages import Estimate, Units


def robust_wls(outcome: Floats, regressors: Floats, units: Units) -> Estimate:
    """Regress with HC3 errors, or cluster-robust ones if there are clusters."""
    from statsmodels.regression.linear_model import WLS

    n_rows, n_params = regressors.shape
    # Unit columns keep the rank test, and the pseudo-inverse, free of the data's units.
    scale = np.sqrt(np.mean(regressors**2, axis=0))
    if (
        n_rows <= n_params
        or not scale.all()
        or np.linalg.matrix_rank(regressors / scale) < n_params
    ):
        raise DataError(
            "The regressors are collinear, constant, or too many for these rows. Remove one."
        )
    model = WLS(outcome, regressors / scale, weights=units.weight)
    if units.clusters is None:
        fit, df = model.fit(cov_type="HC3"), n_rows - n_params
    else:
        fit, df = model.fit(cov_type="cluster", cov_kwds={"groups": units.codes}), units.count - 1
    return Estimate(fit.params / scale, fit.cov_params() / np.outer(scale, scale), n_rows, df)


def robust_slope(outcome: Floats, regressor: Floats, units: Units) -> Estimate:
    """Return the slope of a simple regression with an intercept."""
    fit = robust_wls(outcome, np.column_stack([np.ones(len(outcome)), regressor]), units)
    return replace(fit, params=fit.params[1:], cov=fit.cov[1:, 1:])


def calibration(target: Floats, multiplier: Floats, estimate: Floats, units: Units) -> Estimate:
    """Regress on the mean prediction, and on each prediction's distance from it."""
    mean = units.mean(estimate)
    if np.ptp(estimate) <= 1e-12 * np.abs(mean):
        raise DataError("The forest predicts one value everywhere, so there is no calibration.")
    regressors = np.column_stack([multiplier * mean, multiplier * (estimate - mean)])
    return robust_wls(target, regressors, units)
