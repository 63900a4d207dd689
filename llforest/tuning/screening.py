"""Turns a choice of variables and degree into terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from llforest._typing import Floats, Ints, Mask
from llforest.engine.sampling import some_rows
from llforest.engine.terms import LINEAR, MISSING, SQUARE, Terms
from llforest.tuning.blas import one_blas_thread
from llforest.tuning.lasso import PilotLasso
from llforest.tuning.loss import Objective

# The Bonferroni level of the lasso's threshold, over all the candidate terms.
FALSE_ALARM_RATE = 0.01
# The cost of a local fit grows with the square of this.
MAX_LASSO_TERMS = 45
_MAX_LASSO_CELLS = 10_000_000
_MIN_LASSO_ROWS = 10_000


@dataclass(frozen=True)
class Listed:
    """Columns that the user named; with `squares`, exactly those are squared."""

    columns: tuple[int, ...]
    squares: tuple[int, ...] = ()


Variables = str | Listed


class Screen:
    """Chooses among the candidate terms. The lasso runs only if it is needed, and only once."""

    def __init__(self, objective: Objective, candidates: Terms, seed: int) -> None:
        self.objective, self.candidates, self.seed = objective, candidates, seed
        self._selections: dict[bytes, Mask] = {}

    def term_sets(self, variables: Variables, degree: int | str) -> dict[int, Mask]:
        """Return a mask over the candidates for each degree that is worth trying."""
        kind, column = self.candidates.kind, self.candidates.column
        allowed = np.ones(len(kind), bool)
        if isinstance(variables, Listed):
            allowed = np.isin(column, variables.columns)
        linear, squares = allowed & (kind == LINEAR), allowed & (kind == SQUARE)
        if isinstance(variables, Listed) and variables.squares:
            listed = np.isin(column, variables.squares) & (kind == SQUARE)
            return {2: self._with_indicators(linear | listed)}
        sets: dict[int, Mask] = {}
        for each in (1, 2) if degree == "auto" else (int(degree),):
            if variables == "lasso":
                chosen = self._lasso((kind != SQUARE) | (each == 2))
                # A useful indicator brings in its column.
                chosen = chosen | linear & np.isin(column, column[chosen & (kind == MISSING)])
                chosen &= kind != MISSING
            elif each == 2 and degree == "auto":
                chosen = linear | squares & self._lasso(linear | squares)
            else:
                chosen = linear | squares & (each == 2)
            if not sets or (chosen & squares).any():
                sets[each] = self._with_indicators(chosen)
        return sets

    def _with_indicators(self, chosen: Mask) -> Mask:
        x, column = self.objective.sample.x, self.candidates.column
        chosen = chosen.copy()
        for term in np.flatnonzero(self.candidates.kind == MISSING):
            gaps = np.isnan(x[:, column[term]])
            alike = [j for j in column[chosen] if np.isnan(x[gaps.argmax(), j])]
            chosen[term] = any(np.array_equal(np.isnan(x[:, j]), gaps) for j in alike)
        return chosen

    @one_blas_thread()
    def _lasso(self, among: Mask) -> Mask:
        if among.tobytes() not in self._selections:
            strength = np.zeros(len(among))
            if among.any():
                for pilot in self._pilots:
                    fit = pilot.fit(np.flatnonzero(among), _threshold(int(among.sum())))
                    strength = np.maximum(strength, np.abs(fit))
            strength[np.argsort(-strength, kind="stable")[MAX_LASSO_TERMS:]] = 0
            self._selections[among.tobytes()] = strength > 0
        return self._selections[among.tobytes()]

    @cached_property
    def _pilots(self) -> list[PilotLasso]:
        objective, sample = self.objective, self.objective.sample
        used = np.flatnonzero((objective.weight > 0) & (objective.multiplier != 0))
        most = max(_MIN_LASSO_ROWS, _MAX_LASSO_CELLS // len(self.candidates))
        rows: Ints = used[some_rows(len(used), most, self.seed)]
        terms = self.candidates.evaluate(sample.x[rows])

        def pilot(target: Floats) -> PilotLasso:
            return PilotLasso(
                terms,
                target,
                objective.multiplier[rows],
                objective.weight[rows],
                sample.clusters[rows],
            )

        target = objective.target[rows]
        if sample.quantiles is None:
            return [pilot(target)]
        # Quantiles move with the spread as well as the location, and ignore wild outcomes.
        location = pilot(np.clip(target, *np.quantile(target, [0.02, 0.98])))
        chosen = location.fit(np.arange(terms.shape[1]), _threshold(terms.shape[1]))
        residual = location.residual(np.flatnonzero(chosen)) / np.sqrt(objective.weight[rows])
        return [location, pilot(np.abs(residual))]


def _threshold(n_terms: int) -> float:
    return float(-ndtri(FALSE_ALARM_RATE / 2 / n_terms))
