"""Turns a forest's scores into average effects, in groups of rows or as projections."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from llforest._typing import Floats, Ints
from llforest.design.coding import is_binary
from llforest.errors import DataError
from llforest.families.few_rows import unseen_events
from llforest.families.scores import Scores
from llforest.inference.uncertainty import Linearised, Part, SamplingDistribution, combine


class Averages:
    """Here an average over some rows uses their own scores, and no others."""

    def __init__(self, scores: list[Scores]) -> None:
        self.scores, self.state = scores, scores[0].state
        self.problem, self.family = self.state.problem, scores[0].family

    def obstacle(self, output: int, rows: Ints) -> str | None:
        """Say why an effect cannot be estimated from some rows, if it cannot."""
        return self.scores[output].obstacle(rows)

    def average(self, output: int, target: str, rows: Ints) -> Linearised:
        """Return one average, with room for the events that a small arm happens to lack."""
        scores = self.scores[output]
        part = scores.average(target, rows)
        return replace(part, unseen_variance=sum(unseen_events(scores, rows, part).values()))

    def in_groups(self, output: int, target: str, groups: list[Ints]) -> list[Part]:
        """Return the average in each of some disjoint groups, or None where it has no solution."""
        parts: list[Part] = []
        for rows in groups:
            try:
                parts.append(self.average(output, target, rows))
            except DataError:
                parts.append(None)
        return parts

    def projection(self, output: int, target: str, rows: Ints, columns: Floats) -> list[Linearised]:
        """Return the coefficients of the effect on some columns."""
        return self.scores[output].projection(target, rows, columns)

    def joined(
        self, parts: Sequence[Part], rows: Ints, groups: list[Ints] | None = None
    ) -> SamplingDistribution:
        """Join estimates for some rows, or each for its own group of them."""
        members = groups and [np.searchsorted(rows, each) for each in groups]
        distribution = combine(parts, self.problem.units.take(rows), members)
        return replace(distribution, nobs=self.problem.data.count_observations(rows))

    def details(self, output: int, rows: Ints) -> dict[str, float]:
        """Describe a group of rows, for a table."""
        are_arms = all(is_binary(each.treatment.values) for each in self.scores)
        mean = self.problem.units.take(rows).mean(self.scores[output].treatment.values[rows])
        return {"n": len(rows), "treated_share" if are_arms else "mean_treatment": mean.item()}

    def population_notes(self, target: str) -> list[str]:
        """Say whom a target's average describes, if its name does not."""
        return self.family.population_notes(self.problem.data, target)

    def corrections(self, rows: Ints, loading: Floats) -> Floats:
        """Return what some rows add to a sum of `loading` times the effects, to unbias it."""
        return loading[:, None] * self.family.score_residuals(self.state)[rows]

    @property
    def variance_factor(self) -> Floats | float:
        """What each output's pointwise variance is multiplied by."""
        return 1.0
