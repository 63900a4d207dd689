"""The coefficients of several regressors, as functions of the covariates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from llforest.design import coding
from llforest.design.columns import Column
from llforest.design.roles import Role
from llforest.design.training import TrainingData
from llforest.errors import DataError, OptionError, some_of
from llforest.families.collinearity import check_regressors
from llforest.families.parts import treatments
from llforest.families.parts.averaging import Scoring
from llforest.families.parts.equation import EffectEquation, Nuisances
from llforest.families.parts.family import Family, registered
from llforest.families.parts.nuisances import (
    EffectNuisances,
    Mean,
    MeanLearners,
    NuisanceFit,
    Within,
    with_propensities,
)
from llforest.families.parts.outputs import Outputs
from llforest.families.parts.partial_scores import PartialScores
from llforest.families.parts.problem import Fit, Problem
from llforest.families.parts.scores import Conditioning, Scores
from llforest.families.parts.wording import EffectWording, Facts
from llforest.tuning.nuisance_forests import NuisanceForests


def _as_regressor(role: str, column: Column) -> Column:
    column = treatments.as_assignment("regressor", column)
    if coding.is_binary(column.values):
        coding.report_doubtful_order(column, "regressor", "1", '"{}"')
    return column


REGRESSORS = Role("regressors", _as_regressor, is_modelled=True, several=True)


@registered
def lm() -> Family:
    """Compose the family."""
    parts = RegressorEquation(), RegressorWording(), RegressorNuisances(), Scoring(_scores)
    return Family("lm", *parts, tries_global_fit=True)


def _scores(fit: Fit, output: int, conditioning: Conditioning) -> Scores:
    """Return a coefficient's scores. With one regressor, they are the causal forest's."""
    kind = Scores if len(fit.problem.outputs) == 1 else PartialScores
    return kind(fit, output, conditioning)


class RegressorEquation(EffectEquation):
    """The outcome is linear in the regressors, with coefficients that vary with the covariates."""

    roles = (
        *EffectEquation.roles,
        REGRESSORS,
        treatments.Y_HAT,
        replace(treatments.W_HAT, several=True),
    )

    def checked(self, data: TrainingData) -> TrainingData:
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
            for k, mean in enumerate(treatments.in_order_of(names, means, "regressor")):
                roles[f"w_hat[{k}]"] = treatments.as_mean_of(
                    mean, "w_hat", "regressor", regressors[k]
                )
        return replace(data, roles=data.roles | roles)

    def treatments(self, data: TrainingData) -> Sequence[Column]:
        """Return the regressors."""
        return data.columns_of("regressors")

    def outputs(self, data: TrainingData) -> Outputs:
        """Name each coefficient after its regressor."""
        return Outputs([column.name for column in self.treatments(data)], "regressor")


class RegressorNuisances(EffectNuisances):
    """w_hat has a column for each regressor, and each must keep some variation of its own."""

    def treatment_means(self, problem: Problem, learners: MeanLearners) -> NuisanceFit:
        """Clip only a lone regressor's, since with several no propensity is a divisor."""
        supplied = problem.data.columns_of("w_hat")
        means = [
            learners.treatment_mean(column.values, supplied[k] if supplied else None)
            for k, column in enumerate(problem.treatments)
        ]
        w_hat = np.column_stack([mean.values for _, mean in means])
        is_blended = any(mean.is_blended for _, mean in means)
        if len(means) == 1:
            return with_propensities("w_hat", means[0][0][:, None], Mean(w_hat, is_blended))
        check_regressors(problem, w_hat)
        return NuisanceFit(Nuisances({"w_hat": w_hat}), is_blended)

    def beside_fixed_effects(
        self, problem: Problem, forests: NuisanceForests, nuisances: Nuisances, within: Within
    ) -> tuple[Nuisances, None]:
        """Check the variation that the fixed effects leave."""
        if len(problem.treatments) > 1:
            check_regressors(problem, nuisances["w_hat"], within.demean)
        return nuisances, None


class RegressorWording(EffectWording):
    """Effects are called coefficients."""

    title = "Varying-Coefficient"
    margeff_title = "Average marginal effects on the coefficients"
    nan_reason = ", or the regressors are collinear among their neighbours"
    effect_name = "Average coefficient"
    populations: ClassVar = {
        "overlap": "Rows are weighted by each regressor's variance, given all else."
    }

    def comparison(self, problem: Problem) -> str:
        """Say what a unit of each regressor is."""
        regressors = problem.treatments
        others = ", with the others held fixed" if len(regressors) > 1 else ""
        codings = [
            f" {column.name} is 1 for {column.levels[1]}, and 0 for {column.levels[0]}."
            for column in regressors
            if column.levels
        ]
        return f"Each coefficient is per unit of its regressor{others}.{''.join(codings)}"

    def axis_label(self, problem: Problem) -> str:
        """Name the coefficient."""
        return "coefficient"

    def role_facts(self, problem: Problem) -> Facts:
        """Count the regressors."""
        return [("Regressors", len(problem.treatments))]
