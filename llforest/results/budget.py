"""What a budget can buy."""

from __future__ import annotations

from typing import Any

import pandas as pd

from llforest import reporting
from llforest.analysis.allocation import assignments
from llforest.analysis.qini import Qini
from llforest.options import proportion
from llforest.reporting import Axes, Summary
from llforest.results import ReadOnly
from llforest.results.estimates import Estimates


class QiniCurve(ReadOnly):
    """Gain against spend, as ``qini_curve`` returns it. Both are per row."""

    def __init__(self, qini: Qini) -> None:
        self._qini = qini

    def gain(self, spend: Any) -> Estimates:
        """Estimate the rise in the mean outcome that a budget buys.

        Parameters
        ----------
        spend : number or list of numbers
            The mean cost per row. With a cost of 1, it is the share that is treated.

        Returns
        -------
        Estimates
            The ``gain``; then ``gain_over_untargeted``, its difference from spending on rows at
            random; and with several arms ``gain_over[only a]``, from targeting arm a alone.
        """
        return Estimates(self._qini.gains(spend))

    def assign(
        self, newdata: Any = None, spend: Any = None, *, cost: Any = None, priorities: Any = None
    ) -> pd.Series:
        """Share a budget among some rows, and return each one's arm in the treatment's own values.

        The rows compete for the budget, so pass them all at once. Their mean cost is never more
        than `spend`. Ties are broken at random, by the forest's seed.

        Parameters
        ----------
        newdata : data frame, dict or matrix, optional
            By default, the training rows, with their weights and the curve's own priorities.
        spend : number
            The mean cost per row.
        cost, priorities : optional
            Those of the new rows, as for ``qini_curve``. They are needed only if the curve's own
            were vectors. Cross-fitted priorities become the forest's predictions.

        Returns
        -------
        pandas.Series
        """
        return assignments(self._qini, newdata, spend, cost, priorities)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the curve at 40 even spends.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals and the bands.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``spend``. The gain has ``estimate``, ``std_err``, ``ci_lower``,
            ``ci_upper``, and the simultaneous ``band_lower`` and ``band_upper``. Its ``difference``
            from no targeting has the same, with that prefix. Last are the gains of ``untargeted``
            spending, and of ``only`` each arm.
        """
        return self._qini.frame(proportion("alpha", alpha))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the gains at a few spends, to print or export.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return reporting.study_summaries.qini_summary(self._qini, proportion("alpha", alpha))

    def plot(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Draw the curve with its band, and its rivals, on `ax`, and return the axes."""
        return reporting.study_plots.qini(self._qini, proportion("alpha", alpha), ax)

    def __repr__(self) -> str:
        return str(self.summary())
