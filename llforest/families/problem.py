"""What was asked of a family, and all that its fitted forest knows."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from llforest._typing import Floats, Mask
from llforest.design.nesting import is_nested, nesting_problem
from llforest.design.training import TrainingData
from llforest.design.variation import blanked
from llforest.engine.runner import Runner
from llforest.engine.sample import Sample
from llforest.engine.terms import candidate_terms
from llforest.families.data_cautions import data_cautions
from llforest.families.family import Family
from llforest.families.outputs import Outputs
from llforest.inference.absorption import Absorber
from llforest.inference.uncertainty import Units
from llforest.options import Options, default_mtry
from llforest.tuning.fitting import Fitted
from llforest.tuning.loss import Objective
from llforest.tuning.screening import Screen


@dataclass(frozen=True, eq=False)
class Centring:
    """The nuisances by name, such as y_hat for E[Y | X].

    If any propensities were clipped, `unclipped` holds them all as they were before.
    """

    estimates: dict[str, Floats] = field(default_factory=dict)
    n_clipped: int = 0
    unclipped: Floats | None = None

    def __getitem__(self, name: str) -> Floats:
        return self.estimates[name]

    def take(self, rows: Any) -> "Centring":
        """Return the estimates for some rows."""
        return Centring({name: values[rows] for name, values in self.estimates.items()})

    def replacing(self, name: str, values: Floats) -> "Centring":
        """Return a copy with other values for one nuisance."""
        return replace(self, estimates=self.estimates | {name: values})


@dataclass(frozen=True, eq=False)
class Problem:
    """What was asked, with `options` resolved. The forests without ll_ are not `corrected`.

    To see what some variables add, a refit has them `left_out`. `nuisance_cautions` say what was
    found amiss in the user's own nuisances.
    """

    family: Family
    corrected: bool
    data: TrainingData
    options: Options
    x: Floats
    centring: Centring = field(default_factory=Centring)
    left_out: tuple[str, ...] = ()
    nuisance_cautions: tuple[str, ...] = ()

    @cached_property
    def base(self) -> Sample:
        """The sample before any residualising."""
        data = self.data
        return Sample(self.x, self.family.outcomes(data), data.cluster_codes(), data.weights())

    @cached_property
    def adjusted(self) -> Sample:
        """That sample with any controls too, as the nuisances see it."""
        if (design := self.data.with_controls) is None:
            return self.base
        return replace(self.base, x=blanked(design, design.matrix(self.data.table), self.left_out))

    def for_nuisances(self, options: Options) -> Options:
        """Return some options with the default mtry that suits the controls too."""
        if self.data.with_controls is None or "mtry" in options.given:
            return options
        return replace(options, mtry=default_mtry(len(self.data.with_controls.names)))

    def without(self, variables: tuple[str, ...]) -> "Problem":
        """Return the problem in which some variables are constant. It keeps its nuisances."""
        return replace(self, x=blanked(self.data.design, self.x, variables), left_out=variables)

    @cached_property
    def objective(self) -> Objective:
        """The sample that the forest is grown on, and its loss."""
        return self.family.objective(self)

    @cached_property
    def outputs(self) -> Outputs:
        """The names of the estimates at each point."""
        return self.family.outputs(self.data)

    @property
    def unit(self) -> Floats:
        """What each of the model's outputs is divided by, to be in the user's units."""
        return self.objective.sample.unit

    @property
    def outcome_name(self) -> str:
        """The left-hand side of the formula."""
        return self.data.roles["outcome"].name

    @property
    def has_covariates(self) -> bool:
        """Whether the estimates can vary at all."""
        return bool(self.data.source.design.formula.terms)

    @cached_property
    def nesting(self) -> str | None:
        """A description of the covariates that are nested in the clusters, if any are."""
        data, clusters = self.data, self.base.clusters
        absorbed = (is_nested(each.numbered, clusters) for each in data.columns_of("fixed_effects"))
        if "clusters" not in data.roles or any(absorbed):
            return None
        name = data.roles["clusters"].name
        found = nesting_problem(data.adjusted_design, self.adjusted.x, clusters, name)
        return found and f"{found} {self.family.nesting_remedy.format(clusters=name)}"

    @cached_property
    def cautions(self) -> list[str]:
        """What the fit warns of in the design, and every table of estimates repeats."""
        flaws = data_cautions(self.data, self.family.roles, self.adjusted, self.units)
        own = self.family.cautions(self)
        return [*filter(None, [self.nesting]), *own, *flaws, *self.nuisance_cautions]

    @cached_property
    def units(self) -> Units:
        """Weights and clusters for averages. Rows of zero weight are still in it."""
        weight = self.base.averaging_weights(self.options.equalize_cluster_weights)
        return Units(weight, *(column.numbered for column in self.data.columns_of("clusters")))

    @cached_property
    def absorber(self) -> Absorber | None:
        """What takes the fixed effects out of a column, if there are any."""
        groupings = [column.numbered for column in self.data.columns_of("fixed_effects")]
        return Absorber(groupings, self.units.weight) if groupings else None


@dataclass(frozen=True, eq=False)
class State:
    """A problem, its fit, and where further work runs. A family may keep its work in `cache`."""

    problem: Problem
    fitted: Fitted
    runner: Runner
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def screen(self) -> Screen:
        """Return a fresh screen of the candidate terms."""
        base = self.problem.base
        candidates = candidate_terms(base.x, base.weight)
        return Screen(self.problem.objective, candidates, self.problem.options.seed)

    @property
    def out_of_bag(self) -> Floats:
        """The out-of-bag estimates, as rows x outputs in the user's units."""
        return self.fitted.model.out_of_bag / self.problem.unit

    @property
    def usable(self) -> Mask:
        """The training rows that have both weight and out-of-bag estimates."""
        known = np.isfinite(self.fitted.model.out_of_bag).all(axis=1)
        return np.asarray(known & (self.problem.objective.weight > 0))

    @property
    def error(self) -> float:
        """The mean out-of-bag loss."""
        objective, rows = self.problem.objective, np.arange(len(self.problem.x))
        losses = objective.losses(self.fitted.model.out_of_bag[:, None], rows)
        return float(objective.mean(losses, rows)[0])
