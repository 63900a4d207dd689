"""How a family estimates its nuisances."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from llforest._typing import Floats
from llforest.design.coding import is_binary
from llforest.design.columns import Column
from llforest.families.parts import treatments
from llforest.families.parts.equation import BLEND, ESTIMATOR, FOREST, SUPPLIED, Nuisances
from llforest.families.parts.means import MeanLearners
from llforest.families.parts.problem import Problem
from llforest.families.parts.statements import Statement
from llforest.families.parts.supplied_nuisances import nuisance_cautions
from llforest.tuning.nuisance_forests import NuisanceForests
from llforest.tuning.user_estimators import N_FOLDS, UserEstimator

MEANS = {
    "y_hat": "the outcome's conditional mean",
    "w_hat": "the treatment's conditional mean",
    "z_hat": "the instrument's conditional mean",
}


class NuisanceModel:
    """A mean has no nuisances."""

    def shapes(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        """Return the shape of each."""
        return {}

    def learn(self, problem: Problem, estimator: UserEstimator) -> Sequence[Floats]:
        """Return each column of the nuisance that a user's estimator was given for."""
        raise NotImplementedError

    def estimate(self, problem: Problem, learners: MeanLearners) -> Nuisances:
        """Estimate those that the user did not supply, and check the others."""
        return Nuisances()

    def allows_joint_fit(self, problem: Problem) -> bool:
        """Whether a regression of the outcome on x and the treatments gives y_hat and effects."""
        return False

    def describe(self, problem: Problem) -> list[Statement]:
        """Say in a paper's words where each came from."""
        return []


class Within(NamedTuple):
    """A fit beside fixed effects. `mean` gives a column's mean, and the part of that in x."""

    problem: Problem
    forests: NuisanceForests
    demean: Callable[[Floats], Floats]
    mean: Callable[[Column, Floats | None], tuple[Floats, Floats]]


class EffectNuisances(NuisanceModel):
    """y_hat and w_hat. This class serves one treatment, and subclasses the rest."""

    def shapes(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        """Give w_hat columns only if they have labels."""
        n_rows, columns = len(problem.x), problem.effects.w_hat_outputs(problem.data)
        return {"y_hat": (n_rows,), "w_hat": (n_rows, len(columns)) if columns.kind else (n_rows,)}

    def learn(self, problem: Problem, estimator: UserEstimator) -> Sequence[Floats]:
        """Predict the outcome, the instrument or each treatment."""
        role = {"y_hat": "outcome", "z_hat": "instrument"}.get(estimator.argument)
        columns = problem.treatments if role is None else [problem.data.roles[role]]
        return [estimator.mean(column.values) for column in columns]

    def allows_joint_fit(self, problem: Problem) -> bool:
        """Allow one if nothing else confounds the treatments."""
        return problem.effects.is_unconfounded

    def check_identified(self, problem: Problem) -> None:
        """Raise if a treatment or an instrument is constant, or is a covariate."""
        for role in ("treatment", "instrument", "regressors"):
            for column in problem.data.columns_of(role):
                treatments.check_identified(problem, role.removesuffix("s"), column)

    def treatment_means(self, problem: Problem, learners: MeanLearners) -> Nuisances:
        """Return every nuisance but y_hat."""
        values, supplied = problem.treatments[0].values, problem.data.roles.get("w_hat")
        return Nuisances.clipped("w_hat", *learners.treatment_mean(values, supplied))

    def absorbed(self, w_hat: Floats, within: Within) -> tuple[Nuisances, Floats | None]:
        """Return every nuisance but y_hat, given the treatments' means beside fixed effects.

        With an instrument, also return the part of the treatment that it moves.
        """
        return Nuisances({"w_hat": w_hat[:, 0]}), None

    def estimate(self, problem: Problem, learners: MeanLearners) -> Nuisances:
        """Estimate the treatments' means, and then the outcome's."""
        self.check_identified(problem)
        found, supplied = self.treatment_means(problem, learners), problem.data.roles.get("y_hat")
        outcome = problem.base.outcomes[:, 0]
        if supplied is not None:
            y_hat = supplied.values
        elif self.allows_joint_fit(problem):
            # Any global fit comes later, together with that of the effects.
            y_hat = learners.local.mean(outcome, "outcome")
        else:
            y_hat = learners.mean(outcome, "outcome")
        found = found.replacing(y_hat=y_hat)
        if not any(problem.data.columns_of(name) for name in found.estimates):
            return found
        cautions = nuisance_cautions(replace(problem, nuisances=found), learners.forests)
        return replace(found, cautions=cautions)

    def describe(self, problem: Problem) -> list[Statement]:
        """Give each mean's source, and count any clipping."""
        roles = {"w_hat": problem.treatments, "z_hat": problem.data.columns_of("instrument")}
        parts = []
        for name in (name for name in MEANS if name in problem.nuisances.estimates):
            has_arms = name in roles and all(is_binary(each.values) for each in roles[name])
            words = (
                MEANS[name].replace("conditional mean", "propensity") if has_arms else MEANS[name]
            )
            parts.append(f"{words} {_origin(problem, name, has_arms)}")
        found = [Statement("; ".join(parts).replace("the", "The", 1))]
        if count := problem.nuisances.n_clipped:
            found.append(Statement(f"We clipped {count:,} extreme propensities"))
        text = "The effect is learnt from the residuals"
        return [*found, Statement(text, ("robinson1988", "nie2021"))]


def _origin(problem: Problem, name: str, has_arms: bool) -> str:
    source = SUPPLIED if problem.data.columns_of(name) else problem.nuisances.sources.get(name, "")
    if source.startswith(ESTIMATOR):
        return f"is from {source.removeprefix(ESTIMATOR)}, cross-fitted on {N_FOLDS} folds"
    joined = (
        "pooled with a cross-fitted logit, and adjusted for balance"
        if has_arms
        else "blended with a cross-fitted regression"
    )
    origins = {
        SUPPLIED: "was supplied",
        FOREST: "is from an out-of-bag forest",
        BLEND: f"is from an out-of-bag forest, {joined}",
    }
    return origins.get(source, "was estimated without each row's own cluster")
