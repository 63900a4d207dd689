"""How a family estimates its nuisances: by forests, blended with global fits where that helps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from llforest._typing import Floats, Ints
from llforest.design.coding import is_binary
from llforest.design.columns import Column
from llforest.engine.queries import Points
from llforest.engine.sample import UNBOUNDED
from llforest.families.parts import treatments
from llforest.families.parts.equation import Nuisances
from llforest.families.parts.problem import Problem
from llforest.families.parts.supplied_nuisances import nuisance_cautions
from llforest.global_fit.ensemble import Ensemble
from llforest.global_fit.search import GlobalSearch
from llforest.global_fit.task import Task
from llforest.tuning.blending import choose_shares
from llforest.tuning.loss import BEYOND_NOISE, Objective
from llforest.tuning.nuisance_forests import NuisanceForests
from llforest.tuning.user_estimators import UserEstimator


class Mean(NamedTuple):
    """A conditional mean, and whether a global fit clearly improved on the forest's."""

    values: Floats
    is_blended: bool = False


class NuisanceFit(NamedTuple):
    """The nuisances, whether any is blended, and the effects that were found along with y_hat."""

    nuisances: Nuisances
    is_blended: bool = False
    effects: Ensemble | None = None

    @classmethod
    def clipped(cls, name: str, after: Floats, before: Mean) -> "NuisanceFit":
        """Return the propensities called `name`, with a record of any clipping."""
        n_clipped = int(np.count_nonzero(after != before.values))
        unclipped = before.values if n_clipped else None
        return cls(Nuisances({name: after}, n_clipped, unclipped), before.is_blended)


@dataclass(frozen=True, eq=False)
class MeanLearners:
    """Forests for conditional means, and the `search` for global fits if those are tried."""

    forests: NuisanceForests
    search: GlobalSearch | None

    def mean(self, values: Floats, purpose: str) -> Mean:
        """Estimate E[values | X] out of bag."""
        forests, local = self.forests, self.forests.mean(values, purpose)
        sample = replace(forests.base, outcomes=values[:, None])
        objective = Objective.of(sample, forests.options)
        task = Task.of(values, objective.weight)
        if not (ensemble := self.search and self.search.ensemble(task, purpose, is_helper=True)):
            return Mean(local)
        overall = ensemble.mean(Points(sample.x, sample.clusters), forests.runner)
        # Least squares overshoots at the ends of a probability's range, where a small error makes
        # a large inverse weight. So the forest sets the range.
        return _better_of(objective, local, overall.clip(local.min(), local.max()))

    def treatment_mean(self, values: Floats, supplied: Column | None) -> tuple[Floats, Mean]:
        """Return a treatment's or an instrument's mean after any clipping, and before."""
        # One seed for all makes a treatment that is its own instrument exactly that.
        mean = self.mean(values, "treatment") if supplied is None else Mean(supplied.values)
        if supplied is None or isinstance(supplied, treatments.LearntColumn):
            treatments.require_unexplained(values, mean.values)
        elif np.all((mean.values > 0) & (mean.values < 1)):
            # These may be known. Propensities that reach 0 or 1 can only be estimates.
            return mean.values, mean
        limits = treatments.propensity_limits(values) if is_binary(values) else UNBOUNDED
        return np.clip(mean.values, *limits), mean


def _better_of(objective: Objective, local: Floats, overall: Floats) -> Mean:
    """Return the forest's means, unless a blend with the global ones is clearly better."""
    found = choose_shares(objective, [local[:, None], objective.sample.confine(overall)])
    return Mean(found.estimates[:, 0], True) if found.gain > BEYOND_NOISE else Mean(local)


