"""Average slopes and contrasts, with the forest's shrinkage taken out."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from llforest._typing import Floats, Ints
from llforest.analysis.findings import Findings
from llforest.analysis.missing import usable_rows
from llforest.design import variation
from llforest.design.columns import Table
from llforest.design.variation import Change
from llforest.engine.memory import with_all_dummies
from llforest.engine.queries import Points
from llforest.engine.sampling import some_rows
from llforest.errors import DataError, NoEstimateWarning, warn
from llforest.families.state import State
from llforest.inference.riesz import Basis, Representer
from llforest.inference.uncertainty import Linearised, combine

# The forest's own average slope only has to be roughly right, as the score corrects it.
_TREES, _ROWS = 500, 20_000
# A variable is determined by the others if they leave less than this share of its variance.
_LEAST_LEFT = 1e-4
_NOTES = {
    "all": "Each is a mean over all rows: of the slope across a short range around the row's own "
    "value, or of the contrast.",
    "overlap": "Rows are weighted by each variable's variance given the others, as least squares "
    "with flexible controls would weight them.",
}


def average_changes(state: State, importance: pd.Series, target: str) -> Findings:
    """Return each variable's average change in each output."""
    problem = state.problem
    changes = variation.changes(problem.data.design)
    if not changes:
        raise DataError("No covariate varies, so there are no marginal effects.")
    margins, n_outputs = _Margins(state, importance), len(problem.outputs)
    estimate = margins.over_all if target == "all" else margins.by_overlap
    found = [
        None if variation.why_fixed(margins.design, c.variable) else estimate(c) for c in changes
    ]
    parts = [own[output] if own else None for output in range(n_outputs) for own in found]
    least, most = state.forest.sample.bounds
    sizes = [sum(map(abs, c.weights.values())) / 2 if c.weights else np.nan for c in changes]
    reach = np.outer(most - least, sizes).ravel()
    reach[np.isnan(reach)] = np.inf
    return Findings.of(
        state,
        combine(parts, margins.units),
        problem.outputs.repeat([change.label for change in changes]),
        state.wording.margeff_title + (", weighted by overlap" if target == "overlap" else ""),
        [_NOTES[target]],
        bounds=(-reach, reach),
    )


