"""Turns a choice of variables and degree into terms."""

from functools import cached_property

import numpy as np

from llforest._typing import Ints, Mask
from llforest.engine.factor_codes import AS_IT_IS
from llforest.engine.memory import MAX_LASSO_CELLS
from llforest.engine.sampling import some_rows
from llforest.engine.terms import DUMMY, LINEAR, MISSING, SQUARE, Terms, candidate_terms
from llforest.options import ListedColumns, Options, Variables
from llforest.tuning.blas import one_blas_thread
from llforest.tuning.lasso import ScreeningLasso
from llforest.tuning.loss import Objective

# The cost of a local fit grows with the square of this.
MAX_LASSO_TERMS = 45
_MIN_LASSO_ROWS = 10_000


def lasso_rows(n_coefficients: int) -> int:
    """Return the most rows that a lasso is fitted on."""
    return max(_MIN_LASSO_ROWS, MAX_LASSO_CELLS // n_coefficients)


class Screen:
    """Chooses among the candidate terms. The lasso runs only if it is needed, and only once."""

    def __init__(self, objective: Objective, candidates: Terms, options: Options) -> None:
        lists = options.linear_correction_variables, options.ll_split_variables
        listed = [k for each in lists if isinstance(each, ListedColumns) for k in each.columns]
        if (objective.sample.dummies.level[listed] != AS_IT_IS).any():
            # A rare level has no dummy unless it is asked for.
            candidates = candidate_terms(objective.sample, listed)
        self.objective, self.candidates, self.seed = objective, candidates, options.seed
        self._selections: dict[bytes, Mask] = {}

    def term_sets(self, variables: Variables, ll_degree: int | str) -> dict[int, Mask]:
        """Return a mask over the candidates for each degree that is worth trying."""
        kind, column = self.candidates.kind, self.candidates.column
        allowed = np.ones(len(kind), bool)
        position = self.candidates.positions(self.objective.sample.dummies)
        if isinstance(variables, ListedColumns):
            allowed = np.isin(position, variables.columns)
        linear, squares = allowed & np.isin(kind, (LINEAR, DUMMY)), allowed & (kind == SQUARE)
        if isinstance(variables, ListedColumns) and variables.squares:
            listed = np.isin(position, variables.squares) & (kind == SQUARE)
            return {2: self._with_indicators(linear | listed)}
        sets: dict[int, Mask] = {}
        for each in (1, 2) if ll_degree == "auto" else (int(ll_degree),):
            if variables == "lasso":
                chosen = self._lasso((kind != SQUARE) | (each == 2))
                # A useful indicator brings in its column.
                gappy = column[chosen & (kind == MISSING)]
                chosen = chosen | (kind == LINEAR) & np.isin(column, gappy)
                chosen |= self._first_dummies & np.isin(column, gappy)
                chosen &= kind != MISSING
            elif each == 2 and ll_degree == "auto":
                chosen = linear | squares & self._lasso(linear | squares)
            else:
                chosen = linear | squares & (each == 2)
            if not sets or (chosen & squares).any():
                sets[each] = self._with_indicators(chosen)
        return sets

    @property
    def _first_dummies(self) -> Mask:
        is_dummy, column = self.candidates.kind == DUMMY, self.candidates.column
        return np.asarray(is_dummy & (np.diff(np.where(is_dummy, column, -1), prepend=-1) != 0))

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
                for lasso in self._lassos:
                    strength = np.maximum(strength, lasso.strengths(np.flatnonzero(among)))
            strength[np.argsort(-strength, kind="stable")[MAX_LASSO_TERMS:]] = 0
            self._selections[among.tobytes()] = strength > 0
        return self._selections[among.tobytes()]

    @cached_property
    def _lassos(self) -> list[ScreeningLasso]:
        objective, directions = self.objective, self.objective.screened_directions
        used = np.flatnonzero((objective.weight > 0) & directions.any(axis=1))
        width = len(self.candidates) * directions.shape[1] * objective.targets.shape[1]
        rows: Ints = used[some_rows(len(used), lasso_rows(width), self.seed)]
        return objective.lassos(self.candidates.evaluate(objective.sample.x[rows]), rows)
