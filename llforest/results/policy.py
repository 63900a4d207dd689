"""A learnt rule for assigning the treatment."""

from __future__ import annotations

from typing import Any

import pandas as pd

from llforest import reporting
from llforest.analysis.policy_trees import Policy
from llforest.options import proportion
from llforest.reporting import Axes, Summary
from llforest.results import ReadOnly
from llforest.results.estimates import Estimates


class PolicyTree(ReadOnly):
    """A rule, as ``policy_tree`` returns it. It prints in the variables' own names and units."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    @property
    def value(self) -> Estimates:
        """The rule's mean outcome and its gains, as for ``evaluate_policy``, but cross-fitted."""
        return Estimates(self._policy.value)

    @property
    def rules(self) -> pd.DataFrame:
        """Each leaf's conditions, the arm to ``assign``, and its ``n`` and weighted ``share``."""
        return self._policy.leaves.copy()

    def predict(self, newdata: Any = None) -> pd.Series:
        """Return the arm that the rule gives each row, in the treatment's own values.

        Parameters
        ----------
        newdata : data frame, dict or matrix, optional
            It needs the variables that the tree could choose from. By default, the training rows.

        Returns
        -------
        pandas.Series
        """
        return self._policy.fitted.copy() if newdata is None else self._policy.predict(newdata)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the rule and its value, to print or export.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return reporting.study_summaries.policy_summary(self._policy, proportion("alpha", alpha))

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the tree on `ax`, and return the axes."""
        return reporting.study_plots.policy_tree(self._policy, ax)

    def __repr__(self) -> str:
        name, arms = self._policy.arms.name, self._policy.leaves["assign"]
        return "\n".join(f"{rule}: {name} = {arm}" for rule, arm in arms.items())
