"""Says who identifies a fit with fixed effects, and how it can mislead."""

from itertools import permutations

import numpy as np
import pandas as pd

from llforest._typing import Floats, Mask
from llforest.design.coding import is_binary
from llforest.design.columns import Column
from llforest.design.nesting import is_nested
from llforest.families.parts.problem import Problem

# Adoption is staggered if this share of the units that change never switch back.
_MOSTLY_STAY = 0.9
_FEW_CLUSTERS = 10
# In groups smaller than this, a row's demeaned error is much like its neighbours'.
_SMALL_GROUP = 10


def changes_treatment(problem: Problem, treatments: Floats) -> Mask:
    """Return the rows with weight in whose group, of the first fixed effect, a treatment varies."""
    groups, used = problem.data.columns_of("fixed_effects")[0].numbered, problem.units.weight > 0
    by_group = pd.DataFrame(treatments[used]).groupby(groups[used])
    changes = (by_group.max() > by_group.min()).any(axis=1)
    return np.isin(groups, changes.index[changes]) & used


class FixedEffectNotes:
    """What every table says of fixed effects."""

    def notes(self, problem: Problem) -> list[str]:
        """List the fixed effects, the singletons, and the units whose treatment never changes."""
        columns, used = problem.data.columns_of("fixed_effects"), problem.units.weight > 0
        sizes = [len(np.unique(column.values[used])) for column in columns]
        listed = ", ".join(f"{c.name} ({size})" for c, size in zip(columns, sizes, strict=True))
        changes = changes_treatment(problem, problem.effects.treatment_values(problem.data))
        n_constant = sizes[0] - len(np.unique(columns[0].values[changes]))
        return [
            f"Fixed effects: {listed}. Singletons, which get no weight: "
            f"{problem.data.singletons.sum()} rows. The treatment never changes within "
            f"{n_constant} of the {sizes[0]} groups of {columns[0].name}."
        ]

    def cautions(self, problem: Problem) -> list[str]:
        """Describe staggered adoption, and clusters that do not suit the fixed effects."""
        columns, used = problem.data.columns_of("fixed_effects"), problem.units.weight > 0
        staggered = (
            _staggered(treatment.take(used), unit.take(used), time.take(used))
            for treatment in problem.treatments
            for unit, time in permutations(columns, 2)
            if is_binary(treatment.values)
        )
        found = [next(filter(None, staggered), None), _unsuitable_clusters(problem, columns)]
        return list(filter(None, found))


def _staggered(treatment: Column, unit: Column, time: Column) -> str | None:
    periods, units = pd.Series(time.values), unit.numbered
    adoption = periods.where(treatment.values == 1).groupby(units).min()
    last_untreated = periods.where(treatment.values == 0).groupby(units).max()
    changes = adoption.notna() & last_untreated.notna()
    stays = (last_untreated < adoption)[changes]
    dates = adoption[changes][stays].nunique()
    if dates < 2 or stays.mean() < _MOSTLY_STAY:
        return None
    return (
        f"Adoption of {treatment.name!r} is staggered: {stays.sum()} groups of {unit.name} start "
        f"at {dates} different values of {time.name}, and stay treated. Two-way fixed effects then "
        "use earlier adopters as controls, and can mislead, even in sign, if effects change with "
        f"exposure. Use ll_did_forest with unit={unit.name!r} and time={time.name!r}."
    )


def _unsuitable_clusters(problem: Problem, columns: list[Column]) -> str | None:
    given, clusters = problem.data.roles.get("clusters"), problem.base.clusters
    if given and given.name == columns[0].name and (count := clusters.max() + 1) < _FEW_CLUSTERS:
        return (
            f"The clusters are the first fixed effect, {given.name!r}, which has only {count} "
            "groups. If other fixed effects are the units, put those first. If rows are "
            "independent, use clusters=False."
        )
    finest = max(columns, key=lambda column: column.numbered.max())
    is_small = len(clusters) < _SMALL_GROUP * (finest.numbered.max() + 1)
    if not is_small or any(is_nested(column.numbered, clusters) for column in columns):
        return None
    return (
        f"The small groups of {finest.name!r} are not within clusters. Demeaning ties their rows "
        "together, so out-of-bag estimates see their own noise, and intervals may be too short. "
        f"Cluster by {finest.name!r}, or by something coarser."
    )
