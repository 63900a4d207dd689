"""What a family must say about itself, and what it gets by default."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.design.roles import CLUSTERS, OUTCOME, WEIGHTS, Role
from llforest.design.training import TrainingData
from llforest.engine.model import Model
from llforest.engine.queries import Points
from llforest.engine.runner import Runner
from llforest.families.outputs import Outputs
from llforest.inference.uncertainty import Units
from llforest.options import Options
from llforest.tuning.loss import Objective
from llforest.tuning.nuisances import NuisanceForests

if TYPE_CHECKING:
    from llforest.families.problem import Centring, Problem, State

FAMILIES: dict[str, type[Family]] = {}


@dataclass
class Section:
    """Part of a summary: titled tables, and sentences for its foot."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Family:
    """The defaults are those of a local mean, with squared error.

    A family's fields are its own arguments, such as quantile levels. Giving it a `name` enters it
    in `FAMILIES`, where saved files look it up.
    """

    # As in ll_<name>_forest, and in saved files.
    name: ClassVar[str]
    title: ClassVar[str]
    roles: ClassVar[tuple[Role, ...]] = (OUTCOME, WEIGHTS, CLUSTERS)
    loss_name: ClassVar[str] = "mean squared error"
    short_loss_name: ClassVar[str] = "MSE"
    margeff_title: ClassVar[str] = "Average marginal effects"
    # A reason for a missing estimate, beyond those that any forest has.
    further_gap: ClassVar[str] = ""
    # What to do about covariates that are nested in the clusters.
    nesting_remedy: ClassVar[str] = (
        "To compare within clusters, subtract each cluster's mean from the outcome first. A forest "
        "for effects can absorb them as fixed effects."
    )

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    def saved_arguments(self) -> dict[str, Any]:
        """Return what a file keeps of the family's own arguments. These keys never change."""
        return {}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Family:
        """Rebuild the family from its `saved_arguments`."""
        return cls()

    def settle(self, data: TrainingData) -> TrainingData:
        """Check the roles against each other, and return them as they are to be kept."""
        return data

    def arrange(self, data: TrainingData, options: Options) -> TrainingData:
        """Return the rows that the forest is grown on. Files keep those before this step."""
        return data

    def defaults(self, data: TrainingData, options: Options) -> Options:
        """Return the options with any defaults of the family's own."""
        return options

    def tries_global_fit(self, data: TrainingData) -> bool:
        """Whether global_fit="auto" looks for one."""
        return False

    def outputs(self, data: TrainingData) -> Outputs:
        """Name what is estimated at each point."""
        return Outputs(["mean"])

    def outcomes(self, data: TrainingData) -> Floats:
        """Return rows x M."""
        return data.roles["outcome"].values[:, None]

    def n_blocks(self, data: TrainingData) -> int:
        """Return one more than the local equation's number of regressors."""
        return 1

    def nuisance_shapes(self, data: TrainingData) -> dict[str, tuple[int, ...]]:
        """Return the shape of each nuisance."""
        return {}

    def estimate_nuisances(self, problem: Problem, forests: NuisanceForests) -> Centring:
        """Estimate the nuisances that the user did not supply."""
        return problem.centring

    def objective(self, problem: Problem) -> Objective:
        """Return the local equation, the split labels and the loss."""
        return Objective.of(problem.base, problem.options)

    def warn_after_fit(self, state: State) -> None:
        """Warn of whatever the fit has shown to be amiss."""

    def cautions(self, problem: Problem) -> list[str]:
        """Return the ways in which the design can mislead."""
        return []

    def design_notes(self, problem: Problem) -> list[str]:
        """Return what every table of estimates says of the design."""
        return []

    def population(self, problem: Problem) -> Units:
        """Return each row's weight in a plain mean of the estimates."""
        return problem.units

    def score_residuals(self, state: State) -> Floats:
        """Return what each row adds to its own estimates to make them unbiased."""
        return state.fitted.model.residuals()

    def corrections(self, state: State, rows: Ints, loading: Floats) -> Floats:
        """Return what some rows add to a sum of `loading` times the estimates, to unbias it."""
        return loading[:, None] * self.score_residuals(state)[rows]

    def variance_factor(self, state: State) -> Floats | float:
        """Return what each output's pointwise variance is multiplied by."""
        return 1.0

    def least_variance(
        self, model: Model, points: Points, estimates: Floats, runner: Runner
    ) -> Floats | float:
        """Return a floor for the default pointwise variance."""
        return 0.0

    def axis_label(self, data: TrainingData) -> str:
        """Say what the estimates are, on a plot."""
        return data.roles["outcome"].name

    def outcome_note(self, data: TrainingData) -> str | None:
        """Say which label of a two-valued outcome counts as one, if it has labels."""
        outcome = data.roles["outcome"]
        if not outcome.levels:
            return None
        other, event = outcome.levels
        return f"The outcome is 1 if {outcome.name} = {event}, and 0 if {outcome.name} = {other}."

    def role_facts(self, data: TrainingData) -> list[tuple[str, Any]]:
        """Return the lines that head a summary."""
        return [("Dep. variable", data.roles["outcome"].name)]

    def error_facts(self, state: State, errors: dict[str, float]) -> list[tuple[str, Any]]:
        """Return a summary's lines on the fit, given each kind of mean loss."""
        return [(f"{kind} {self.short_loss_name}", f"{loss:.5g}") for kind, loss in errors.items()]

    def summary_section(self, state: State) -> Section:
        """Return the family's own tables and notes."""
        return Section()


def spread_table(columns: dict[str, Floats]) -> dict[str, pd.DataFrame]:
    """Return the titled table of how some row-wise estimates are distributed."""
    values = pd.DataFrame(np.column_stack(list(columns.values())), columns=list(columns))
    frame = values.describe([0.05, 0.5, 0.95]).drop("count").T
    return {"Spread of the out-of-bag estimates": frame}
