"""Fitted quantile forests."""

from typing import Any, cast

import numpy as np
import pandas as pd
from typing_extensions import Unpack

from llforest.analysis.gaps import explained
from llforest.families.quantile import Quantile, quantile_kernel
from llforest.keywords import CorrectionKeywords, Levels
from llforest.options import quantile_levels
from llforest.results.forest import FittedForest


class QuantileForest(FittedForest, family=Quantile):
    """A fitted forest for conditional quantiles."""

    def predict(
        self,
        newdata: Any = None,
        *,
        quantiles: Levels | None = None,
        **correction: Unpack[CorrectionKeywords],
    ) -> pd.DataFrame:
        """Return conditional quantiles, which never cross.

        Parameters
        ----------
        newdata : data frame, dict or matrix, optional
            Columns are matched by name. By default, the training rows are predicted out of bag.
        quantiles : float or sequence of float, optional
            Any levels in (0, 1). By default, those of the fit.
        **correction
            ``linear_correction_variables``, ``ll_lambda``, ``ll_weight_penalty`` or ``ll_degree``,
            to use another correction on the same trees.

        Returns
        -------
        pandas.DataFrame
            One column for each level.
        """
        model = self._model_for(correction, "predict")
        fitted = cast(Quantile, self._problem.family).quantiles
        levels = quantile_levels(fitted if quantiles is None else quantiles)
        ascending = np.sort(levels)
        rows, points = self._queries(newdata)
        if newdata is None and sorted(levels) == sorted(fitted):
            values = model.out_of_bag
        else:
            values = model.estimate(points, self._runner, quantile_kernel(ascending))
        values = explained(self._state, values, rows)[:, np.searchsorted(ascending, levels)]
        return pd.DataFrame(values, rows.index, pd.Index(levels, name="quantile"))

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The out-of-bag quantiles."""
        return self.predict()
