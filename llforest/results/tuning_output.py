"""The record of what was chosen from the data."""

from __future__ import annotations

from typing import Any

import pandas as pd

from llforest import reporting
from llforest.analysis.corrections import chosen_params
from llforest.families.state import State
from llforest.reporting import Summary
from llforest.results import ReadOnly

_LAST_COLUMNS = ["ll_degree", "ll_lambda", "lambda_a", "error", "gain_in_se", "chosen"]


class TuningOutput(ReadOnly):
    """The settings that a forest ended with, and all that it tried."""

    def __init__(self, state: State) -> None:
        self._state = state

    @property
    def params(self) -> dict[str, Any]:
        """The settings that can be chosen from the data, by option name.

        Passing them to the same function, with the same seed, gives the same forest.
        """
        return chosen_params(self._state)

    @property
    def error(self) -> float:
        """The final forest's mean out-of-bag loss."""
        return self._state.error

    @property
    def trials(self) -> pd.DataFrame:
        """One row for each candidate, with its out-of-bag ``error``.

        The stage ``structure`` compares leaf sizes and split rules, ``variables`` the columns to
        split on, and ``parameters`` what `tune_parameters` names, all on small forests whose
        errors are freed of Monte Carlo noise. ``correction`` is the lambda path of the final
        forest; degree 0 is no correction.
        """
        frame = pd.DataFrame(self._state.tuned.trials)
        last = [name for name in _LAST_COLUMNS if name in frame]
        return frame[[name for name in frame if name not in last] + last]

    def summary(self) -> Summary:
        """Return the settings, and the best trials of each stage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return reporting.tuning.tuning_summary(self._state, self.trials)

    def __repr__(self) -> str:
        return f"TuningOutput({self.params})"
