"""Effects on the treated, where units adopt a treatment at different times and keep it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.design import coding
from llforest.design.columns import Column
from llforest.design.comparisons import Comparisons, comparisons
from llforest.design.panel import CONTROL_GROUPS, Panel
from llforest.design.roles import Role, as_labels
from llforest.design.training import TrainingData
from llforest.errors import DataError, OptionError, some_of
from llforest.families import exposures
from llforest.families.averages import Averages
from llforest.families.did_nuisances import CellNuisances, leaf_size
from llforest.families.did_scores import DiDAverages, DiDScores
from llforest.families.effects import EffectFamily
from llforest.families.family import Family, Section
from llforest.families.outputs import Outputs
from llforest.families.problem import Centring, Problem, State
from llforest.families.scores import Scores
from llforest.inference.uncertainty import Units
from llforest.options import Options, one_of, whole
from llforest.tuning.crossfit import CrossFit
from llforest.tuning.nuisances import NuisanceForests


def _as_adoption(role: str, column: Column) -> Column:
    if len(distinct := np.unique(column.values)) > 2:
        raise DataError(
            f"The treatment {column.name!r} has {len(distinct)} values. It must have two: before "
            "a unit adopts, and from then on. If it holds dates of adoption, compare them with "
            'the time, as in treatment="(first > 0) & (year >= first)".'
        )
    column = exposures.as_exposure(role, column)
    coding.report_doubtful_order(column, role, "treated", 'treatment="{}"')
    return column


@dataclass(frozen=True)
class DiD(EffectFamily):
    """A causal forest on `Comparisons`: changes since the base period, in a cohort and controls."""

    control_group: str = "not_yet_treated"
    anticipation: int = 0

    name = "did"
    title = "Difference-in-Differences"
    roles = (
        *Family.roles,
        Role("treatment", _as_adoption, is_modelled=True),
        Role("unit", as_labels, is_labels=True),
        Role("time", as_labels, is_labels=True),
    )
    average_keys: ClassVar = {"treated": "ATT"}
    nesting_remedy = "Levels are differenced out anyway, but each cluster's own trend is not."
    averages_kind: ClassVar[type[Averages]] = DiDAverages
    is_unconfounded = False
    sensitivity_remedy = "Look at event_study() for signs that trends were not parallel."

    @classmethod
    def checked(cls, control_group: Any, anticipation: Any) -> "DiD":
        """Return the family for the user's arguments."""
        group = one_of(*CONTROL_GROUPS)("control_group", control_group)
        return cls(group, whole(0)("anticipation", anticipation))

    def saved_arguments(self) -> dict[str, Any]:
        """Keep what says which rows are compared."""
        return {"control_group": self.control_group, "anticipation": self.anticipation}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Family:
        """Restore that."""
        return cls.checked(saved["control_group"], saved["anticipation"])

    def settle(self, data: TrainingData) -> TrainingData:
        """Cluster by unit, unless there are other clusters."""
        unit = data.roles["unit"]
        return replace(
            data, roles={"clusters": Column(unit.name, "number", unit.values)} | data.roles
        )

    def arrange(self, data: TrainingData, options: Options) -> TrainingData:
        """Pair each row from adoption on, and its controls', with their base period."""
        if options.equalize_cluster_weights:
            raise OptionError(
                "equalize_cluster_weights=True would weight units by how often they serve as "
                "controls. Give sample_weights of one over each cluster's number of units."
            )
        arranged = comparisons(Panel(data, self.control_group, self.anticipation))
        clusters, treated = arranged.roles["clusters"], arranged.pairs.treated
        for arm, name in ((treated, "treated"), (~treated, "control")):
            if len(np.unique(clusters.values[arm])) < 2:
                raise DataError(
                    f"All the {name} units are in one cluster of {clusters.name!r}, so there is no "
                    "standard error. Consider a synthetic control."
                )
        return arranged

    def defaults(self, data: TrainingData, options: Options) -> Options:
        """Start from leaves that hold a few treated units, and not only a few of their periods."""
        if "min_node_size" in options.given:
            return options
        units = data.roles["unit"].values[data.roles["treatment"].values == 1]
        return replace(options, min_node_size=leaf_size(len(units) / len(np.unique(units))))

    def outputs(self, data: TrainingData) -> Outputs:
        """Name the one effect."""
        return Outputs(["cate"])

    def treatments(self, data: TrainingData) -> Sequence[Column]:
        """Return the indicator of the cell's cohort."""
        return [data.roles["treatment"]]

    def nuisance_shapes(self, data: TrainingData) -> dict[str, tuple[int, ...]]:
        """Add the trend and the odds, which the cells before adoption have too."""
        n_pairs = len(_panel(data).pairs)
        return super().nuisance_shapes(data) | dict.fromkeys(("trend", "odds"), (n_pairs,))

    def estimate_nuisances(self, problem: Problem, forests: NuisanceForests) -> Centring:
        """Estimate them for all cells at once."""
        exposures.check_identified(problem, "treatment", problem.data.roles["treatment"])
        return CellNuisances(cast(Comparisons, problem.data), forests).estimate()

    def fold_outcome_mean(self, problem: Problem, rows: Ints, forests: NuisanceForests) -> Floats:
        """Keep y_hat, whose part in the covariates saw no treated outcome."""
        return problem.centring["y_hat"][rows]

    def cross_fit(self, state: State) -> CrossFit:
        """Rank within each event time, so that groups differ in who they are and not in when."""
        event_time = cast(Comparisons, state.problem.data).pairs.event_time
        return replace(super().cross_fit(state), strata=event_time)

    def make_scores(self, state: State) -> list[Scores]:
        """Return the scores for the treated."""
        return [DiDScores(self, state)]

    def population(self, problem: Problem) -> Units:
        """Weight rows by their chance of being treated."""
        return replace(problem.units, weight=problem.units.weight * problem.centring["w_hat"])

    def cautions(self, problem: Problem) -> list[str]:
        """Count the treated units and periods that are left out, and say if the time is unclear."""
        data = cast(Comparisons, problem.data)
        compared = data.panel.unit[data.pairs.row[data.pairs.treated]]
        left_out = data.panel.left_out(np.isin(np.arange(data.panel.n_units), compared))
        return left_out + [data.panel.periods.note] * data.panel.periods.is_doubtful

    def description(self, data: TrainingData) -> str:
        """Say who is compared with whom, and from when."""
        treatment = data.source.roles["treatment"]
        base = "the last untreated period"
        if self.anticipation:
            base = f"the last period more than {self.anticipation} before adoption"
        return (
            f"Treated: {treatment.name} = {coding.two_levels(treatment)[1]}. Each cohort's change "
            f"since its base period, {base}, is compared with that of "
            f"{self.control_group.replace('_', '-')} units."
        )

    def design_notes(self, problem: Problem) -> list[str]:
        """Say which covariates change over time, and how the time was read."""
        panel = _panel(problem.data)
        table = panel.data.adjusted_design.table
        columns = pd.DataFrame({name: column.values for name, column in table.items()})
        counts = columns.groupby(panel.unit).nunique(dropna=False).max() if columns.size else {}
        notes = []
        if moving := [name for name, count in counts.items() if count > 1]:
            notes.append(
                f"Covariates that change over time are read at the base period: {some_of(moving)}."
            )
        if panel.periods.note and not panel.periods.is_doubtful:
            notes.append(panel.periods.note)
        return notes

    def population_notes(self, data: TrainingData, target: str) -> list[str]:
        """Say how cohorts and periods are weighted."""
        return ["Each treated unit counts once for each of its periods from adoption on."]

    def role_facts(self, data: TrainingData) -> list[tuple[str, Any]]:
        """Describe the panel."""
        panel, roles = _panel(data), data.roles
        return [
            *super().role_facts(data),
            ("Treatment", roles["treatment"].name),
            ("Units", f"{panel.n_units} ({roles['unit'].name})"),
            ("Periods", f"{panel.n_periods} ({roles['time'].name})"),
            ("Cohorts", len(np.unique(cast(Comparisons, data).pairs.cohort))),
            ("Never treated", int(panel.never.sum())),
        ]

    def spread_columns(self, state: State) -> dict[str, Floats]:
        """Return the effects and the chances of being in the cohort."""
        return {"CATE": state.out_of_bag[:, 0], "propensity": state.problem.centring["w_hat"]}

    def described_rows(self, state: State) -> Ints:
        """Describe the treated alone, at their own event times."""
        return np.flatnonzero(state.usable & (state.problem.data.roles["treatment"].values == 1))

    def summary_section(self, state: State) -> Section:
        """Say whose estimates the table of their spread has."""
        section = super().summary_section(state)
        tables = {
            f"{title}, for treated unit-periods": table for title, table in section.tables.items()
        }
        return replace(section, tables=tables)


def _panel(data: TrainingData) -> Panel:
    return cast(Comparisons, data).panel