class _Margins:
    """Each method returns one change's estimate for each output. Positions are among `rows`."""

    def __init__(self, state: State, importance: pd.Series) -> None:
        problem, model = state.problem, state.forest
        self.state, self.design, self.rows = state, problem.data.design, usable_rows(state)
        self.units = state.averages.population.take(self.rows)
        self.x, self.dummies = problem.x[self.rows], problem.base.dummies
        # A level's contrast is corrected through its own dummy, however rare the level is.
        self.columns = with_all_dummies(problem.base, "get_margeff")[self.rows]
        self.priority = importance.to_numpy()[self.design.term_of[self.dummies.column]]
        self.priority[model.terms.positions(self.dummies)] += 1
        fewer = replace(model, forest=model.forest.trees(0, _TREES))
        self.blend = replace(state.blend, forest=fewer)

    @cached_property
    def _representer(self) -> Representer:
        return Representer(Basis(self.columns, self.priority), self.columns, self.units)

    @cached_property
    def _as_observed(self) -> Floats:
        return self._estimates(self.x, np.arange(len(self.x)))

    def _estimates(self, x: Floats, at: Ints) -> Floats:
        points = Points(x, self.state.forest.sample.clusters[self.rows[at]])
        return self.blend.estimate(points, self.state.runner) / self.state.problem.unit

    def _table(self, rows: Ints) -> Table:
        return {name: column.take(rows) for name, column in self.design.table.items()}

    def _varied(self, name: str, values: Any, at: Ints) -> tuple[Floats, Floats]:
        """Return some rows' covariates at other values, and their estimates where defined."""
        varied = self.design.varied(self._table(self.rows[at]), name, values)
        is_undefined = np.isinf(varied)
        varied[is_undefined] = np.nan
        estimates = self._estimates(varied, at)
        estimates[is_undefined.any(axis=1)] = np.nan
        return varied, estimates

    def _corrections(self, loading: Floats) -> Floats:
        return self.state.averages.corrections(self.rows, loading)

    def over_all(self, change: Change) -> list[Linearised]:
        """Average the forest's differences, and add the residuals times their Riesz representer."""
        name, units, basis = change.variable, self.units, self._representer.basis
        some = some_rows(len(self.rows), _ROWS, self.state.problem.options.seed)
        ends: list[tuple[Any, Any]] = list((change.weights or {}).items())
        if change.weights is None:
            trained = self.design.table[name].values
            low, high = variation.window(trained[self.rows[some]], trained)
            ends = [(low, -1 / (high - low)), (high, 1 / (high - low))]
        differences: Any = 0
        on_basis: Any = 0
        for value, weight in ends:
            varied, estimates = self._varied(name, value, some)
            differences += np.reshape(weight, (-1, 1)) * estimates
            on_basis += np.reshape(weight, (-1, 1)) * basis.evaluate(self.dummies.matrix(varied))
        known = np.isfinite(differences).all(axis=1)
        if not known.any():
            raise DataError(f"{name!r} is missing in every row that has weight.")
        share = units.take(some[known]).share
        loading = units.share * self._representer(share @ on_basis[known])
        parts, corrections = [], self._corrections(loading)
        for difference, added in zip(differences[known].T, corrections.T, strict=True):
            plug_in, influence = share @ difference, added - units.share * added.sum()
            influence[some[known]] += share * (difference - plug_in)
            parts.append(Linearised(float(plug_in + added.sum()), influence, loading, units.share))
        return parts

    def by_overlap(self, change: Change) -> list[Linearised] | None:
        """Compare each of a contrast's values with the first, in the rows that have either."""
        name = change.variable
        values = self.design.table[name].values[self.rows]
        if change.weights is None:
            return self._partial_slope(change, values, np.unique(values[~np.isnan(values)]))
        (first, _), *others = change.weights.items()
        found = []
        for value, weight in others:
            # A level can stand for a whole bin of values, which are all coded as it is.
            in_first, in_other = (self._is_coded_as(name, each) for each in (first, value))
            indicator = np.select([in_other, in_first], [1.0, 0.0], np.nan)
            own = self._partial_slope(change, indicator, np.array([first, value]), True)
            if own is None:
                return None
            found.append([_scaled(part, weight) for part in own])
        return [_summed(parts) for parts in zip(*found, strict=True)]

    def _is_coded_as(self, name: str, value: float) -> Any:
        table = self._table(self.rows)
        uses = [f for expression, f in self.design.factors.items() if name in expression.columns]
        other = table | {name: replace(table[name], values=np.full(len(self.rows), value))}
        return np.all([(f.evaluate(table) == f.evaluate(other)).all(axis=1) for f in uses], axis=0)

    def _partial_slope(
        self, change: Change, values: Floats, choices: Floats, is_indicator: bool = False
    ) -> list[Linearised] | None:
        """Regress on what the other variables leave of one, with the forest as the control.

        The control is the forest at the one of the `choices` that is nearest the expected value.
        It is a function of the other variables alone, so it takes out noise and adds no bias.
        """
        name, at = change.variable, np.flatnonzero(~np.isnan(values))
        left = self._unexplained(name, values[at], at) if len(at) > 2 else np.zeros(len(at))
        if len(at) <= 2 or np.var(left) <= _LEAST_LEFT * np.var(values[at]):
            warn(
                f"The other covariates determine {change.label!r}, so it has no slope given them. "
                "It gets NaN.",
                NoEstimateWarning,
            )
            return None
        scale = np.arange(2.0) if is_indicator else choices
        nearest = np.searchsorted((scale[1:] + scale[:-1]) / 2, values[at] - left)
        run, rise = np.zeros(len(values)), np.zeros(self._as_observed.shape)
        rise[at] = self._as_observed[at] - self._varied(name, choices[nearest], at)[1]
        run[at] = values[at] - scale[nearest]
        loading = np.zeros(len(values))
        loading[at] = self.units.share[at] * left * np.isfinite(rise[at]).all(axis=1)
        leverage = loading**2 / self.units.share
        loading /= loading @ run
        parts = []
        for own, added in zip(np.nan_to_num(rise).T, self._corrections(loading).T, strict=True):
            slope = float(loading @ own + added.sum())
            influence = loading * (own - slope * run) + added
            parts.append(Linearised(slope, influence, loading, leverage / leverage.sum()))
        return parts

    def _unexplained(self, name: str, values: Floats, at: Ints) -> Floats:
        """Return the residual of some rows' values on a flexible basis of the other variables."""
        others = ~variation.columns_of(self.design, name)[self.dummies.column]
        x, units = self.columns[np.ix_(at, others)], self.units.take(at)
        representer = Representer(Basis(x, self.priority[others]), x, units)
        return values - representer(units.share * values @ representer.basis.evaluate(x))


def _scaled(part: Linearised, factor: float) -> Linearised:
    scaled: Any = {key: factor * getattr(part, key) for key in ("value", "influence", "noise")}
    return replace(part, **scaled)


def _summed(parts: tuple[Linearised, ...]) -> Linearised:
    value, influence, noise, leverage = (
        np.sum([getattr(part, key) for part in parts], axis=0)
        for key in ("value", "influence", "noise", "leverage")
    )
    return Linearised(value, influence, noise, leverage / len(parts))
