"""The effects of several arms, each against a baseline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.design.coding import Arms
from llforest.design.columns import Column, Level, as_level
from llforest.design.roles import Role
from llforest.design.training import TrainingData
from llforest.engine.sample import EffectSample, Sample
from llforest.errors import DataError, DataWarning, OptionError, did_you_mean, some_of, warn
from llforest.families.arm_propensities import arm_propensities, supplied_propensities
from llforest.families.contrast_scores import ContrastOverlap, ContrastScores
from llforest.families.parts import levels, treatments
from llforest.families.parts.averaging import Averages, Scoring
from llforest.families.parts.equation import EffectEquation, Nuisances
from llforest.families.parts.family import Family
from llforest.families.parts.means import MeanLearners
from llforest.families.parts.nuisances import EffectNuisances, Within
from llforest.families.parts.outputs import Outputs
from llforest.families.parts.overlap import Overlap, overlap_of
from llforest.families.parts.partial_scores import PartialScores
from llforest.families.parts.problem import Fit, Problem
from llforest.families.parts.scores import Conditioning, Scores
from llforest.families.parts.wording import EffectWording, Facts, Section
from llforest.options import Options
from llforest.tuning.loss import Objective
from llforest.tuning.user_estimators import UserEstimator

_MIN_ARM_ROWS = 5
# An arm is rare if it has under this share of an even arm's rows, and too few for this many leaves.
_RARE_SHARE, _RARE_LEAVES = 0.25, 20

ARMS = Role(
    "treatment",
    partial(levels.as_levels, noun="arms", for_numbers="ll_causal_forest"),
    is_modelled=True,
    has_levels=True,
    one_column_remedy="Give one factor with a level for each arm, or use ll_lm_forest.",
)
_POPULATION_NOTES = {
    "treated": "Each contrast is averaged over its own arm, so they describe different rows.",
    "control": "Each contrast is averaged over the baseline's rows.",
    "overlap": "Rows are weighted by the harmonic mean of their chances of all the arms.",
}


def multi_arm_causal(baseline: Any) -> Family:
    """Compose the family for contrasts with a baseline, by default the first arm."""
    baseline = None if baseline is None else as_level(baseline)
    parts = ArmEquation(baseline), ArmWording(), ArmNuisances(), Scoring(_scores, _overlap)
    return Family(
        "multi_arm_causal", *parts, tries_global_fit=True, arguments={"baseline": baseline}
    )


def _scores(fit: Fit, output: int, conditioning: Conditioning) -> Scores:
    """Return a contrast's scores. With two arms, they are the causal forest's."""
    # Without propensities, the arms' indicators are plain regressors.
    several = ContrastScores if conditioning.has_propensities else PartialScores
    return (Scores if len(fit.problem.outputs) == 1 else several)(fit, output, conditioning)


def _overlap(scores: Scores) -> Overlap:
    return ContrastOverlap(scores) if isinstance(scores, ContrastScores) else overlap_of(scores)


@dataclass(frozen=True)
class ArmEquation(EffectEquation):
    """The treatments are the indicators of the arms other than the `baseline`."""

    baseline: Level | None

    roles = (*EffectEquation.roles, ARMS, treatments.Y_HAT, treatments.W_HATS)

    def baseline_arm(self, data: TrainingData) -> int:
        """Return the baseline's position among the levels."""
        arms = data.roles["treatment"].levels
        if self.baseline is None:
            return 0
        for position, level in enumerate(arms):
            if level == self.baseline or str(level) == str(self.baseline):
                return position
        raise OptionError(
            f"baseline must be one of the arms ({some_of(arms)}), not {self.baseline!r}."
            f"{did_you_mean(str(self.baseline), list(map(str, arms)))}"
        )

    def arms(self, data: TrainingData) -> Arms:
        """Return the levels."""
        treatment = data.roles["treatment"]
        return Arms(treatment.name, treatment.levels, self.baseline_arm(data))

    def checked(self, data: TrainingData) -> TrainingData:
        """Refuse arms with next to no rows, and put any supplied propensities in level order."""
        treatment, baseline = data.roles["treatment"], self.baseline_arm(data)
        counts = levels.level_counts(treatment, data.weights())
        if len(tiny := np.flatnonzero(counts < _MIN_ARM_ROWS)):
            raise DataError(
                f"The treatment {treatment.name!r} has arms with too few usable rows to estimate "
                f"anything: {levels.with_counts(treatment, counts, tiny)}. Each needs at least "
                f"{_MIN_ARM_ROWS} with weight. Check the labels, merge arms, or leave them out."
            )
        if not (supplied := data.columns_of("w_hat")):
            return data
        columns = supplied_propensities(supplied, treatment, baseline)
        return replace(data, roles=data.roles | {f"w_hat[{k}]": c for k, c in enumerate(columns)})

    def outputs(self, data: TrainingData) -> Outputs:
        """Name the contrasts."""
        arms = data.roles["treatment"].levels
        baseline = arms[self.baseline_arm(data)]
        return Outputs([f"{arms[arm]} - {baseline}" for arm in self.arms(data).others], "contrast")

    def w_hat_outputs(self, data: TrainingData) -> Outputs:
        """Name the arms."""
        return Outputs(data.roles["treatment"].levels, "arm")

    def treatments(self, data: TrainingData) -> Sequence[Column]:
        """Return the indicators of the contrasts' arms."""
        return [_indicator(data.roles["treatment"], arm) for arm in self.arms(data).others]

    def expected_treatments(self, data: TrainingData, w_hat: Floats) -> Floats:
        """Return those arms' propensities."""
        return np.take(w_hat, self.arms(data).others, axis=1)

    def objective(
        self, data: TrainingData, rows: Any, base: Sample, nuisances: Nuisances, options: Options
    ) -> Objective:
        """Treat all arms alike in the penalty, the splits and the lasso, whatever the baseline."""
        plain = super().objective(data, rows, base, nuisances, options)
        treatment = data.roles["treatment"]
        if len(treatment.levels) == 2:
            return plain
        corners = _simplex_corners(len(treatment.levels))
        coding = corners[self.arms(data).others] - corners[self.baseline_arm(data)]
        residuals = levels.indicators(treatment)[rows] - nuisances["w_hat"]
        sample = replace(cast(EffectSample, plain.sample), coding=coding, balanced=residuals)
        return Objective.of(sample, options, residuals)

    def is_estimable(self, data: TrainingData, rows: Ints) -> bool:
        """Whether some rows hold every arm."""
        return bool(levels.level_counts(data.roles["treatment"].take(rows), None).all())


