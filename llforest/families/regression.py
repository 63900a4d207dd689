"""The conditional mean."""

import numpy as np

from llforest.families.parts.equation import Equation
from llforest.families.parts.family import Family
from llforest.families.parts.problem import Fit
from llforest.families.parts.wording import Facts, Wording


def regression() -> Family:
    """Compose the family for one outcome, no regressor and squared error."""
    return Family("regression", Equation(), RegressionWording(), tries_global_fit=True)


class RegressionWording(Wording):
    """Errors are in the outcome's units."""

    title = "Regression"
    short_loss_name = "RMSE"

    def error_facts(self, fit: Fit, errors: dict[str, float]) -> Facts:
        """Report R-squared, and the errors in the outcome's units."""
        roots = {kind: max(error, 0) ** 0.5 for kind, error in errors.items()}
        return [("R-squared", f"{r_squared(fit):.3f}"), *super().error_facts(fit, roots)]


def r_squared(fit: Fit) -> float:
    """Return the share of the outcome's variance explained out of bag; NaN if it has none."""
    rows = fit.usable
    outcome = fit.problem.base.outcomes[rows, 0]
    if not rows.any() or np.ptp(outcome) == 0:
        return float("nan")
    units = fit.problem.units.take(rows)
    return float(1 - fit.error / units.mean((outcome - units.mean(outcome)) ** 2))
