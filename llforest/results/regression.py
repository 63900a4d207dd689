"""Fitted regression forests."""

from collections.abc import Callable
from functools import cached_property, partial

import pandas as pd

from llforest._typing import Floats
from llforest.analysis.pointwise import noise_model
from llforest.engine.model import Model
from llforest.engine.queries import Points
from llforest.families.regression import Regression, r_squared
from llforest.results.pointwise import PointwiseForest
from llforest.tuning.noise import NoiseModel


class RegressionForest(PointwiseForest[pd.Series], family=Regression):
    """A fitted forest for the conditional mean."""

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variance explained out of bag; NaN if it has none."""
        return r_squared(self._state)

    @cached_property
    def _noise(self) -> NoiseModel:
        return noise_model(self._state, self._model)

    def _noise_offsets(self, model: Model, points: Points | None) -> Callable[[float], Floats]:
        return partial(self._offsets, None if model is self._model else model, points)

    def _offsets(self, other: Model | None, points: Points | None, alpha: float) -> Floats:
        noise = self._noise if other is None else noise_model(self._state, other)
        return noise.offsets(points, alpha, self._runner)