class NuisanceModel:
    """A mean has no nuisances."""

    def shapes(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        """Return the shape of each."""
        return {}

    def learn(self, problem: Problem, estimator: UserEstimator) -> Sequence[Floats]:
        """Return each column of the nuisance that a user's estimator was given for."""
        raise NotImplementedError

    def estimate(self, problem: Problem, learners: MeanLearners) -> NuisanceFit:
        """Estimate those that the user did not supply, and check the others."""
        return NuisanceFit(Nuisances())

    def outcome_mean_on(self, problem: Problem, rows: Ints, forests: NuisanceForests) -> Floats:
        """Return y_hat for the rows of some `forests`, from their outcomes alone."""
        return forests.mean(forests.base.outcomes[:, 0], "outcome")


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

    def check_identified(self, problem: Problem) -> None:
        """Raise if a treatment or an instrument is constant, or is a covariate."""
        for role in ("treatment", "instrument", "regressors"):
            for column in problem.data.columns_of(role):
                treatments.check_identified(problem, role.removesuffix("s"), column)

    def treatment_means(self, problem: Problem, learners: MeanLearners) -> NuisanceFit:
        """Return every nuisance but y_hat."""
        values, supplied = problem.treatments[0].values, problem.data.roles.get("w_hat")
        return NuisanceFit.clipped("w_hat", *learners.treatment_mean(values, supplied))

    def absorbed(self, w_hat: Floats, within: Within) -> tuple[Nuisances, Floats | None]:
        """Return every nuisance but y_hat, given the treatments' means beside fixed effects.

        With an instrument, also return the part of the treatment that it moves.
        """
        return Nuisances({"w_hat": w_hat[:, 0]}), None

    def estimate(self, problem: Problem, learners: MeanLearners) -> NuisanceFit:
        """Estimate the treatments' means, and then the outcome's."""
        self.check_identified(problem)
        found, supplied = self.treatment_means(problem, learners), problem.data.roles.get("y_hat")
        if learners.search is not None and problem.effects.is_unconfounded:
            y_hat, effects = _joint_fit(
                problem, learners, learners.search, found.nuisances["w_hat"]
            )
        elif supplied is None:
            y_hat, effects = learners.mean(problem.base.outcomes[:, 0], "outcome"), None
        else:
            y_hat, effects = Mean(supplied.values), None
        nuisances = found.nuisances.replacing(y_hat=y_hat.values)
        if any(problem.data.columns_of(name) for name in nuisances.estimates):
            cautions = nuisance_cautions(replace(problem, nuisances=nuisances), learners.forests)
            nuisances = replace(nuisances, cautions=cautions)
        return NuisanceFit(nuisances, found.is_blended or y_hat.is_blended, effects)


def _joint_fit(
    problem: Problem, learners: MeanLearners, search: GlobalSearch, w_hat: Floats
) -> tuple[Mean, Ensemble | None]:
    """Return y_hat and the effects, from a global fit on the covariates and the treatments.

    Such a fit sees less noise than one without the treatments, and lets the arms share what they
    have in common.
    """
    forests, base, data = learners.forests, learners.forests.base, problem.data
    outcome, supplied = base.outcomes[:, 0], data.roles.get("y_hat")
    local = forests.mean(outcome, "outcome") if supplied is None else supplied.values
    w = problem.effects.treatment_values(data)
    expected = problem.effects.expected_treatments(data, w_hat)
    are_arms = [is_binary(column) for column in w.T]
    centre = np.where(are_arms, 0, w.mean(axis=0))
    unit = np.where(are_arms, 1, 2 * w.std(axis=0))
    # With the propensities at hand, the level leaves no confounding for the effects to pick up.
    task = Task.of(outcome, problem.units.weight, (w - centre) / unit, expected)
    if (ensemble := search.ensemble(task, "outcome")) is None:
        return Mean(local), None
    readout = np.eye(task.n_blocks)[:, 1:] / unit
    if supplied is not None:
        return Mean(local), ensemble.read_out(readout)
    functions = ensemble.mean(Points(base.x, base.clusters), forests.runner, task.adjusters)
    effects = functions @ readout
    overall = functions[:, :1] + (effects * (expected - centre)).sum(axis=1, keepdims=True)
    targets = base.outcomes - (effects * (w - expected)).sum(axis=1, keepdims=True)
    objective = replace(Objective.of(base, problem.options), targets=targets)
    return _better_of(objective, local, overall), ensemble.read_out(readout)
