"""Fitted causal and instrumental forests."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from llforest._typing import Floats
from llforest.caller import caller_scope
from llforest.design.regressors import regressors
from llforest.errors import OptionError
from llforest.inference.regressions import robust_wls
from llforest.options import one_of, whole
from llforest.results import heterogeneity
from llforest.results.estimates import Estimates
from llforest.results.pointwise import PointwiseForest
from llforest.results.scores import Scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TARGETS = {"all": "ATE", "treated": "ATT", "control": "ATC", "overlap": "ATO"}
_POPULATIONS = {
    "all": "",
    "treated": " on the treated",
    "control": " on the controls",
    "overlap": ", weighted by overlap",
}


class CausalForest(PointwiseForest):
    """A fitted forest for conditional average treatment effects."""

    _estimand = "cate"
    _effect = "Average treatment effect"

    @cached_property
    def _scores(self) -> Scores:
        return Scores(self._state)

    def _by_row(self, values: Any, name: str) -> pd.Series:
        return pd.Series(np.array(values), index=self._data.index, name=name)

    @property
    def y_hat(self) -> pd.Series:
        """The out-of-bag, or supplied, estimates of E[Y | X]."""
        return self._by_row(self._scores.centring.y_hat, "y_hat")

    @property
    def w_hat(self) -> pd.Series:
        """The out-of-bag, or supplied, estimates of E[W | X]."""
        return self._by_row(self._scores.centring.w_hat, "w_hat")

    def _score_residuals(self) -> Floats:
        return self._scores.values - self._state.out_of_bag

    def get_scores(self) -> pd.Series:
        """Return the doubly robust scores, whose mean in any group is its average effect.

        Returns
        -------
        pandas.Series
        """
        self._scores.check_overlap(self._usable_rows())
        return self._by_row(self._scores.values, "score")

    def average_treatment_effect(self, target_sample: str = "all", subset: Any = None) -> Estimates:
        """Estimate an average effect, doubly robustly.

        Parameters
        ----------
        target_sample : {"all", "treated", "control", "overlap"}
            Whom to average over. ``"overlap"`` weights by the treatment's (or the instrument's)
            conditional variance, and stays precise when propensities are near 0 or 1.
        subset : boolean vector, positions or column name, optional
            The rows to use.

        Returns
        -------
        Estimates
        """
        target = one_of(*_TARGETS)("target_sample", target_sample)
        estimate = self._scores.average(target, self._scores.subset(self._usable_rows(), subset))
        name = _TARGETS[target]
        if target == "all" and self._problem.family == "instrumental":
            name = "LATE"
        title = self._effect + _POPULATIONS[target]
        return self._estimates(estimate, [name], title, notes=[self._scores.description])

    def best_linear_projection(
        self, formula: str | list[str] = "1", *, subset: Any = None, target_sample: str = "all"
    ) -> Estimates:
        """Regress the doubly robust scores on some columns.

        Parameters
        ----------
        formula : str or list of str
            A right-hand side such as ``"age + np.log(income)"``, over any columns of the
            training frame. Rows that lack one are left out.
        subset : boolean vector, positions or column name, optional
            The rows to use.
        target_sample : {"all", "overlap"}
            ``"overlap"`` weights rows by the treatment's conditional variance.

        Returns
        -------
        Estimates
            With HC3 or cluster-robust standard errors.
        """
        overlap = one_of("all", "overlap")("target_sample", target_sample) == "overlap"
        if isinstance(formula, list | tuple):
            formula = " + ".join(f"`{name}`" for name in formula)
        if not isinstance(formula, str):
            raise OptionError("formula must be text such as 'age + income', or a list of columns.")
        scores = self._scores
        rows = scores.subset(self._usable_rows(), subset)
        table = {name: column.take(rows).compact() for name, column in self._data.table.items()}
        matrix = regressors(formula, table, list(self._data.design.table), caller_scope())
        rows = rows[matrix.index]
        scores.require_contrast(rows, "The projection's rows")
        if not overlap:
            scores.check_overlap(rows)
        units = scores.overlap_units if overlap else self._problem.units
        estimate = robust_wls(scores.values[rows], matrix.to_numpy(), units.take(rows))
        title = "Best linear projection of the effect"
        return self._estimates(estimate, list(matrix.columns), title, notes=[scores.description])

    def cate_table(self, by: Any = None, groups: int = 5) -> Estimates:
        """Estimate the average effect in groups, doubly robustly.

        Parameters
        ----------
        by : column name, list of them or vector, optional
            Any columns of the training frame. A numeric one with more than 12 distinct values is
            cut into quantile bins. By default, rows are grouped by cross-fitted predicted effect.
        groups : int
            The number of bins.

        Returns
        -------
        Estimates
            One row a group. Its ``equality_test`` is the joint test of equal effects.
        """
        n_bins, scores = whole(2, 1000)("groups", groups), self._scores
        estimate, details = heterogeneity.group_effects(scores, self._usable_rows(), by, n_bins)
        notes = [scores.description]
        if by is None:
            notes.append("Groups run from the lowest to the highest cross-fitted predicted effect.")
        title = f"{self._effect}s by {', '.join(details.index.names)}"
        return self._estimates(
            estimate, details.index, title, notes=notes, details=details, is_partition=True
        )

    def rank_average_treatment_effect(
        self, priorities: Any = None, target: str = "AUTOC", *, subset: Any = None
    ) -> Estimates:
        """Measure how well a rule finds the rows with the largest effects.

        Parameters
        ----------
        priorities : column name, vector, or list of two, optional
            Higher means treat sooner. With two rules, their difference is estimated too. By
            default, or if given this forest's own predictions, the rule is cross-fitted.
        target : {"AUTOC", "QINI"}
            The area under the TOC curve; or under q times it.
        subset : boolean vector, positions or column name, optional
            The rows to use.

        Returns
        -------
        Estimates
            With the curve as ``toc``, and standard errors from half-samples.
        """
        target, scores = one_of("AUTOC", "QINI")("target", target), self._scores
        rows = scores.subset(self._usable_rows(), subset)
        estimate, names, toc, rules = heterogeneity.rate(scores, rows, priorities, target)
        notes = [scores.description, f"Priorities: {' and '.join(rules)}."]
        title = "Rank-weighted average treatment effect"
        return self._estimates(estimate, names, title, notes=notes, toc=toc)

    def plot_cate(
        self, by: Any = None, groups: int = 5, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Draw `cate_table` with its intervals on `ax`, and return the axes."""
        return self.cate_table(by, groups).plot(alpha=alpha, ax=ax)

    def plot_toc(
        self, priorities: Any = None, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Draw the TOC curve of `rank_average_treatment_effect`, and return the axes."""
        return self.rank_average_treatment_effect(priorities).plot(alpha=alpha, ax=ax)

    def plot_overlap(self, *, ax: Axes | None = None) -> Axes:
        """Draw the propensities of each arm on `ax`, and return the axes."""
        from llforest.results import plots

        scores = self._scores
        return plots.overlap(scores.assignment, scores.propensity, scores.is_binary, ax)


class InstrumentalForest(CausalForest):
    """A fitted forest for conditional local average treatment effects."""

    _effect = "Average local effect"

    @property
    def z_hat(self) -> pd.Series:
        """The out-of-bag, or supplied, estimates of E[Z | X]."""
        return self._by_row(self._scores.propensity, "z_hat")

    @property
    def first_stage(self) -> Estimates:
        """The slope of the treatment's residual on the instrument's; its squared t is F."""
        name = self._scores.assignment.name
        title = f"First stage: effect on {self._data.roles['treatment'].name}"
        return self._estimates(self._scores.first_stage(), [name], title)
