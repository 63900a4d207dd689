"""What the families for effects share: an outcome and K treatments, all residualised."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from llforest._typing import Floats, Ints
from llforest.design.coding import Arms, is_binary, two_levels
from llforest.design.columns import Column
from llforest.design.roles import FIXED_EFFECTS, Role
from llforest.design.training import TrainingData
from llforest.engine.bounds import UNBOUNDED, difference_bounds
from llforest.engine.sample import EffectSample, Sample
from llforest.errors import DataError
from llforest.families import absorbing, few_rows, fixed_effect_notes, global_fits
from llforest.families.averages import Averages
from llforest.families.family import Family, Section, spread_table
from llforest.families.outputs import Outputs
from llforest.families.problem import Centring, Problem, State
from llforest.families.scores import Scores
from llforest.families.within_averages import WithinAverages
from llforest.tuning.crossfit import CrossFit
from llforest.tuning.learners import Learner
from llforest.tuning.loss import Objective
from llforest.tuning.nuisances import NuisanceForests
from llforest.tuning.within import WithinFit


class EffectFamily(Family):
    """The model is y = m(x) + sum_k tau_k(x) (w_k - E[w_k | x]), and its loss the R-loss."""

    roles: ClassVar[tuple[Role, ...]] = (*Family.roles, FIXED_EFFECTS)
    nesting_remedy = (
        "To compare within clusters, absorb them as fixed effects: 'y ~ x | {clusters}'."
    )
    loss_name = short_loss_name = "R-loss"
    margeff_title = "Average marginal effects on the CATE"
    further_gap = ", or the treatment does not vary among their neighbours"
    effect_name: ClassVar[str] = "Average treatment effect"
    # The name of each target's average, which with one output is its key; and any other to print.
    average_keys: ClassVar[dict[str, str]] = {
        "all": "ATE",
        "treated": "ATT",
        "control": "ATC",
        "overlap": "ATO",
    }
    printed_names: ClassVar[dict[str, str]] = {}
    averages_kind: ClassVar[type[Averages]] = Averages
    # Whether a regression of the outcome on the treatments and covariates gives the effects.
    is_unconfounded: ClassVar[bool] = True
    # If not, what stands in for bounds on the bias from omitted variables.
    sensitivity_remedy: ClassVar[str] = ""

    def treatments(self, data: TrainingData) -> Sequence[Column]:
        """Return the treatment whose effect each output is."""
        raise NotImplementedError

    def arms(self, data: TrainingData) -> Arms | None:
        """Return the treatment's arms, if it has any."""
        first, *others = self.treatments(data)
        if others or not is_binary(first.values):
            return None
        return Arms(first.name, two_levels(first), baseline=0)

    def learn(self, data: TrainingData, learner: Learner) -> Sequence[Floats]:
        """Return each column of the nuisance that a user's estimator was given for."""
        columns = [data.roles["outcome"]] if learner.argument == "y_hat" else self.treatments(data)
        return [learner.mean(column.values) for column in columns]

    def expected_treatments(self, data: TrainingData, centring: Centring) -> Floats:
        """Return the treatments' means given the covariates, as rows x K."""
        return centring["w_hat"].reshape(len(centring["w_hat"]), -1)

    def w_hat_outputs(self, data: TrainingData) -> Outputs:
        """Name the columns of w_hat."""
        return self.outputs(data)

    def check_exposures(self, problem: Problem) -> None:
        """Raise if the treatments identify no effect."""

    def estimate_exposures(self, problem: Problem, forests: NuisanceForests) -> Centring:
        """Return every nuisance but y_hat."""
        raise NotImplementedError

    def absorb_exposures(
        self, problem: Problem, forests: NuisanceForests
    ) -> tuple[Centring, Floats | None]:
        """Return those beside fixed effects, and with an instrument the part of u that it moves."""
        data, supplied = problem.data, problem.data.columns_of("w_hat")
        levels: Any = [None] * len(self.treatments(data))
        if supplied:
            given = np.column_stack([column.values for column in supplied])
            levels = self.expected_treatments(data, Centring({"w_hat": given})).T
        found = [
            absorbing.exposure_mean(problem, forests, treatment, level)
            for treatment, level in zip(self.treatments(data), levels, strict=True)
        ]
        w_hat, w_level = map(np.column_stack, zip(*found, strict=True))
        shape = self.nuisance_shapes(data)["w_hat"]
        w_hat = self.with_all_columns(data, w_hat).reshape(shape)
        return Centring({"w_hat": w_hat, "w_level": w_level}), None

    def with_all_columns(self, data: TrainingData, expected: Floats) -> Floats:
        """Undo `expected_treatments`."""
        return expected

    def make_scores(self, state: State) -> list[Scores]:
        """Return each output's doubly robust scores."""
        raise NotImplementedError

    def description(self, data: TrainingData) -> str:
        """Say what is being compared."""
        raise NotImplementedError

    def average_name(self, target: str) -> str:
        """Return a short name for a target's average, to head a column."""
        key = self.average_keys[target]
        return self.printed_names.get(key, key)

    def population_notes(self, data: TrainingData, target: str) -> list[str]:
        """Say whom a target's average describes, if its name does not."""
        return []

    def propensities(self, state: State) -> tuple[dict[str, Floats], str]:
        """Return labelled sets of propensities to plot, and what each set's rows are."""
        return self.scores(state)[0].propensities_by_arm(), "the arm"

    def tries_global_fit(self, data: TrainingData) -> bool:
        """Leave it out of panels, whose intervals rest on how a forest alone meets demeaning."""
        return data.source is data and not data.columns_of("fixed_effects")

    def n_blocks(self, data: TrainingData) -> int:
        """Count the level and the treatments."""
        return 1 + len(self.treatments(data))

    def nuisance_shapes(self, data: TrainingData) -> dict[str, tuple[int, ...]]:
        """Return the shapes of y_hat and w_hat; and beside fixed effects, of their parts in x."""
        n_rows, columns = len(data.index), self.w_hat_outputs(data)
        shapes = {"y_hat": (n_rows,), "w_hat": (n_rows, *[len(columns)] * bool(columns.kind))}
        if data.columns_of("fixed_effects"):
            shapes |= {"y_level": (n_rows,), "w_level": (n_rows, len(self.treatments(data)))}
        return shapes

    def estimate_nuisances(self, problem: Problem, forests: NuisanceForests) -> Centring:
        """Estimate whichever nuisances the user did not supply."""
        self.check_exposures(problem)
        if problem.absorber is not None:
            centring, exogenous = self.absorb_exposures(problem, forests)
            return absorbing.with_outcome(self, problem, forests, centring, exogenous)
        centring = self.estimate_exposures(problem, forests)
        return centring.replacing("y_hat", self.outcome_mean(problem, forests, centring))

    def outcome_mean(
        self, problem: Problem, forests: NuisanceForests, centring: Centring
    ) -> Floats:
        """Return y_hat, given the other nuisances."""
        data = problem.data
        if forests.search is not None and self.is_unconfounded:
            expected = self.expected_treatments(data, centring)
            return global_fits.outcome_mean(problem, forests, self.treatment_values(data), expected)
        return data.roles["y_hat"].values if "y_hat" in data.roles else _outcome_mean(forests)

    def cautions(self, problem: Problem) -> list[str]:
        """Return the ways in which fixed effects can mislead here."""
        return fixed_effect_notes.cautions(problem, self.treatments(problem.data))

    def design_notes(self, problem: Problem) -> list[str]:
        """List any fixed effects, and count the rows that identify nothing."""
        return fixed_effect_notes.counts(problem, self.treatment_values(problem.data))

    def objective(self, problem: Problem) -> Objective:
        """Return the objective on all rows."""
        return self.objective_on(problem, slice(None), problem.base, problem.centring)

    def objective_on(
        self, problem: Problem, rows: Any, base: Sample, centring: Centring
    ) -> Objective:
        """Return the R-loss on some rows. `base` and `centring` hold only those."""
        return Objective.of(self.residualised(problem, rows, base, centring), problem.options)

    def residualised(
        self, problem: Problem, rows: Any, base: Sample, centring: Centring
    ) -> EffectSample:
        """Return some rows' residuals."""
        observed = self.treatment_values(problem.data)[rows]
        residuals = observed - self.expected_treatments(problem.data, centring)
        weighted = base.averaging_weights(problem.options.equalize_cluster_weights) > 0
        units, bounds = [], []
        for w, residual in zip(observed.T, residuals.T, strict=True):
            # The ridge mixes slopes in X and in X times W, so W is put on a binary one's scale.
            two_valued = np.all((w == w.min()) | (w == w.max()))
            units.append(float(np.ptp(w) if two_valued else 2 * np.std(residual[weighted])))
            if not (units[-1] > 0 and residual.any()):
                raise DataError(
                    "w_hat leaves no variation in the treatment, so no effect is identified."
                )
            bounds.append(np.ravel(difference_bounds(base.bounds) if two_valued else UNBOUNDED))
        low, high = np.transpose(bounds)
        return EffectSample(
            base.x,
            base.outcomes - centring["y_hat"][:, None],
            base.clusters,
            base.weight,
            treatments=residuals / units,
            treatment_units=np.array(units),
            effect_bounds=(low, high),
        )

    def treatment_values(self, data: TrainingData) -> Floats:
        """Return rows x K."""
        return np.column_stack([column.values for column in self.treatments(data)])

    def is_estimable(self, data: TrainingData, rows: Ints) -> bool:
        """Whether a forest can be fitted on some rows."""
        return bool(np.ptp(self.treatment_values(data)[rows], axis=0).all())

    def cross_fit(self, state: State) -> CrossFit:
        """Return the refits that rank rows without their own outcomes."""
        problem = state.problem
        objective_on = partial(self._fold_objective, problem)
        n_outputs = len(problem.outputs)
        return CrossFit(problem.base, n_outputs, objective_on, problem.options, state.runner)

    def _fold_objective(
        self, problem: Problem, rows: Ints, forests: NuisanceForests
    ) -> Objective | None:
        if not self.is_estimable(problem.data, rows):
            return None
        centring = problem.centring.take(rows)
        if "y_hat" not in problem.data.roles:
            y_hat = self.fold_outcome_mean(problem, rows, forests)
            centring = centring.replacing("y_hat", y_hat)
        return self.objective_on(problem, rows, forests.base, centring)

    def fold_outcome_mean(self, problem: Problem, rows: Ints, forests: NuisanceForests) -> Floats:
        """Return y_hat for some rows, from their outcomes alone."""
        if problem.data.with_controls is not None:
            adjusted = replace(forests.base, x=problem.adjusted.x[rows])
            options = problem.for_nuisances(forests.options)
            forests = NuisanceForests.on(adjusted, options, forests.runner, forests.quick)
        if problem.absorber is None:
            return _outcome_mean(forests)
        outcome = forests.base.outcomes[:, 0]
        fit = WithinFit(problem.absorber.take(rows), forests, outcome).fit("outcome")
        return outcome - fit.residual

    def scores(self, state: State) -> list[Scores]:
        """Return each output's scores, which are made once."""
        if "scores" not in state.cache:
            state.cache["scores"] = self.make_scores(state)
        return list(state.cache["scores"])

    def averages(self, state: State) -> Averages:
        """Return what turns the scores into average effects, which is made once."""
        if "averages" not in state.cache:
            kind = self.averages_kind if state.problem.absorber is None else WithinAverages
            state.cache["averages"] = kind(self.scores(state))
        averages: Averages = state.cache["averages"]
        return averages

    def corrections(self, state: State, rows: Ints, loading: Floats) -> Floats:
        """Leave them to the averages."""
        return self.averages(state).corrections(rows, loading)

    def variance_factor(self, state: State) -> Floats | float:
        """Allow for what fixed effects absorb of the effect's own variation."""
        return 1.0 if state.problem.absorber is None else self.averages(state).variance_factor

    def score_residuals(self, state: State) -> Floats:
        """Return the scores, less the estimates."""
        return np.column_stack([each.values - each.effect for each in self.scores(state)])

    def axis_label(self, data: TrainingData) -> str:
        """Name the effect."""
        return f"effect on {data.roles['outcome'].name}"

    def summary_targets(self, state: State, rows: Ints) -> list[str]:
        """Return the averages that a summary shows: first, the widest that is identified."""
        identified = {each.overlap.identified_target(rows) for each in self.scores(state)}
        targets = list(filter(None, identified))
        return [] if not targets else targets if len(targets) == 1 else ["overlap"]

    def summary_section(self, state: State) -> Section:
        """Say how good overlap is, and tabulate the estimates' spread."""
        rows, scores = np.flatnonzero(state.usable), self.scores(state)
        if len(rows) == 0:
            return Section()
        targets, notes = self.summary_targets(state, rows), []
        for each in scores:
            if each.overlap.is_absent(rows):
                notes += [each.overlap.absence]
            else:
                notes += each.overlap.summary_notes(rows, targets[0])
            if targets:
                notes += few_rows.problems(each, rows, targets[0])
        notes = [note for note in dict.fromkeys(notes) if note not in state.problem.cautions]
        shown = self.described_rows(state)
        columns = {name: values[shown] for name, values in self.spread_columns(state).items()}
        return Section(spread_table(columns), notes)

    def described_rows(self, state: State) -> Ints:
        """Return the rows whose estimates a summary describes."""
        return np.flatnonzero(state.usable)

    def spread_columns(self, state: State) -> dict[str, Floats]:
        """Return the row-wise estimates whose distribution a summary shows."""
        return dict(zip(state.problem.outputs.labels, state.out_of_bag.T, strict=True))


def clipped_centring(name: str, clipped: Floats, unclipped: Floats, **others: Floats) -> Centring:
    """Return the propensities called `name` and other nuisances, with a record of any clipping."""
    n_clipped = int(np.count_nonzero(clipped != unclipped))
    return Centring(others | {name: clipped}, n_clipped, unclipped if n_clipped else None)


def _outcome_mean(forests: NuisanceForests) -> Floats:
    return forests.mean(forests.base.outcomes[:, 0], "outcome")
