"""The scores of one of several regressors, with the others held fixed."""

from functools import cached_property
from typing import Any

import numpy as np

from llforest._typing import Floats, Ints
from llforest.families.parts.scores import Scores
from llforest.inference.regressions import regress
from llforest.inference.uncertainty import Linearised


class PartialScores(Scores):
    """The scores of one of several regressors. Each is taken as a dose, even if it is binary."""

    role = "regressor"

    @cached_property
    def has_arms(self) -> bool:
        """Never: a propensity says nothing of how a regressor varies beside the others."""
        return False

    @cached_property
    def assignment_residual(self) -> Floats:
        """What is left of the regressor, after the covariates and locally the other regressors."""
        scaled = self.treatment_residuals / self.problem.unit
        own, others = scaled[:, self.output], np.delete(scaled, self.output, axis=1)
        root = np.sqrt(self.units.weight)
        overall: Any = np.linalg.lstsq(root[:, None] * others, root * own, rcond=None)[0]
        local = self.forests.coefficients(own, others, overall, "other regressors")
        return (own - (local * others).sum(axis=1)) * self.problem.unit[self.output]

    def overlap_projection(self, rows: Ints, columns: Floats) -> list[Linearised]:
        """Weight rows by the variance of that remainder.

        One regression on all the regressors would mix in the others' varying coefficients.
        """
        left = self.assignment_residual[rows]
        outcome = left * self.effect[rows] + self.residual[rows]
        return regress(outcome, left[:, None] * columns, self.units.take(rows))

    @property
    def targets(self) -> tuple[str, ...]:
        """The populations that need no arms."""
        return ("all", "overlap")

    def tilt(self, target: str) -> tuple[Floats, Floats]:
        """Weight rows by the variance of the remainder, for the overlap average."""
        left = self.assignment_residual
        return (left**2, left) if target == "overlap" else super().tilt(target)
