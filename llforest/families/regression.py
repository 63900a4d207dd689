"""The conditional mean."""

from typing import Any

import numpy as np

from llforest.design.training import TrainingData
from llforest.families.family import Family
from llforest.families.problem import State


class Regression(Family):
    """One outcome, no regressor, and squared error: the defaults of every family."""

    name = "regression"
    title = "Regression"
    short_loss_name = "RMSE"

    def tries_global_fit(self, data: TrainingData) -> bool:
        """Look for one in any data."""
        return True

    def error_facts(self, state: State, errors: dict[str, float]) -> list[tuple[str, Any]]:
        """Report R-squared, and the errors in the outcome's units."""
        roots = {kind: max(error, 0) ** 0.5 for kind, error in errors.items()}
        return [("R-squared", f"{r_squared(state):.3f}"), *super().error_facts(state, roots)]


def r_squared(state: State) -> float:
    """Return the share of the outcome's variance explained out of bag; NaN if it has none."""
    rows = state.usable
    outcome = state.problem.base.outcomes[rows, 0]
    if not rows.any() or np.ptp(outcome) == 0:
        return float("nan")
    units = state.problem.units.take(rows)
    return float(1 - state.error / units.mean((outcome - units.mean(outcome)) ** 2))
