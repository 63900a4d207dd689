"""The effect of one treatment, identified by an instrument."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from llforest._typing import Floats, Ints
from llforest.design.roles import Role
from llforest.design.training import TrainingData
from llforest.engine.model import Model
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.errors import DataError, WeakInstrumentWarning, warn
from llforest.families import absorbing, exposures
from llforest.families.causal import Causal
from llforest.families.effects import clipped_centring
from llforest.families.family import Section
from llforest.families.instrument_scores import InstrumentScores
from llforest.families.problem import Centring, Problem, State
from llforest.families.scores import Scores
from llforest.tuning.learners import Learner
from llforest.tuning.loss import Objective
from llforest.tuning.nuisances import NuisanceForests

# Local first stages are kept on the side of the average one, and at least this share of it.
_MIN_COMPLIANCE = 0.2
# The sign of an instrument changes no effect, so the order of its labels is never doubted.
_INSTRUMENT = Role(
    "instrument",
    exposures.as_exposure,
    is_modelled=True,
    one_column_remedy="Choose one, or combine them into one index, such as the fitted first stage.",
)
_POPULATIONS = {
    "compliers": "Compliers are those whose treatment the instrument moves, weighted by how far it "
    "does.",
    "overlap": "ATO weights compliers by the instrument's variance given the covariates, as "
    "two-stage least squares with flexible controls does.",
    "all": "The mean of tau(X) counts every row alike, however few like it comply. It is not the "
    'effect on compliers (target_sample="compliers"), though its key is "LATE".',
}


class ReducedForm(Objective):
    """Squared error in the part of the treatment that the instrument moves."""

    def steady(self, model: Model, runner: Runner) -> Model:
        """Shrink the estimates where the first stage is weak."""
        return model.with_shrinkage(runner)


class Instrumental(Causal):
    """The instrument is as good as random, and moves the outcome only through the treatment."""

    name = "instrumental"
    title = "Instrumental"
    roles = (*Causal.roles, _INSTRUMENT, Role("z_hat", is_nuisance=True))
    loss_name, short_loss_name = "reduced-form loss", "IV loss"
    effect_name = "Average local effect"
    is_unconfounded = False
    sensitivity_remedy = (
        "Ask it of a causal forest whose treatment is the instrument: the effect here is zero "
        "just when that one is."
    )
    average_keys: ClassVar = {"all": "LATE", "overlap": "ATO", "compliers": "compliers"}
    # Scripts look this estimate up as "LATE", but it is not the effect on compliers.
    printed_names: ClassVar = {"LATE": "mean of tau(X)"}
    mean_arguments: ClassVar = {"treatment": "w_hat", "instrument": "z_hat"}

    def learn(self, data: TrainingData, learner: Learner) -> Sequence[Floats]:
        """Add the instrument's mean."""
        if learner.argument != "z_hat":
            return super().learn(data, learner)
        return [learner.mean(data.roles["instrument"].values)]

    def nuisance_shapes(self, data: TrainingData) -> dict[str, tuple[int, ...]]:
        """Add the instrument's mean, and its local effect on the treatment."""
        return super().nuisance_shapes(data) | dict.fromkeys(
            ("z_hat", "compliance"), data.index.shape
        )

    def estimate_exposures(self, problem: Problem, forests: NuisanceForests) -> Centring:
        """Return w_hat, z_hat and the compliance."""
        (w_hat, _), (z_hat, unclipped) = self.exposure_means(problem, forests)
        compliance = _compliance(problem, forests, w_hat, z_hat)
        return clipped_centring("z_hat", z_hat, unclipped, w_hat=w_hat, compliance=compliance)

    def absorb_exposures(
        self, problem: Problem, forests: NuisanceForests
    ) -> tuple[Centring, Floats]:
        """Add z_hat and the compliance, and return the part of the treatment that is moved."""
        centring, roles = super().absorb_exposures(problem, forests)[0], problem.data.roles
        instrument, supplied = roles["instrument"], roles.get("z_hat")
        z_hat, z_level = absorbing.exposure_mean(
            problem, forests, instrument, supplied.values if supplied else None
        )
        compliance = _compliance(problem, forests, centring["w_hat"], z_hat)
        centring = centring.replacing("z_hat", z_hat).replacing("compliance", compliance)
        return centring, (compliance * (instrument.values - z_level))[:, None]

    def objective_on(
        self, problem: Problem, rows: Any, base: Sample, centring: Centring
    ) -> Objective:
        """Return the reduced form's loss: the R-loss is biased if the treatment is endogenous."""
        sample = self.residualised(problem, rows, base, centring)
        weight = base.averaging_weights(problem.options.equalize_cluster_weights)
        [y], [w] = sample.outcomes.T, sample.treatments.T
        z = problem.data.roles["instrument"].values[rows] - centring["z_hat"]
        scaled = _first_stage(w, z, weight) * z
        # Only the part of the treatment that the instrument moves is exogenous. Taking out the
        # average effect of the rest cuts noise, and guards against error in that part.
        moved = centring["compliance"] * z / sample.unit[0]
        average = weight @ (scaled * y) / (weight @ (scaled * w))
        sample = replace(sample, instruments=scaled[:, None])
        return ReducedForm(sample, (y - average * (w - moved))[:, None], moved[:, None], weight)

    def make_scores(self, state: State) -> list[Scores]:
        """Return the scores for the ratio of the instrument's two effects."""
        return [InstrumentScores(self, state)]

    def instrument_scores(self, state: State) -> InstrumentScores:
        """Return those scores, which also know the first stage."""
        [scores] = self.scores(state)
        assert isinstance(scores, InstrumentScores)
        return scores

    def warn_after_fit(self, state: State) -> None:
        """Warn of a weak instrument."""
        rows = np.flatnonzero(state.usable)
        if len(rows) and (weakness := self.instrument_scores(state).weakness(rows, "all")):
            warn(weakness, WeakInstrumentWarning)

    def population_notes(self, data: TrainingData, target: str) -> list[str]:
        """Tell the three averages apart."""
        return [_POPULATIONS[target]]

    def summary_targets(self, state: State, rows: Ints) -> list[str]:
        """Show the effect on compliers with the two others that it is taken for."""
        targets = super().summary_targets(state, rows)
        return [*targets, "overlap", "all"] if targets == ["compliers"] else targets

    def summary_section(self, state: State) -> Section:
        """Report the instrument's strength first."""
        section, rows = super().summary_section(state), np.flatnonzero(state.usable)
        if len(rows):
            section.notes[:0] = self.instrument_scores(state).strength_notes(rows)
        return section

    def spread_columns(self, state: State) -> dict[str, Floats]:
        """Add the compliance."""
        return super().spread_columns(state) | {"compliance": state.problem.centring["compliance"]}


def _compliance(problem: Problem, forests: NuisanceForests, w_hat: Floats, z_hat: Floats) -> Floats:
    """Return the instrument's local effect on the treatment."""
    w = problem.data.roles["treatment"].values - w_hat
    z = problem.data.roles["instrument"].values - z_hat
    overall = _first_stage(w, z, problem.units.weight)
    local = forests.coefficients(w, z[:, None], np.array([overall]), "compliance")[:, 0]
    return overall * np.maximum(local / overall, _MIN_COMPLIANCE)


def _first_stage(treatment: Floats, instrument: Floats, weight: Floats) -> float:
    """Return the slope of the treatment's residual on the instrument's."""
    squares = weight @ instrument**2
    slope = float(weight @ (instrument * treatment) / squares) if squares > 0 else 0.0
    if slope == 0:
        raise DataError("Given the covariates, the instrument does not move the treatment at all.")
    return slope
