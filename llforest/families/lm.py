"""The coefficients of several regressors, as functions of the covariates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from llforest.design import coding
from llforest.design.columns import Column
from llforest.design.roles import Role
from llforest.design.training import TrainingData
from llforest.errors import DataError, OptionError, some_of
from llforest.families import collinearity, exposures
from llforest.families.effects import EffectFamily, clipped_centring
from llforest.families.outputs import Outputs
from llforest.families.partial_scores import PartialScores
from llforest.families.problem import Centring, Problem, State
from llforest.families.scores import Scores
from llforest.tuning.nuisances import NuisanceForests


def _as_regressor(role: str, column: Column) -> Column:
    column = exposures.as_exposure("regressor", column)
    if coding.is_binary(column.values):
        coding.report_doubtful_order(column, "regressor", "1", '"{}"')
    return column


REGRESSORS = Role("regressors", _as_regressor, is_modelled=True, several=True)


class LM(EffectFamily):
    """The outcome is linear in the regressors, with coefficients that vary with the covariates."""

    name = "lm"
    title = "Varying-Coefficient"
    roles = (
        *EffectFamily.roles,
        REGRESSORS,
        exposures.Y_HAT,
        replace(exposures.W_HAT, several=True),
    )
    margeff_title = "Average marginal effects on the coefficients"
    further_gap = ", or the regressors are collinear among their neighbours"
    effect_name = "Average coefficient"

    def settle(self, data: TrainingData) -> TrainingData:
        """Name the regressors that have no name, and match any supplied means to them."""
        regressors = [
            replace(column, name=f"w{k + 1}") if column.name == f"regressors[{k}]" else column
            for k, column in enumerate(self.treatments(data))
        ]
        names = [column.name for column in regressors]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise DataError(
                f"The regressors hold {some_of(repeated)} more than once. If they are the same, "
                "they are collinear: keep one. If not, give them different names."
            )
        if (outcome := data.roles["outcome"].name) in names:
            raise DataError(
                f"{outcome!r} is the outcome and also a regressor. Take it out of them."
            )
        roles = {f"regressors[{k}]": column for k, column in enumerate(regressors)}
        if means := data.columns_of("w_hat"):
            if len(means) != len(names):
                raise OptionError(
                    f"w_hat needs a column, or a number, for each of the {len(names)} regressors "
                    f"({some_of(names)}). It has {len(means)}."
                )
            for k, mean in enumerate(exposures.in_order_of(names, means, "regressor")):
                roles[f"w_hat[{k}]"] = exposures.as_mean_of(
                    mean, "w_hat", "regressor", regressors[k]
                )
        return replace(data, roles=data.roles | roles)

    def treatments(self, data: TrainingData) -> Sequence[Column]:
        """Return the regressors."""
        return data.columns_of("regressors")

    def outputs(self, data: TrainingData) -> Outputs:
        """Name each coefficient after its regressor."""
        return Outputs([column.name for column in self.treatments(data)], "regressor")

    def check_exposures(self, problem: Problem) -> None:
        """Raise if a regressor is constant, or is a covariate."""
        for regressor in self.treatments(problem.data):
            exposures.check_identified(problem, "regressor", regressor)

    def absorb_exposures(self, problem: Problem, forests: NuisanceForests) -> tuple[Centring, None]:
        """Check too that the fixed effects leave each regressor some variation of its own."""
        centring, values = (
            super().absorb_exposures(problem, forests)[0],
            self.treatment_values(problem.data),
        )
        if values.shape[1] > 1:
            collinearity.check_regressors(problem, values, centring["w_hat"])
        return centring, None

    def estimate_exposures(self, problem: Problem, forests: NuisanceForests) -> Centring:
        """Return w_hat, with a column for each regressor."""
        regressors, supplied = self.treatments(problem.data), problem.data.columns_of("w_hat")
        means = [
            exposures.exposure_mean(forests, column.values, supplied[k] if supplied else None)
            for k, column in enumerate(regressors)
        ]
        clipped, unclipped = map(np.column_stack, zip(*means, strict=True))
        if len(regressors) == 1:
            return clipped_centring("w_hat", clipped, unclipped)
        collinearity.check_regressors(problem, self.treatment_values(problem.data), unclipped)
        # With several regressors no propensity is a divisor, so none needs clipping.
        return Centring({"w_hat": unclipped})

    def make_scores(self, state: State) -> list[Scores]:
        """Return each coefficient's scores. With one regressor, they are the causal forest's."""
        n_regressors = len(state.problem.outputs)
        kind = Scores if n_regressors == 1 else PartialScores
        return [kind(self, state, output) for output in range(n_regressors)]

    def description(self, data: TrainingData) -> str:
        """Say what a unit of each regressor is."""
        regressors = self.treatments(data)
        others = ", with the others held fixed" * (len(regressors) > 1)
        codings = [
            f" {column.name} is 1 for {column.levels[1]}, and 0 for {column.levels[0]}."
            for column in regressors
            if column.levels
        ]
        return f"Each coefficient is per unit of its regressor{others}.{''.join(codings)}"

    def population_notes(self, data: TrainingData, target: str) -> list[str]:
        """Say how overlap weights the rows."""
        note = "Rows are weighted by each regressor's variance, given all else."
        return [note] if target == "overlap" else []

    def axis_label(self, data: TrainingData) -> str:
        """Name the coefficient."""
        return "coefficient"

    def role_facts(self, data: TrainingData) -> list[tuple[str, Any]]:
        """Count the regressors."""
        return [*super().role_facts(data), ("Regressors", len(self.treatments(data)))]