class ArmNuisances(EffectNuisances):
    """w_hat has a column for every arm, the baseline's too."""

    def learn(self, problem: Problem, estimator: UserEstimator) -> Sequence[Floats]:
        """Learn all the arms' chances at once."""
        if estimator.argument != "w_hat":
            return super().learn(problem, estimator)
        return list(estimator.chances(problem.data.roles["treatment"].codes).T)

    def check_identified(self, problem: Problem) -> None:
        """Raise if the treatment or an arm is a covariate, and warn of rare arms."""
        super().check_identified(problem)
        treatment = problem.data.roles["treatment"]
        for arm in range(len(treatment.levels)):
            treatments.check_identified(problem, "treatment", _indicator(treatment, arm))
        _report_rare_arms(problem)

    def treatment_means(self, problem: Problem, learners: MeanLearners) -> Nuisances:
        """Return the arms' propensities."""
        treatment, supplied = problem.data.roles["treatment"], problem.data.columns_of("w_hat")
        chances = arm_propensities(learners, treatment, _baseline(problem), supplied)
        return Nuisances.clipped("w_hat", *chances)

    def absorbed(self, w_hat: Floats, within: Within) -> tuple[Nuisances, Floats | None]:
        """Give the baseline what the other arms leave."""
        whole = np.insert(w_hat, _baseline(within.problem), 1 - w_hat.sum(axis=1), axis=1)
        return Nuisances({"w_hat": whole}), None


class ArmWording(EffectWording):
    """Effects are contrasts with the baseline."""

    title = "Multi-Arm Causal"
    nan_reason = ", or some arm is absent among their neighbours"

    def comparison(self, problem: Problem) -> str:
        """Name the baseline."""
        treatment = problem.data.roles["treatment"]
        baseline = treatment.levels[_baseline(problem)]
        return f"Each arm is compared with the baseline, {treatment.name} = {baseline}."

    def population(self, scores: Scores, target: str) -> str | None:
        """Say whom the contrasts are averaged over, if that goes by their propensities."""
        return _POPULATION_NOTES.get(target) if scores.conditioning.has_propensities else None

    def propensities(self, scores: Scores) -> tuple[dict[str, Floats], str]:
        """Return all rows' chances of each arm."""
        treatment = scores.problem.data.roles["treatment"]
        names = [f"P({treatment.name} = {level})" for level in treatment.levels]
        return dict(zip(names, scores.nuisances["w_hat"].T, strict=True)), "the rows"

    def role_facts(self, problem: Problem) -> Facts:
        """Name the treatment, and count its arms."""
        treatment = problem.data.roles["treatment"]
        return [("Treatment", treatment.name), ("Arms", len(treatment.levels))]

    def spread_columns(self, scores: Scores) -> dict[str, Floats]:
        """Return the contrasts, and the propensities if there are any."""
        chances = self.propensities(scores)[0] if scores.conditioning.has_propensities else {}
        return super().spread_columns(scores) | chances

    def effect_section(self, averages: Averages, rows: Ints) -> Section:
        """Begin with each arm's size and raw mean."""
        problem, section = averages.problem, super().effect_section(averages, rows)
        treatment, weight = problem.data.roles["treatment"], problem.units.weight
        mass = np.bincount(treatment.codes, weight)
        totals = np.bincount(treatment.codes, weight * problem.base.outcomes[:, 0])
        arms = {
            "n": levels.level_counts(treatment, weight),
            "share": mass / mass.sum(),
            "unadjusted mean": totals / mass,
        }
        frame = pd.DataFrame(arms, problem.effects.w_hat_outputs(problem.data).index)
        return replace(section, tables={"Arms": frame, **section.tables})


def _baseline(problem: Problem) -> int:
    return cast(ArmEquation, problem.equation).baseline_arm(problem.data)


def _indicator(treatment: Column, arm: int) -> Column:
    name = f"{treatment.name} = {treatment.levels[arm]}"
    return Column(name, "number", np.asarray(treatment.values == arm, dtype=float))


def _simplex_corners(n_arms: int) -> Floats:
    """Return a point for each arm, with each pair one apart, as 0 and 1 are for two arms."""
    from scipy.linalg import helmert

    return np.asarray(helmert(n_arms).T / np.sqrt(2))


def _report_rare_arms(problem: Problem) -> None:
    treatment = problem.data.roles["treatment"]
    counts = levels.level_counts(treatment, problem.base.weight)
    enough = min(_RARE_SHARE * counts.mean(), _RARE_LEAVES * problem.options.min_node_size)
    if len(rare := np.flatnonzero(counts < enough)):
        warn(
            f"The treatment {treatment.name!r} has rare arms: "
            f"{levels.with_counts(treatment, counts, rare)}. Their contrasts are imprecise. Every "
            "leaf must also hold every arm, so they keep the forest from finding how the other "
            "contrasts vary. Consider merging them with others, or leaving them out.",
            DataWarning,
        )
