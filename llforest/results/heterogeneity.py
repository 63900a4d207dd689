"""The result of the test of a constant effect."""

from __future__ import annotations

import pandas as pd

from llforest import reporting
from llforest.analysis.heterogeneity import Heterogeneity
from llforest.reporting import Summary
from llforest.results import ReadOnly


class HeterogeneityTest(ReadOnly):
    """A test of a constant effect, as ``test_heterogeneity`` returns it."""

    def __init__(self, found: Heterogeneity) -> None:
        self._found = found

    @property
    def pvalue(self) -> float:
        """The chance of so large a statistic if the effect is constant. It is at least 0.0001."""
        return self._found.pvalue

    @property
    def statistic(self) -> float:
        """The logarithm of the patterns' average likelihood ratio."""
        return self._found.statistic

    @property
    def patterns(self) -> pd.Series:
        """The patterns with the largest shares of that average. If it is small, they are chance."""
        return self._found.leading.copy()

    def summary(self) -> Summary:
        """Return the result, to print or export.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return reporting.study_summaries.heterogeneity_summary(self._found)

    def __repr__(self) -> str:
        return str(self.summary())
