"""A fit with its family: all that a fitted forest knows.

It never changes. What is costly to work out is kept in cached properties.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from llforest._typing import Floats, Ints
from llforest.engine.blend import Blend
from llforest.engine.runner import Runner
from llforest.engine.sampling import derive_seed, some_rows
from llforest.errors import DataWarning
from llforest.families.parts.averaging import Averages, Debiasing
from llforest.families.parts.data_cautions import data_cautions
from llforest.families.parts.family import Family
from llforest.families.parts.problem import Fit, Problem
from llforest.families.parts.scores import Caution
from llforest.families.parts.wording import EffectWording, Section, Wording
from llforest.global_fit import description
from llforest.global_fit.learner import GlobalFit
from llforest.tuning.crossfit import CrossFit
from llforest.tuning.fitting import TunedForest
from llforest.tuning.loss import Objective
from llforest.tuning.nuisance_forests import NuisanceForests

_ROWS_DESCRIBED = 500


@dataclass(frozen=True, eq=False)
class State(Fit):
    """For means, probabilities and quantiles. Effects have an `EffectState`."""

    family: Family

    @property
    def wording(self) -> Wording:
        """The family's words."""
        return self.family.wording

    @cached_property
    def cautions(self) -> list[str]:
        """What can mislead in the data, the design or the nuisances. Every table repeats it."""
        problem = self.problem
        of_design = [each for design in self.family.designs for each in design.cautions(problem)]
        of_data = data_cautions(problem, self.family.wording.nesting_remedy)
        return [*of_data, *of_design, *problem.nuisances.cautions]

    def fit_warnings(self) -> list[Caution]:
        """Return what the fit itself warns of."""
        return [(each, DataWarning) for each in self.cautions]

    def section(self) -> Section:
        """Return the family's own part of a summary."""
        return self.wording.section(self)

    @cached_property
    def averages(self) -> Debiasing:
        """What means of the estimates are made with."""
        return Debiasing(self)

    @property
    def global_fit(self) -> GlobalFit | None:
        """The blend's global fit, if it has one."""
        return next((each for each in self.blend.others if isinstance(each, GlobalFit)), None)

    @property
    def described_x(self) -> Floats:
        """The covariates of the rows on which that is described."""
        used = np.flatnonzero(self.problem.objective.weight)
        return self.problem.x[used[some_rows(len(used), _ROWS_DESCRIBED, self.tuned.options.seed)]]

    @cached_property
    def global_importance(self) -> Floats:
        """Each of the formula's terms' share of the global fit."""
        assert self.global_fit is not None
        seed, design = derive_seed(self.tuned.options.seed, "importance"), self.problem.data.design
        ensemble = self.global_fit.ensemble
        return description.importance(ensemble, self.described_x, design.term_of, seed)


class EffectState(State):
    """A state whose family has a scoring."""

    @property
    def wording(self) -> EffectWording:
        """The family's words."""
        return cast(EffectWording, self.family.wording)

    @cached_property
    def averages(self) -> Averages:
        """The scores, and what turns them into average effects."""
        assert self.family.scoring is not None
        return self.family.scoring.of(self)

    def fit_warnings(self) -> list[Caution]:
        """Add any that the scores give at once, such as a weak instrument."""
        found, scoring = super().fit_warnings(), self.family.scoring
        if scoring and scoring.warns_at_fit and len(rows := np.flatnonzero(self.usable)):
            for scores in self.averages.scores:
                found += scores.own_cautions(rows, "all")
        return found

    def section(self) -> Section:
        """Describe overlap, and the effects' spread."""
        return self.wording.effect_section(self.averages, np.flatnonzero(self.usable))

    @cached_property
    def cross_fit(self) -> CrossFit:
        """The refits that rank rows without their own outcomes."""
        base, options, strata = self.problem.base, self.problem.options, self.averages.strata
        n_outputs = len(self.problem.outputs)
        return CrossFit(base, n_outputs, self._objective_on, options, self.runner, strata)

    def _objective_on(self, rows: Ints, forests: NuisanceForests) -> Objective | None:
        problem, base = self.problem, forests.base
        if not problem.effects.is_estimable(problem.data, rows):
            return None
        nuisances = problem.nuisances.take(rows)
        if "y_hat" not in problem.data.roles:
            if problem.data.with_controls is not None:
                adjusted = replace(base, x=problem.adjusted.x[rows])
                options = problem.for_nuisances(forests.options)
                forests = NuisanceForests.on(adjusted, options, forests.runner, forests.quick)
            y_hat = self.family.nuisances.outcome_mean_on(problem, rows, forests)
            nuisances = nuisances.replacing(y_hat=y_hat)
        return problem.equation.objective(problem.data, rows, base, nuisances, problem.options)


def state_of(
    family: Family, problem: Problem, tuned: TunedForest, blend: Blend, runner: Runner
) -> State:
    """Return the kind of state that a family has."""
    kind = State if family.scoring is None else EffectState
    return kind(problem, tuned, blend, runner, family)
