"""A fitted forest for staggered differences in differences."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any, cast

import pandas as pd
from typing_extensions import Unpack

from llforest.analysis import event_study, exposure, trees
from llforest.design.comparisons import Comparisons
from llforest.design.newdata import Rows
from llforest.engine.queries import Points
from llforest.errors import DataError, quietly
from llforest.families.did import DiD
from llforest.keywords import CorrectionKeywords, PerRow, Whole
from llforest.options import flag
from llforest.results.effects import EffectForest
from llforest.results.estimates import Estimates
from llforest.results.prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from llforest.reporting.forest import Headline


class DiDForest(EffectForest[pd.Series], family=DiD):
    """A fitted forest for the effect on the treated, by covariates and by time since adoption.

    Every average is over the treated. Columns to group, select or project by are read at the base
    period; ``"cohort"``, ``"period"`` and ``"event_time"`` can be used too. `y_hat`, `w_hat`,
    `resid` and `get_scores` have a row for each unit in each cohort's comparison at each period.
    """

    def _queries_at(self, newdata: Any, event_time: Any) -> tuple[Rows, Points]:
        return exposure.queries(cast(Comparisons, self._data), newdata, event_time)

    def predict(
        self,
        newdata: Any = None,
        *,
        event_time: Whole | PerRow = 0,
        **correction: Unpack[CorrectionKeywords],
    ) -> pd.Series:
        """Return the effect on treated units with these covariates.

        Parameters
        ----------
        newdata : data frame, dict or matrix, optional
            The covariates before treatment. By default, the training rows are predicted out of
            bag, with each adopter's covariates at its base period.
        event_time : int, column name or vector
            The periods since adoption, where 0 is the first treated one.
        **correction
            As for any forest, to use another correction on the same trees.

        Returns
        -------
        pandas.Series
        """
        model = self._model_for(correction, "predict")
        return self._predict(model, *self._queries_at(newdata, event_time))

    def get_prediction(
        self,
        newdata: Any = None,
        *,
        event_time: Whole | PerRow = 0,
        variance: str = "bias_aware",
        **correction: Unpack[CorrectionKeywords],
    ) -> Prediction[pd.Series]:
        """Return those effects with standard errors and intervals.

        Parameters
        ----------
        newdata, event_time, **correction
            As for `predict`.
        variance : {"bias_aware", "delta"}
            ``"delta"`` is the sampling variance, and ``"bias_aware"`` also allows for smoothing.

        Returns
        -------
        Prediction
        """
        model = self._model_for(correction, "get_prediction")
        return self._get_prediction(model, *self._queries_at(newdata, event_time), variance)

    def get_slopes(self, newdata: Any = None, *, event_time: Whole | PerRow = 0) -> pd.DataFrame:
        """Return the effect's local slope in each variable, and in the event time.

        Parameters
        ----------
        newdata, event_time
            As for `predict`.

        Returns
        -------
        pandas.DataFrame
        """
        return self._slopes(*self._queries_at(newdata, event_time))

    def get_forest_weights(self, newdata: Any = None, *, event_time: Whole | PerRow = 0) -> Any:
        """Return the weight of the changes up to each training row, in each neighbourhood.

        Parameters
        ----------
        newdata, event_time
            As for `predict`.

        Returns
        -------
        scipy.sparse.csr_matrix
            Queries by training rows. Each row sums to one.
        """
        weights = trees.forest_weights(self._state, *self._queries_at(newdata, event_time))
        return exposure.by_long_row(cast(Comparisons, self._data), weights)

    def event_study(
        self, *, window: tuple[int, int] | None = None, subset: Any = None
    ) -> Estimates:
        """Estimate the average effect at each time since adoption, and before it.

        Each cohort counts by its number of units (Callaway and Sant'Anna, 2021). All changes are
        measured from the base period, which so has no row.

        Parameters
        ----------
        window : pair of int, optional
            The first and last event times. By default, all.
        subset : boolean vector, positions, column name or expression, optional
            The units to use, as they are at the base period.

        Returns
        -------
        Estimates
            With ``pre_trend_test``, ``plot()``, and a simultaneous band in ``summary_frame()``.
        """
        return Estimates(event_study.event_study(self._selector, window, subset))

    def cohort_effects(self, *, by_period: bool = False, subset: Any = None) -> Estimates:
        """Estimate the average effect on each cohort: the units that adopt in one period.

        Parameters
        ----------
        by_period : bool
            Give each period its own row, also those before adoption.
        subset : boolean vector, positions, column name or expression, optional
            As for `event_study`.

        Returns
        -------
        Estimates
        """
        by_period = flag("by_period", by_period)
        return Estimates(event_study.cohort_effects(self._selector, by_period, subset))

    def plot_event_study(
        self,
        *,
        window: tuple[int, int] | None = None,
        subset: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw `event_study` with its intervals and band on `ax`, and return the axes."""
        return self.event_study(window=window, subset=subset).plot(alpha=alpha, ax=ax)

    def _headline(self) -> Headline:
        from llforest.reporting.estimates import pre_trend_notes

        headline = super()._headline()
        # The event study itself warns of what it lacks.
        with quietly(), suppress(DataError):
            headline.notes += pre_trend_notes(event_study.event_study(self._selector, None, None))
        return headline
