"""Checks that each of several regressors varies apart from the others, and from the covariates."""

from collections.abc import Callable

import numpy as np

from llforest._typing import Floats
from llforest.errors import DataError, DataWarning, some_of, warn
from llforest.families.parts.problem import Problem

# Shares of a regressor's variance. The first allows for data that was stored in single precision.
_NOTHING_LEFT, _LITTLE_LEFT = 1e-10, 0.02
_ROWS_PER_COVARIATE = 2


def check_regressors(
    problem: Problem, means: Floats, demean: Callable[[Floats], Floats] | None = None
) -> None:
    """Raise if some regressors are collinear, and warn if they nearly are.

    Any fixed effects are taken out by `demean`.
    """
    values = problem.effects.treatment_values(problem.data)
    rows = np.flatnonzero(problem.units.weight > 0)
    names, scale = np.array(problem.outputs.labels, dtype=object), values[rows].std(axis=0)
    raw, residuals = (_centred(each[rows]) / scale for each in (values, values - means))
    x = problem.adjusted.x
    stages, covariates = {"": raw}, x[:, ~np.isnan(x[rows]).any(axis=0)]
    if demean is not None:
        # From here on, only the variation that the fixed effects leave counts.
        raw, covariates = demean(values)[rows], demean(covariates)
        raw, residuals = raw / raw.std(axis=0), residuals * scale / raw.std(axis=0)
        stages[", given the fixed effects"] = raw
    stages[", given w_hat"], covariates = residuals, covariates[rows]
    if _ROWS_PER_COVARIATE * (covariates.shape[1] + len(names)) < len(rows):
        # The forests' small errors would hide an exact relation that runs through the covariates.
        stages[", given the covariates"] = _remainder(raw, _centred(covariates))
    for condition, columns in stages.items():
        if (collinear := _shares_left(columns) < _NOTHING_LEFT).any():
            raise DataError(
                f"The regressors are collinear{condition}, so the coefficients of "
                f"{some_of(names[collinear])} are not identified. Leave one out; of a full set of "
                "dummies or shares, leave out the reference."
            )
    if (weak := _shares_left(residuals) < _LITTLE_LEFT).any():
        warn(
            f"The regressors are nearly collinear: the others and the covariates explain over "
            f"{1 - _LITTLE_LEFT:.0%} of the variance of {some_of(names[weak])}. Those coefficients "
            "rest on what little is left, which may be only the error in w_hat. Leave one out or, "
            "for a power or a product, centre its parts.",
            DataWarning,
        )


def _centred(columns: Floats) -> Floats:
    return np.asarray(columns - columns.mean(axis=0))


def _remainder(targets: Floats, columns: Floats) -> Floats:
    # Unit columns keep the solver's rank cut-off free of the data's units.
    sizes = np.linalg.norm(columns, axis=0)
    columns = columns[:, sizes > 0] / sizes[sizes > 0]
    return np.asarray(targets - columns @ np.linalg.lstsq(columns, targets, rcond=None)[0])


def _shares_left(columns: Floats) -> Floats:
    """Return the mean square of what the other columns leave of each."""
    left = [_remainder(own, np.delete(columns, k, axis=1)) for k, own in enumerate(columns.T)]
    return np.asarray(np.mean(np.square(left), axis=1))
