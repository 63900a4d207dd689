"""The effect of one treatment, with two arms or a dose."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from llforest._typing import Floats
from llforest.design.coding import is_binary, two_levels
from llforest.design.columns import Column
from llforest.design.roles import Role
from llforest.design.training import TrainingData
from llforest.errors import some_of
from llforest.families import exposures
from llforest.families.effects import EffectFamily, clipped_centring
from llforest.families.outputs import Outputs
from llforest.families.problem import Centring, Problem, State
from llforest.families.scores import Scores
from llforest.tuning.nuisances import NuisanceForests

_DOSES_LISTED = 6


class Causal(EffectFamily):
    """The treatment is as good as random, given the covariates."""

    name = "causal"
    title = "Causal"
    roles: ClassVar[tuple[Role, ...]] = (
        *EffectFamily.roles,
        exposures.TREATMENT,
        exposures.Y_HAT,
        exposures.W_HAT,
    )
    # Each exposure, and the argument that supplies its mean.
    mean_arguments: ClassVar[dict[str, str]] = {"treatment": "w_hat"}

    def settle(self, data: TrainingData) -> TrainingData:
        """Read each supplied mean on its exposure's scale."""
        supplied = {
            mean: exposures.as_mean_of(data.roles[mean], mean, role, data.roles[role])
            for role, mean in self.mean_arguments.items()
            if mean in data.roles
        }
        return replace(data, roles=data.roles | supplied)

    def outputs(self, data: TrainingData) -> Outputs:
        """Name the one effect."""
        return Outputs(["cate"])

    def treatments(self, data: TrainingData) -> Sequence[Column]:
        """Return the one treatment."""
        return [data.roles["treatment"]]

    def check_exposures(self, problem: Problem) -> None:
        """Raise if an exposure is constant, or is a covariate."""
        for role in self.mean_arguments:
            exposures.check_identified(problem, role, problem.data.roles[role])

    def exposure_means(
        self, problem: Problem, forests: NuisanceForests
    ) -> list[tuple[Floats, Floats]]:
        """Return each exposure's mean after any clipping, and before."""
        roles = problem.data.roles
        return [
            exposures.exposure_mean(forests, roles[role].values, roles.get(mean))
            for role, mean in self.mean_arguments.items()
        ]

    def estimate_exposures(self, problem: Problem, forests: NuisanceForests) -> Centring:
        """Return w_hat."""
        return clipped_centring("w_hat", *self.exposure_means(problem, forests)[0])

    def make_scores(self, state: State) -> list[Scores]:
        """Return the scores of augmented inverse-propensity weighting."""
        return [Scores(self, state)]

    def description(self, data: TrainingData) -> str:
        """Say which arm is treated, or that the treatment is a dose."""
        treatment = data.roles["treatment"]
        name = treatment.name
        if is_binary(treatment.values):
            control, treated = two_levels(treatment)
            return f"Treated: {name} = {treated}. Control: {name} = {control}."
        text = f"Effects are per unit of {name}, which is taken as a dose"
        if len(np.unique(treatment.values)) > _DOSES_LISTED:
            return f"{text}."
        values = some_of(treatment.as_factor().levels, _DOSES_LISTED)
        return f"{text}: its values ({values}) are not separate arms."

    def role_facts(self, data: TrainingData) -> list[tuple[str, Any]]:
        """Name the exposures too."""
        named = [(role.title(), data.roles[role].name) for role in self.mean_arguments]
        return [*super().role_facts(data), *named]

    def spread_columns(self, state: State) -> dict[str, Floats]:
        """Return the effects and the propensities."""
        [scores] = self.scores(state)
        if state.problem.absorber is not None:
            return {"CATE": scores.effect}
        name = "propensity" if scores.has_arms else f"E[{scores.assignment.name}|X]"
        return {"CATE": scores.effect, name: scores.propensity}
