"""Checks a long panel, and pairs up the rows that are compared."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import pandas as pd

from llforest._typing import Array, Ints, Mask
from llforest.design.nesting import is_nested
from llforest.design.training import TrainingData
from llforest.engine import memory
from llforest.errors import DataError, some_of

CONTROL_GROUPS = ("not_yet_treated", "never_treated")


@dataclass(frozen=True, eq=False)
class Pairs:
    """One entry for each unit in each cell: its `row` in the cell's period, and its `base_row`.

    A cell is a cohort and a period, both as positions in time. `event_time` is their distance.
    """

    base_row: Ints
    row: Ints
    treated: Mask
    cell: Ints
    cohort: Ints
    period: Ints
    event_time: Ints

    def __len__(self) -> int:
        return len(self.row)

    def take(self, chosen: Array | slice) -> "Pairs":
        """Return some of the pairs."""
        return Pairs(*(getattr(self, field.name)[chosen] for field in fields(self)))


class Panel:
    """Units by periods. A unit's `cohort` is its first treated period; for none, one past the last.

    `pairs` has the cells from adoption on first, and those before it after them.
    """

    def __init__(self, data: TrainingData, control_group: str, anticipation: int) -> None:
        self.data, self.control_group, self.anticipation = data, control_group, anticipation
        assert data.timeline is not None
        self.unit, self.periods = data.roles["unit"].numbered, data.timeline.periods
        self.cohort, self.last_untreated = data.timeline.cohort, data.timeline.last_untreated
        self.n_units, self.n_periods = len(self.cohort), len(self.periods.steps)
        self._refuse_duplicates()
        self.never = self.cohort == self.n_periods
        self._refuse_reversals()
        self._refuse_split_units()
        self.lacking_controls: list[tuple[int, int, int]] = []
        self.pairs = self._pair_rows()

    def _some_units(self, units: Mask) -> str:
        first_rows = np.unique(self.unit, return_index=True)[1]
        return some_of(self.data.roles["unit"].take(first_rows[units][:6]).to_series(True))

    def _refuse_duplicates(self) -> None:
        keys = self.unit.astype(np.int64) * self.n_periods + self.periods.of_row
        repeated = pd.Series(keys).duplicated(keep=False).to_numpy()
        if repeated.any():
            unit, time = self.data.roles["unit"], self.data.roles["time"]
            units = np.isin(np.arange(self.n_units), self.unit[repeated])
            raise DataError(
                f"{len(np.unique(keys[repeated]))} unit-periods have duplicate rows "
                f"({repeated.sum()} rows in all), at {unit.name} {self._some_units(units)}. Each "
                f"{unit.name} needs at most one row for each {time.name}. Drop or average the "
                "duplicates; if the rows are members of groups, make them the units, and pass the "
                "groups as clusters."
            )

    def _refuse_reversals(self) -> None:
        if (reverses := self.last_untreated > self.cohort).any():
            raise DataError(
                f"The treatment {self.data.roles['treatment'].name!r} switches off in "
                f"{reverses.sum()} of the {self.n_units} units ({self._some_units(reverses)}), and "
                "here a unit must stay treated once it starts. Code it as 'has ever been treated', "
                "drop those units, or use ll_causal_forest with fixed effects."
            )

    def _refuse_split_units(self) -> None:
        for clusters in self.data.columns_of("clusters"):
            if not is_nested(self.unit, clusters.numbered):
                moves = pd.Series(clusters.values).groupby(self.unit).nunique() > 1
                raise DataError(
                    f"The clusters {clusters.name!r} change within {moves.sum()} units. Each unit "
                    "must lie in one cluster: use, say, its first."
                )

    @cached_property
    def base_of(self) -> Ints:
        """Each cohort's last period with outcomes before it anticipates the treatment, or -1."""
        steps, observed = self.periods.steps, np.unique(self.periods.of_row)
        return np.append(-1, observed)[np.searchsorted(steps[observed], steps - self.anticipation)]

    @cached_property
    def row_at(self) -> Ints:
        """The row of each period and unit, or -1."""
        memory.require(
            8 * self.n_units * self.n_periods,
            f"A panel of {self.n_units:,} units and {self.n_periods:,} periods",
            "Round the times to coarser periods.",
        )
        rows = np.full((self.n_periods, self.n_units), -1)
        weight = self.data.weights()
        kept = np.arange(len(self.unit)) if weight is None else np.flatnonzero(weight)
        rows[self.periods.of_row[kept], self.unit[kept]] = kept
        return rows

    def _pair_rows(self) -> Pairs:
        steps, seen = self.periods.steps, self.row_at >= 0
        # After a gap, a unit may have adopted at any time since it was last seen untreated.
        earliest = np.append(steps, steps[-1])[self.last_untreated + 1] - self.anticipation
        is_dated = self.last_untreated + 1 == self.cohort
        cohorts = [
            g for g in np.unique(self.cohort[is_dated & ~self.never]) if self.base_of[g] >= 0
        ]
        memory.require(
            8 * len(cohorts) * len(self.unit) * (len(fields(Pairs)) + len(self.data.table) / 2),
            f"Comparing {len(cohorts):,} cohorts in {self.n_periods:,} periods",
            "Round the times to coarser periods, or drop columns that are not needed.",
        )
        cells = [(g, t) for g in cohorts for t in range(self.n_periods) if t != self.base_of[g]]
        parts = []
        for cell, (g, t) in enumerate(sorted(cells, key=lambda each: each[1] < each[0])):
            base, controls = self.base_of[g], self.never
            if self.control_group == "not_yet_treated":
                controls = controls | (earliest > steps[max(t, base)]) & (self.cohort != g)
            treated, both = is_dated & (self.cohort == g), seen[base] & seen[t]
            if (treated & both).any() and (controls & both).any():
                units = np.flatnonzero((treated | controls) & both)
                constants = [
                    np.full(len(units), each) for each in (cell, g, t, steps[t] - steps[g])
                ]
                parts.append([*self.row_at[[base, t]][:, units], treated[units], *constants])
            elif t >= g and (treated & both).any():
                self.lacking_controls.append((g, t, int((treated & both).sum())))
        if not any(part[-1][0] >= 0 for part in parts):
            raise DataError(self._why_nothing())
        return Pairs(*map(np.concatenate, zip(*parts, strict=True)))

    def _why_nothing(self) -> str:
        if self.control_group == "never_treated" and not self.never.any():
            return (
                f"All {self.n_units} units are treated at some time, so there are no never-treated "
                'controls. Use control_group="not_yet_treated".'
            )
        return " ".join(
            [
                "No treated unit can be compared with any control.",
                *self.left_out(np.zeros(self.n_units, bool)),
                "The treatment must be 0 before a unit adopts it, and 1 from then on.",
            ]
        )

    def left_out(self, compared: Mask) -> list[str]:
        """Say which treated units and periods get no estimate, given the units that get one."""
        has_weight = (self.row_at >= 0).any(axis=0)
        notes, always = [], has_weight & (self.last_untreated < 0)
        if always.any():
            notes.append(
                f"{always.sum()} units are always treated ({self._some_units(always)}): they have "
                "no untreated period to compare with, and are left out."
            )
        lacking = has_weight & ~(self.never | always | compared)
        if self.lacking_controls:
            cohorts, periods, counts = np.transpose(self.lacking_controls)
            lacking &= ~np.isin(self.cohort, cohorts)
            notes.append(
                f"There are no controls in {len(np.unique(periods))} periods "
                f"({self.periods.names(np.unique(periods))}), so {counts.sum()} treated "
                "unit-periods are left out, and averages describe the rest."
            )
        if lacking.any():
            early = f", {self.anticipation} before that for anticipation" * (self.anticipation > 0)
            notes.append(
                f"{lacking.sum()} treated units ({self._some_units(lacking)}) lack a usable row at "
                f"their last untreated period{early}, so their effects are left out."
            )
        return notes
