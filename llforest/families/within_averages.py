"""Average effects beside fixed effects, where a row's residual also holds its neighbours' errors.

Demeaning mixes the rows of a group. So a mean of scores over some rows would correct only part of
the forest's error there, and take on some of its error elsewhere. Each average is instead the
forest's own, plus the coefficient of a within regression of the residuals on the treatment times
the groups' indicators, with the scores' weights as instruments.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from llforest._typing import Floats, Ints, Mask
from llforest.design.nesting import is_nested
from llforest.engine import memory
from llforest.errors import DataError
from llforest.families.averages import Averages
from llforest.families.fixed_effect_notes import changes_treatment
from llforest.families.scores import Scores
from llforest.inference.regressions import regress
from llforest.inference.uncertainty import Linearised

# Demeaning two periods takes half of an effect's variation, and nothing takes more.
_LEAST_KEPT = 0.5
# The regression and its influences hold about this many numbers for each row and coefficient.
_COPIES = 16
_POPULATIONS = {
    "all": "all rows alike",
    "treated": "the treated rows",
    "control": "the untreated rows",
}


class WithinAverages(Averages):
    """Every average draws on all the usable rows."""

    def __init__(self, scores: list[Scores]) -> None:
        super().__init__(scores)
        problem = self.problem
        assert problem.absorber is not None
        self.rows, self.has_covariates = np.flatnonzero(self.state.usable), problem.has_covariates
        self.absorber, self.units = problem.absorber.take(self.rows), problem.units.take(self.rows)
        self.u = (self.family.treatment_values(problem.data) - problem.centring["w_level"])[
            self.rows
        ]
        # Without covariates, estimates differ only by which cluster they leave out.
        self.effects = self.state.out_of_bag[self.rows] * self.has_covariates
        outcome = (problem.base.outcomes[:, 0] - problem.centring["y_level"])[self.rows]
        self.residual = self.absorber.demean(outcome - (self.effects * self.u).sum(axis=1))

    def support(self, rows: Ints) -> Ints:
        """Return all the usable rows."""
        return self.rows

    @cached_property
    def _changing(self) -> list[Mask]:
        return [changes_treatment(self.problem, each.assignment.values) for each in self.scores]

    def obstacle(self, output: int, rows: Ints) -> str | None:
        """Add that someone's treatment must change."""
        if reason := super().obstacle(output, rows):
            return reason
        if self.problem.units.take(rows[self._changing[output][rows]]).count < 2:
            name = self.scores[output].assignment.name
            return f"fewer than two clusters in which {name!r} changes"
        values = self.family.treatment_values(self.problem.data)[rows]
        values = values[:, np.ptp(values, axis=0) > 0]
        scaled = (values - values.mean(axis=0)) / values.std(axis=0)
        if values.size and np.linalg.matrix_rank(scaled) < values.shape[1]:
            return "no row in the baseline arm, or collinear regressors"
        return None

    def average(self, output: int, target: str, rows: Ints) -> Linearised:
        """Return one average."""
        return self.projection(output, target, rows, np.ones((len(rows), 1)))[0]

    def in_groups(self, output: int, target: str, groups: list[Ints]) -> list[Linearised | None]:
        """Estimate all the groups' averages in one regression."""
        try:
            blocks = [(rows, np.ones((len(rows), 1))) for rows in groups]
            return list(self._estimate(output, target, blocks)) if blocks else []
        except DataError:
            return [None] * len(groups)

    def projection(self, output: int, target: str, rows: Ints, columns: Floats) -> list[Linearised]:
        """Return the coefficients of the effect on some columns."""
        return self._estimate(output, target, [(rows, columns)])

    def _estimate(
        self, output: int, target: str, blocks: list[tuple[Ints, Floats]]
    ) -> list[Linearised]:
        """Return the coefficients on each block's columns, which are zero beyond its rows."""
        corrections = iter(self._corrections(output, target, blocks))
        weight, parts = self.scores[output].tilt(target)[0], []
        for rows, columns in blocks:
            own, tilted = np.searchsorted(self.rows, rows), weight[rows]
            outcome, units = tilted * self.effects[own, output], self.units.take(own)
            for plug_in in regress(outcome, tilted[:, None] * columns, units, columns):
                part = next(corrections)
                part.influence[own] += plug_in.influence
                parts.append(replace(part, value=part.value + plug_in.value))
        return parts

    def _corrections(
        self, output: int, target: str, blocks: list[tuple[Ints, Floats]]
    ) -> list[Linearised]:
        rest = np.setdiff1d(self.rows, np.concatenate([rows for rows, _ in blocks]))
        outputs = [output, *(k for k in range(len(self.scores)) if k != output)]
        n_rows, width = len(self.rows), sum(columns.shape[1] for _, columns in blocks)
        memory.require(
            8 * _COPIES * n_rows * width * len(outputs),
            f"Estimating {width} effects beside fixed effects",
            "Ask for fewer groups or columns.",
        )
        regressors, instruments = [], []
        for k in outputs:
            factor = self.scores[k].tilt(target)[1][self.rows]
            for rows, columns in [*blocks, (rest, np.ones((len(rest), 1)))]:
                if self.obstacle(k, rows) is None:
                    basis = np.zeros((n_rows, columns.shape[1]))
                    basis[np.searchsorted(self.rows, rows)] = columns
                    regressors.append(self.absorber.demean(basis * self.u[:, [k]]))
                    instruments.append(self.absorber.demean(basis * factor[:, None]))
        parts = regress(self.residual, np.hstack(regressors), self.units, np.hstack(instruments))
        free = n_rows - len(parts)
        if free <= self._n_absorbed:
            raise DataError("The fixed effects leave too few rows for a standard error.")
        scale = np.sqrt(free / (free - self._n_absorbed))
        is_ratio = target in self.scores[output].ratio_targets
        return [
            replace(
                part,
                influence=scale * part.influence,
                denominator_influence=part.denominator_influence if is_ratio else None,
                is_textbook=not self.has_covariates,
            )
            for part in parts[:width]
        ]

    @cached_property
    def _n_absorbed(self) -> int:
        """The constant and the fixed effects, less those that lie within clusters, as in fixest."""
        clusterings = [
            each for each in (self.units.clusters, self.units.crossed) if each is not None
        ]
        return 1 + sum(
            len(np.unique(codes)) - 1
            for codes in self.absorber.groupings
            if not any(is_nested(codes, clusters) for clusters in clusterings)
        )

    def population_notes(self, target: str) -> list[str]:
        """Say whose changes identify the average, and whom it is carried over to."""
        name = self.problem.data.columns_of("fixed_effects")[0].name
        source = f"Effects are identified by changes within {name}."
        if target in _POPULATIONS and self.has_covariates:
            whom = (
                f"The average counts {_POPULATIONS[target]}: where the treatment never changes, "
                "the effect is taken to be that of changers with the same covariates."
            )
        else:
            whom = "As in a fixed-effects regression, rows count by how much their treatment moves."
        return [*super().population_notes(target), f"{source} {whom}"]

    def _share_kept(self, output: int, pattern: Floats, factor: Floats) -> float:
        """Return how much of a pattern in the effect is still in its own rows after demeaning."""
        weighted = self.units.weight * factor * pattern
        v = self.scores[output].treatment_residual[self.rows]
        kept, whole = (
            weighted @ self.absorber.demean(pattern * self.u[:, output]),
            weighted @ (pattern * v),
        )
        return float(kept / whole) if whole else 1.0

    def corrections(self, rows: Ints, loading: Floats) -> Floats:
        """Scale up the residuals, by what demeaning takes from the loading's pattern."""
        pattern, found = loading / self.units.weight, []
        for output, scores in enumerate(self.scores):
            factor = scores.debiasing[rows]
            kept = np.clip(self._share_kept(output, pattern, factor), _LEAST_KEPT / 2, None)
            found.append(loading * factor * self.residual / kept)
        return np.column_stack(found)

    @cached_property
    def variance_factor(self) -> Floats:
        """Alternating restores what demeaning took from the effects, and their noise with it."""
        patterns = self.effects - self.units.mean(self.effects)
        kept = [
            self._share_kept(k, patterns[:, k], scores.assignment_residual[self.rows])
            for k, scores in enumerate(self.scores)
        ]
        return np.clip(kept, _LEAST_KEPT, 1) ** -2.0
