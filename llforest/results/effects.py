"""Fitted forests for effects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from llforest import reporting
from llforest.analysis import averages, ranking
from llforest.analysis.findings import Findings
from llforest.analysis.groups import group_effects
from llforest.analysis.heterogeneity import constant_effect_test
from llforest.analysis.quantile_effects import quantile_effects
from llforest.errors import OptionError, quietly
from llforest.keywords import Levels
from llforest.reporting import Axes
from llforest.results.estimates import Estimates
from llforest.results.heterogeneity import HeterogeneityTest
from llforest.results.prediction import ByRow
from llforest.results.study import StudyMethods


class EffectForest(StudyMethods[ByRow]):
    """The base of all forests for effects.

    With several contrasts or regressors, each method estimates all of them, with their joint
    covariance.
    """

    def _nuisance(self, name: str) -> pd.Series:
        return pd.Series(self._problem.nuisances[name], self._data.index, name=name, copy=True)

    @property
    def y_hat(self) -> pd.Series:
        """The out-of-bag, or supplied, estimates of E[Y | X]."""
        return self._nuisance("y_hat")

    @property
    def w_hat(self) -> ByRow:
        """The out-of-bag, or supplied, estimates of E[W | X]; for arms, the propensities."""
        values = self._problem.nuisances["w_hat"].reshape(len(self._data.index), -1)
        return self._problem.effects.w_hat_outputs(self._data).by_row(
            values, self._data.index, "w_hat"
        )

    def get_scores(self) -> ByRow:
        """Return the doubly robust scores, whose mean in any group is its average effect.

        Returns
        -------
        pandas.Series or pandas.DataFrame
        """
        scores = averages.all_scores(self._selector)
        return self._problem.outputs.by_row(scores, self._data.index, "score")

    def average_treatment_effect(
        self, target_sample: str = "all", subset: Any = None, *, scale: str = "difference"
    ) -> Estimates:
        """Estimate an average effect, doubly robustly.

        The estimands, scores and standard errors are set out in docs/method.md. They follow
        Chernozhukov et al. (2018), *Double/debiased machine learning*.

        Parameters
        ----------
        target_sample : {"all", "treated", "control", "overlap", "compliers"}
            Whom to average tau(X) over. ``"overlap"`` weights rows by Var(W | X), or with an
            instrument by Cov(W, Z | X), and stays precise when propensities are near 0 or 1.
            With an instrument, ``"compliers"`` is the effect on those whom it moves,
            E[D(X) tau(X)] / E[D(X)] with D the first stage; ``"all"`` is E[tau(X)].
        subset : boolean vector, positions, column name or expression, optional
            The rows to use.
        scale : {"difference", "ratio"}
            ``"ratio"`` is the treated mean over the untreated mean: a risk ratio, or one plus the
            lift. It is tested against one. Its interval is Fieller's (1954), which has no upper
            end if the untreated mean cannot be told from zero.

        Returns
        -------
        Estimates
        """
        return Estimates(averages.average_effect(self._selector, target_sample, subset, scale))

    def quantile_effects(
        self, quantiles: Levels | None = None, target_sample: str = "all", *, subset: Any = None
    ) -> Estimates:
        """Estimate the effects on the outcome's quantiles, doubly robustly.

        Each is ``Q_1(p) - Q_0(p)``, where Q_a is the quantile function if all were in arm a (Firpo,
        2007). Q_a(p) sets the doubly robust mean of ``1{Y <= q} - p`` in that arm to zero, with a
        forest for that variable at a first guess of q (Kallus, Mao and Uehara, 2024).

        Parameters
        ----------
        quantiles : float or sequence of float, optional
            The levels p. By default, the deciles.
        target_sample : {"all", "treated", "control", "compliers"}
            Whose distributions to compare. With an instrument, it must be the compliers.
        subset : boolean vector, positions, column name or expression, optional
            The rows to use.

        Returns
        -------
        Estimates
            With pointwise and simultaneous bands in ``summary_frame()`` and ``plot()``. The frame
            also has both quantiles, and says which are ``at_mass_point``.
        """
        return Estimates(quantile_effects(self._selector, quantiles, target_sample, subset))

    def best_linear_projection(
        self, formula: str | list[str] = "1", *, subset: Any = None, target_sample: str = "all"
    ) -> Estimates:
        """Estimate the linear function of some columns that is closest to the effect.

        For ``"all"``, this regresses the doubly robust scores on the columns (Semenova and
        Chernozhukov, 2021). With no columns, it is `average_treatment_effect` for the same target.

        Parameters
        ----------
        formula : str or list of str
            A right-hand side such as ``"age + np.log(income)"``, or a list of names, over any
            columns of the training frame. Rows that lack one are left out.
        subset : boolean vector, positions, column name or expression, optional
            The rows to use.
        target_sample : {"all", "overlap", "compliers"}
            The population, as for `average_treatment_effect`.

        Returns
        -------
        Estimates
            With HC3 or cluster-robust standard errors.
        """
        return Estimates(averages.linear_projection(self._selector, formula, subset, target_sample))

    def cate_table(
        self,
        by: Any = None,
        groups: Any = 5,
        *,
        target_sample: str = "all",
        subset: Any = None,
        scale: str = "difference",
    ) -> Estimates:
        """Estimate the average effect in groups, doubly robustly.

        Each row is `average_treatment_effect` in that group, with its own degrees of freedom.

        Parameters
        ----------
        by : column name, expression, list of names or vector, optional
            Any columns of the training frame. A numeric one with more than 12 distinct values is
            cut into quantile bins, unless it is an identifier; ``"C(name)"`` declares one. By
            default, or if given this forest's own predictions, rows are grouped by cross-fitted
            predicted effect.
        groups : int, sequence or dict
            The number of bins; or their edges; or either for each column. Bins are closed on the
            right, and rows beyond the edges form groups of their own. A first edge that no row lies
            below is part of the first bin.
        target_sample : {"all", "treated", "control", "overlap", "compliers"}
            Whom to average over in each group, as for `average_treatment_effect`.
        subset : boolean vector, positions, column name or expression, optional
            The rows to use.
        scale : {"difference", "ratio"}
            As for `average_treatment_effect`.

        Returns
        -------
        Estimates
            One row a group. Its ``equality_test`` is the joint test of equal effects.
        """
        found = group_effects(self._selector, by, groups, target_sample, subset, scale=scale)
        return Estimates(found)

    def rank_average_treatment_effect(
        self, priorities: Any = None, target: str = "AUTOC", *, subset: Any = None
    ) -> Estimates:
        """Measure how well a rule finds the rows with the largest effects.

        TOC(q) is the mean score of the top share q of rows, less that of all (Yadlowsky et al.,
        2025, *Evaluating treatment prioritization rules*).

        Parameters
        ----------
        priorities : column name, expression, vector, or list of two, optional
            Higher means treat sooner. With two rules, their difference is estimated too. By
            default, or if given this forest's own predictions, the rule is cross-fitted on
            several random splits, and the results are averaged.
        target : {"AUTOC", "QINI"}
            The area under the TOC curve; or under q times it.
        subset : boolean vector, positions, column name or expression, optional
            The rows to use.

        Returns
        -------
        Estimates
            With the curve as ``toc``, and standard errors from half-samples. The p-value of the
            forest's own rule is one-sided.
        """
        return Estimates(ranking.rank_effects(self._selector, priorities, target, subset))

    def test_heterogeneity(self) -> HeterogeneityTest:
        """Test that the effect is the same at all values of the covariates.

        The residuals of a constant effect, weighted by precision, give a score statistic z for each
        of many patterns: lines, squares, steps, and pairs' products and corners. The statistic is
        the log of a weighted mean of ``exp(c z^2 / 2)``, the exponential score test of Andrews and
        Ploberger (1994). Its null distribution comes from flipping the signs of clusters' scores
        (Kline and Santos, 2012). It uses the forest's nuisances, and none of its CATEs.

        Returns
        -------
        HeterogeneityTest
            With ``pvalue`` and ``summary()``.
        """
        return HeterogeneityTest(constant_effect_test(self._selector))

    def plot_cate(
        self,
        by: Any = None,
        groups: Any = 5,
        *,
        target_sample: str = "all",
        subset: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw `cate_table` with its intervals on `ax`, and return the axes."""
        table = self.cate_table(by, groups, target_sample=target_sample, subset=subset)
        return table.plot(alpha=alpha, ax=ax)

    def plot_toc(
        self, priorities: Any = None, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Draw the TOC curve of `rank_average_treatment_effect`, and return the axes."""
        return self.rank_average_treatment_effect(priorities).plot(alpha=alpha, ax=ax)

    def plot_overlap(self, *, ax: Axes | None = None) -> Axes:
        """Draw the propensities of each arm on `ax`, and return the axes."""
        scores = self._selector.scores[0]
        if not scores.conditioning.has_propensities:
            raise OptionError(
                "The overlap plot needs propensities. A cutoff or fixed effects leave none."
            )
        return reporting.plots.overlap(*self._selector.wording.propensities(scores), ax)

    def _diagnostics(self) -> list[Callable[[], Findings]]:
        """Return what a summary shows under the averages."""
        return []

    def _headline(self) -> reporting.summary.Headline:
        headline = super()._headline()
        selector = self._selector
        headline.notes.append(selector.comparison)
        rows = np.flatnonzero(self._state.usable)
        if not (targets := averages.summary_targets(selector, rows)):
            return headline
        headline.averages_title = averages.summary_title(selector, targets)
        # The summary's notes say what the warnings would.
        with quietly():
            for target in targets:
                with headline.noting_errors():
                    headline.averages.append(averages.average_effect(selector, target, None))
            for step in self._diagnostics():
                with headline.noting_errors():
                    headline.others.append(step())
            if self._problem.has_covariates:
                with headline.noting_errors():
                    headline.heterogeneity = constant_effect_test(selector)
        for target in targets if headline.averages else ():
            headline.notes += averages.population_notes(selector, target)[1:]
        return headline
