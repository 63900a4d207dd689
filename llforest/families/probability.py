"""The probabilities of an outcome's classes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats
from llforest.design.roles import CLUSTERS, OUTCOME, WEIGHTS, Role
from llforest.design.training import TrainingData
from llforest.engine.model import Model
from llforest.engine.queries import Points
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.errors import DataError, DataWarning, some_of, warn
from llforest.families import levels
from llforest.families.family import Family, Section, spread_table
from llforest.families.outputs import Outputs
from llforest.families.problem import Problem, State
from llforest.options import Options
from llforest.tuning.loss import Objective

_RARE_CLASS_ROWS = 5
_ROUNDING = 1e-9

CLASSES = Role(
    "outcome",
    partial(levels.as_levels, noun="classes", for_numbers="ll_regression_forest"),
    is_modelled=True,
    has_levels=True,
    one_column_remedy=OUTCOME.one_column_remedy,
)


@dataclass(frozen=True, eq=False)
class ClassSample(Sample):
    """A sample whose outcomes are the indicators of a factor's levels.

    They share their weights and penalty, so their local fits already sum to one.
    """

    def confine(self, estimates: Floats) -> Floats:
        """Move any estimates that are not probabilities to the nearest that are."""
        confined = np.clip(estimates, 0, 1)
        # Averages that were adjusted class by class can also miss the total.
        outside = (estimates < -_ROUNDING).any(axis=-1)
        outside |= np.abs(estimates.sum(axis=-1) - 1) > _ROUNDING
        # A line that overshoots zero does not show that a class is impossible.
        floor = 1 / (len(self.x) + self.n_outputs)
        confined[outside] = levels.nearest_probabilities(estimates[outside], floor)
        return confined


class Probability(Family):
    """The local means of the classes' indicators. Their summed squared error is Brier's score."""

    name = "probability"
    title = "Probability"
    roles = (CLASSES, WEIGHTS, CLUSTERS)
    loss_name, short_loss_name = "Brier score", "Brier"
    margeff_title = "Average marginal effects on the probabilities"

    def settle(self, data: TrainingData) -> TrainingData:
        """Refuse classes without weight, and warn of those with hardly any rows."""
        outcome = data.roles["outcome"]
        counts = levels.level_counts(outcome, data.weights())
        if not counts.all():
            empty = [outcome.levels[k] for k in np.flatnonzero(counts == 0)]
            raise DataError(
                f"Every row where {outcome.name!r} is {some_of(empty)} has zero weight, so that "
                "class has no probability. Leave those rows out."
            )
        if len(rare := np.flatnonzero(counts < _RARE_CLASS_ROWS)):
            warn(
                f"The outcome {outcome.name!r} has very rare classes: "
                f"{levels.with_counts(outcome, counts, rare)}. Their probabilities are little "
                "more than guesses. Check the labels, or merge them with others.",
                DataWarning,
            )
        return data

    def defaults(self, data: TrainingData, options: Options) -> Options:
        """Look for the columns that matter, where the trees' structure is chosen from the data."""
        is_open = options.tree_variables is None and options.enable_ll_split == "auto"
        return replace(options, tree_variables="auto") if is_open else options

    def outputs(self, data: TrainingData) -> Outputs:
        """Name the classes."""
        return Outputs(data.roles["outcome"].levels, "class")

    def outcomes(self, data: TrainingData) -> Floats:
        """Return the classes' indicators."""
        return levels.indicators(data.roles["outcome"])

    def objective(self, problem: Problem) -> Objective:
        """Return Brier's score."""
        base = problem.base
        sample = ClassSample(base.x, base.outcomes, base.clusters, base.weight)
        return Objective.of(sample, problem.options)

    def least_variance(
        self, model: Model, points: Points, estimates: Floats, runner: Runner
    ) -> Floats:
        """Return Agresti and Coull's variance, for the effective number of neighbours.

        Where no neighbour is in a class, the residuals are all zero, and would claim certainty.
        """
        squares = model.smoother(runner).squared_weights(points, model.penalties, runner)
        count = 1 / squares[:, None]
        padded = (count * estimates + 2) / (count + 4)
        return np.asarray(padded * (1 - padded) / (count + 4))

    def axis_label(self, data: TrainingData) -> str:
        """Name the probability."""
        return f"probability of {data.roles['outcome'].name}"

    def outcome_note(self, data: TrainingData) -> None:
        """Say nothing, as every result is labelled by its class."""

    def role_facts(self, data: TrainingData) -> list[tuple[str, Any]]:
        """Count the classes too."""
        return [*super().role_facts(data), ("Classes", len(data.roles["outcome"].levels))]

    def error_facts(self, state: State, errors: dict[str, float]) -> list[tuple[str, Any]]:
        """Report how often the likeliest class is right."""
        rows, problem = state.usable, state.problem
        facts = super().error_facts(state, errors)
        if not rows.any():
            return facts
        is_right = state.out_of_bag.argmax(axis=1) == problem.data.roles["outcome"].codes
        accuracy = problem.units.take(rows).mean(is_right[rows])
        return [("Accuracy", f"{accuracy:.3f}"), *facts]

    def summary_section(self, state: State) -> Section:
        """Set each class's share beside its mean prediction, and show the predictions' spread."""
        rows, problem = state.usable, state.problem
        if not rows.any():
            return Section()
        units, predicted = problem.units.take(rows), state.out_of_bag[rows]
        observed = problem.base.outcomes[rows]
        classes = {
            "n": observed.sum(axis=0).astype(int),
            "share": units.mean(observed),
            "mean prediction": units.mean(predicted),
        }
        names = [f"P({label})" for label in problem.outputs.labels]
        spread = spread_table(dict(zip(names, predicted.T, strict=True)))
        return Section({"Classes": pd.DataFrame(classes, problem.outputs.index), **spread})
