"""The coefficients of several regressors, as functions of the covariates."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from llforest._typing import Floats
from llforest.design import coding
from llforest.design.columns import Column
from llforest.design.roles import Role
from llforest.design.training import TrainingData
from llforest.errors import DataError, DataWarning, OptionError, some_of, warn
from llforest.families.parts import treatments
from llforest.families.parts.averaging import Scoring
from llforest.families.parts.equation import EffectEquation, Nuisances
from llforest.families.parts.family import Family
from llforest.families.parts.means import MeanLearners
from llforest.families.parts.nuisances import EffectNuisances, Within
from llforest.families.parts.outputs import Outputs
from llforest.families.parts.partial_scores import PartialScores
from llforest.families.parts.problem import Fit, Problem
from llforest.families.parts.scores import Conditioning, Scores
from llforest.families.parts.wording import EffectWording, Facts
from llforest.inference.regressions import unexplained

# Shares of a regressor's variance. The first allows for data that was stored in single precision.
_NOTHING_LEFT, _LITTLE_LEFT = 1e-10, 0.02
_ROWS_PER_COVARIATE = 2


def _as_regressor(role: str, column: Column) -> Column:
    column = treatments.as_assignment("regressor", column)
    if coding.is_binary(column.values):
        coding.report_doubtful_order(column, "regressor", "1", '"{}"')
    return column


REGRESSORS = Role("regressors", _as_regressor, is_modelled=True, several=True)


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

    roles = (*EffectEquation.roles, REGRESSORS, treatments.Y_HAT, treatments.W_HATS)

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
            raise DataError(f"{outcome!r} is the outcome and also a regressor. Take it out.")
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

    def treatment_means(self, problem: Problem, learners: MeanLearners) -> Nuisances:
        """Clip only a lone regressor's, since with several no propensity is a divisor."""
        supplied = problem.data.columns_of("w_hat")
        means = [
            learners.treatment_mean(column.values, supplied[k] if supplied else None)
            for k, column in enumerate(problem.treatments)
        ]
        clipped, w_hat = map(np.column_stack, zip(*means, strict=True))
        if len(means) == 1:
            return Nuisances.clipped("w_hat", clipped, w_hat)
        _check_collinearity(problem, w_hat)
        return Nuisances({"w_hat": w_hat})

    def absorbed(self, w_hat: Floats, within: Within) -> tuple[Nuisances, Floats | None]:
        """Check the variation that the fixed effects leave."""
        if w_hat.shape[1] > 1:
            _check_collinearity(within.problem, w_hat, within.demean)
        return Nuisances({"w_hat": w_hat}), None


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


def _check_collinearity(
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
        stages[", given the covariates"] = unexplained(raw, _centred(covariates))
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


def _shares_left(columns: Floats) -> Floats:
    """Return the mean square of what the other columns leave of each."""
    left = [unexplained(own, np.delete(columns, k, axis=1)) for k, own in enumerate(columns.T)]
    return np.asarray(np.mean(np.square(left), axis=1))
